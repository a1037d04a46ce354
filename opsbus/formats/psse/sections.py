"""The order of a RAW file's sections, and the ways in which a file may end.

A line that holds a 0 ends a section. Its comment often names the sections on both sides, which
shows when a program has left one out, or a line has been lost.
"""

import re
from collections.abc import Iterator
from enum import Enum

from opsbus.formats import caveats
from opsbus.formats.psse.reading import Reading
from opsbus.formats.psse.records import Record


class Section(Enum):
    """In the order of version 35. Each has its name, and the words that comments use for it."""

    BUS = "bus", "BUS"
    LOAD = "load", "LOAD"
    FIXED_SHUNT = "fixed shunt", "FIXED"
    GENERATOR = "generator", "GENERATOR"
    BRANCH = "branch", "BRANCH|NON.?TRANSFORMER"
    SWITCH = "system switching device", "(SYSTEM )?SWITCHING"
    TRANSFORMER = "transformer", "TRANSFORMER (DATA|BRANCH)"
    AREA = "area", "AREA (DATA|INTERCHANGE)"
    TWO_TERMINAL = "two-terminal DC", "TWO.?TERMINAL"
    VSC = "VSC DC", "VSC|VOLTAGE SOURCE"
    CORRECTION = "impedance correction", "(TRANSFORMER )?IMPEDANCE"
    MULTI_TERMINAL = "multi-terminal DC", "MULTI.?TERMINAL"
    MULTI_SECTION = "multi-section line", "MULTI.?SECTION"
    ZONE = "zone", "ZONE"
    TRANSFER = "inter-area transfer", "INTER.?AREA"
    OWNER = "owner", "OWNER"
    FACTS = "FACTS device", "FACTS"
    SWITCHED_SHUNT = "switched shunt", "SWITCHED"
    GNE = "GNE device", "GNE"
    INDUCTION_MACHINE = "induction machine", "INDUCTION"
    SUBSTATION = "substation", "SUBSTATION DATA"

    def __str__(self) -> str:
        return f"{self.value[0]} data"


_SINCE = {Section.GNE: 32, Section.INDUCTION_MACHINE: 33, Section.SUBSTATION: 34}
_NAMES = "|".join(f"(?P<{section.name}>{section.value[1]})" for section in Section)
_BEGINS, _ENDS = (re.compile(rf"\b{verb} (?:{_NAMES})") for verb in ("BEGIN", "END OF"))


def walk(reading: Reading) -> Iterator[tuple[Section, Record]]:
    """The first line of each record. The caller takes any further lines from `reading.records`."""
    records, order = reading.records, _order(reading.version)
    done: set[Section] = set()
    place, current = 0, None
    announced: Section | None = None
    if reading.version > 33:
        _skip_settings(reading)
    while record := records.next():
        if record.ends_file:
            if after := records.next_text():
                reading.case.note(after, "what follows the Q that ends the data is ignored")
            return
        if record.ends_section:
            ended = _named(_ENDS, record)
            if current and ended and ended not in done:
                lost = "a line with the 0 that ends a section is missing, or the version is wrong"
                raise record.error(f"this ends the {ended}, but follows the {current}: {lost}")
            place = order.index(ended) if ended in order[place:] and not current else place
            place, current, announced = place + 1, None, _named(_BEGINS, record)
            continue
        if not current:
            if announced in order and announced not in done:
                place = order.index(announced)
            if place >= len(order) or order[place] in done:
                raise record.error(f"version {reading.version} has no more data at this point")
            done.add(current := order[place])
        yield current, record
    _check_ending(reading, order[place:], current, announced)


def _order(version: int) -> list[Section]:
    order = list(Section)
    if version < 34:
        order.remove(Section.SWITCH)
    if version < 31:
        order = order[: order.index(Section.SWITCHED_SHUNT)]
        order.remove(Section.FIXED_SHUNT)
        order.insert(order.index(Section.CORRECTION), Section.SWITCHED_SHUNT)
    return order


def _skip_settings(reading: Reading) -> None:
    """System-wide data holds solver settings and the names of ratings. Some files lack it."""
    records = reading.records
    while (record := records.peek()) and record.at(0)[:1].isalpha() and not record.ends_file:
        records.next()
    if record and record.ends_section:
        records.next()


def _named(pattern: re.Pattern[str], record: Record) -> Section | None:
    match = pattern.search(" ".join(record.comment.upper().split()))
    return Section[match.lastgroup] if match and match.lastgroup else None


def _check_ending(
    reading: Reading, left: list[Section], current: Section | None, announced: Section | None
) -> None:
    """Without a Q, only its sections show whether a file is whole."""
    line, advice = reading.records.line, "if it is complete, add a last line that holds a Q"
    if current or Section.TRANSFORMER in left:
        where = f"in the {current}" if current else f"before the {left[0]}"
        raise reading.case.error(line, f"the file is cut short {where}; {advice}")
    # Many programs stop before the sections that came with later versions.
    left = [section for section in left if reading.version >= _SINCE.get(section, 0)]
    lacks_devices = Section.SWITCHED_SHUNT in left or Section.FACTS in left
    if announced or lacks_devices or (left and reading.records.ends_mid_line):
        ending = f"the file ends before the {announced or left[0]}, and may be cut short"
        reading.case.note(line, f"{ending}; {advice}")
        reading.case.caveat(caveats.CUT_SHORT)

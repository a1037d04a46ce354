"""Reads the IEEE Common Data Format.

Public copies rarely keep to the published columns, so a number belongs to the field that it
mostly lies in. A section that does not fit that way is read as numbers separated by blanks.
"""

import math
import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from opsbus.formats import caveats
from opsbus.formats.builder import Branch, Bus, CaseBuilder, Tap, Unit
from opsbus.grid.network import BusKind, Network

Lines = list[tuple[int, str]]
Cells = dict[str, str]

_NUMBER = re.compile(r"[+-]?(?:\d{1,12}(?:\.\d{0,30})?|\.\d{1,30})(?:[Ee][+-]?\d\d?)?", re.ASCII)
_WHOLE = re.compile(r"-?\d{1,12}", re.ASCII)
_WORD = re.compile(r"\S+")
_HEADING = re.compile(r"(BUS|BRANCH|LOSS|INTERCHANGE|TIE) +(?:DATA|ZONES|LINES)|END OF DATA")
_SIGNATURE = re.compile(r"^[ \t]{0,20}BUS DATA(?: FOLLOW|[ \t]*$)", re.MULTILINE | re.IGNORECASE)
_KINDS = BusKind.LOAD, BusKind.LOAD, BusKind.VOLTAGE_CONTROLLED, BusKind.SLACK
_VOLTAGE_TAP, _MVAR_TAP, _PHASE_SHIFTER = 2, 3, 4


class Layout(NamedTuple):
    names: tuple[str, ...]  # the last is a serial number, which most files leave out
    starts: tuple[int, ...]  # from 0; a field runs to the start of the next
    whole: frozenset[str]
    required: tuple[str, ...]

    @classmethod
    def of(cls, fields: str, whole: str, required: str) -> "Layout":
        names, columns = zip(*(field.split(":") for field in fields.split()), strict=True)
        starts = tuple(int(column) - 1 for column in columns)
        return cls(names, starts, frozenset(whole.split()), tuple(required.split()))

    def accepts(self, cells: Cells) -> bool:
        return all(name in cells for name in self.required) and all(
            (_WHOLE if name in self.whole else _NUMBER).fullmatch(cell)
            for name, cell in cells.items()
        )


_BUS = Layout.of(
    "bus:1 area:19 zone:21 type:24 vm:27 va:34 load_p:41 load_q:50 gen_p:60 gen_q:68 kv:76 "
    "vm_set:84 most:91 least:99 g:107 b:115 remote:123 serial:128",
    whole="bus area zone type remote serial",
    required="bus vm",
)
_BRANCH = Layout.of(
    "from:1 to:5 area:10 zone:13 circuit:16 type:18 r:20 x:30 b:41 rate_a:50 rate_b:56 rate_c:62 "
    "watched:68 side:73 ratio:76 shift:83 least:91 most:98 step:105 low:112 high:120 serial:127",
    whole="from to area zone circuit type watched side serial",
    required="from to x",
)
_NAME = slice(5, 18)
_LAST_NEEDED_COLUMN, _BUS_WORDS = 114, 16


class Row(NamedTuple):
    line: int
    values: defaultdict[str, float]  # a blank field is 0
    name: str


def is_cdf(text: str) -> bool:
    return bool(_SIGNATURE.search(text, 0, 10_000))


def read_cdf(path: Path, text: str) -> Network:
    case = CaseBuilder(path, "IEEE CDF")
    sections = _sections(case, text)
    case.base_mva = _base_mva(case, sections["TITLE"])
    for line, content in sections["BUS"]:
        if len(content.rstrip()) <= _LAST_NEEDED_COLUMN and len(content.split()) < _BUS_WORDS:
            raise case.error(line, "the bus's line is cut short: it ends before its shunt")
    for row in _rows(case, sections["BUS"], _BUS, _bus_by_blanks):
        _add_bus(case, row)
    taken: defaultdict[frozenset[int], set[int]] = defaultdict(set)
    for row in _rows(case, sections["BRANCH"], _BRANCH, _branch_by_blanks):
        branch = _branch(case, row)
        # The archive gives parallel circuits one number, which would leave them without a name.
        used, circuit = taken[frozenset((branch.from_bus, branch.to_bus))], row.values["circuit"]
        number = len(used) + 1 if circuit in used or circuit <= 0 else int(circuit)
        while number in used:
            number += 1
        used.add(number)
        branch.circuit = str(number)
        case.branches.append(branch)
    for _, content in sections["INTERCHANGE"]:
        if _WHOLE.fullmatch(area := content[:2].strip()) and (name := content[44:75].strip()):
            case.area_names[int(area)] = name
    return case.network()


def _sections(case: CaseBuilder, text: str) -> defaultdict[str, Lines]:
    """The counts in the headings are often wrong, so only the closing lines are trusted."""
    sections: defaultdict[str, Lines] = defaultdict(list)
    section, is_open, line = "TITLE", False, 1
    for number, content in enumerate(map(str.rstrip, text.split("\n")), 1):
        if not (words := content.strip().upper()):
            continue
        line = number
        if heading := _HEADING.match(words):
            if is_open:
                raise case.error(line, f"no -999 closes the {section.lower()} data above")
            section = heading[1] or "END"
            if section == "END":
                break
            is_open = section in ("BUS", "BRANCH")
            sections.setdefault(section, [])
        elif words.split()[0] in ("-9", "-99", "-999", "-9999"):
            is_open = False
        elif section in ("BUS", "BRANCH") and not is_open:
            raise case.error(line, f"this line is after the end of the {section.lower()} data")
        else:
            sections[section].append((line, content))
    if is_open:
        raise case.error(line, f"the file ends before the -999 of the {section.lower()} data")
    for wanted in ("BUS", "BRANCH"):
        if wanted not in sections:
            raise case.error(line, f"the file ends without {wanted} DATA FOLLOWS")
    return sections


def _base_mva(case: CaseBuilder, title: Lines) -> float:
    for line, content in reversed(title):
        words = [word for word in _WORD.finditer(content[:200]) if _NUMBER.fullmatch(word[0])]
        # The base comes before the year, which is the other number that a title must have.
        found = [word for word in words if re.match(r"\s+\d{4}\b", content[word.end() :])]
        found += [word for word in words if "." in word[0]]
        found += [word for word in words if word.start() >= 31 and word.end() <= 37]
        if found:
            if float(found[0][0]) <= 0:
                raise case.error(line, "the MVA base is not positive")
            return float(found[0][0])
    case.note(title[-1][0] if title else 1, "the title gives no MVA base, so 100 is assumed")
    return 100.0


def _rows(
    case: CaseBuilder, lines: Lines, layout: Layout, by_blanks: Callable[[str], tuple[Cells, str]]
) -> Iterator[Row]:
    placed = [_by_columns(content, layout) for _, content in lines]
    has_columns = 2 * sum(bool(cells) for cells, _ in placed) > len(lines)
    for (line, content), (cells, is_exact) in zip(lines, placed, strict=True):
        name = content[_NAME].strip()
        is_full = len(cells) - ("serial" in cells) == len(layout.names) - 1
        if not (has_columns and (is_exact or is_full)):
            free, free_name = by_blanks(content)
            # Among lines in columns, a missing number could be any of them.
            if free and (not has_columns or len(free) >= len(layout.names) - 1):
                cells, name = free, free_name
            elif not (has_columns and cells):
                raise case.error(line, _fault(content, layout))
        values = {field: float(cell) for field, cell in cells.items()}
        yield Row(line, defaultdict(float, values), name)


def _by_columns(content: str, layout: Layout) -> tuple[Cells, bool]:
    """The line's cells, if it fits the layout, and whether each is wholly within its field."""
    if "\t" in content:
        return {}, False
    cells, is_exact, starts = {}, True, layout.starts
    for word in _WORD.finditer(_without_name(content, layout)):
        start, end = word.span()
        first, last = bisect_right(starts, start) - 1, bisect_right(starts, end - 1) - 1
        if first == last:
            parts = [(first, word[0])]
        elif _NUMBER.fullmatch(word[0]):
            parts, is_exact = [(bisect_right(starts, (start + end) // 2) - 1, word[0])], False
        else:  # numbers that fill their fields run together
            cuts = [start, *starts[first + 1 : last + 1], end]
            parts = [(first + k, content[cuts[k] : cuts[k + 1]]) for k in range(len(cuts) - 1)]
        for field, cell in parts:
            if layout.names[field] in cells:
                return {}, False
            cells[layout.names[field]] = cell
    return (cells, is_exact) if layout.accepts(cells) else ({}, False)


def _without_name(content: str, layout: Layout) -> str:
    if layout is not _BUS:
        return content
    return content[: _NAME.start].ljust(_NAME.stop) + content[_NAME.stop :]


def _bus_by_blanks(content: str) -> tuple[Cells, str]:
    """A name can hold blanks and numbers, so its end is found from the fields after it."""
    words, usual = content.split(), len(_BUS.names) - 2
    readings = []
    for count in range(min(usual + 1, len(words) - 1), 8, -1):
        cells = dict(zip(_BUS.names, [words[0], *words[-count:]], strict=False))
        if _BUS.accepts(cells) and 0 <= int(cells["type"]) <= 3 and 0.3 < float(cells["vm"]) < 2:
            rank = "." in cells["vm"], count == usual
            readings.append((rank, cells, " ".join(words[1:-count]).strip("'\" ")))
    _, cells, name = max(readings, key=lambda reading: reading[0], default=((), {}, ""))
    return cells, name


def _branch_by_blanks(content: str) -> tuple[Cells, str]:
    words = content.split()
    cells = dict(zip(_BRANCH.names, words, strict=False))
    return (cells if 9 <= len(words) <= len(_BRANCH.names) and _BRANCH.accepts(cells) else {}), ""


def _fault(content: str, layout: Layout) -> str:
    for word in _without_name(content, layout).split():
        if not re.fullmatch(r"[-+.\dEe]+", word):
            hint = " (write a decimal point, not a comma)" if "," in word else ""
            return f"{word[:20]!r} is not a number{hint}"
    kind, count = "bus" if layout is _BUS else "branch", len(layout.names) - 1
    return f"this is not a {kind} in the format's columns, nor its {count} numbers between blanks"


def _add_bus(case: CaseBuilder, row: Row) -> None:
    line, value, base = row.line, row.values, case.base_mva
    if value["type"] not in range(len(_KINDS)):
        raise case.error(line, f"the bus type is {value['type']:g}, not 0, 1, 2 or 3")
    if value["vm"] < 0:
        raise case.error(line, "the bus's voltage is negative")
    bus = Bus(line, int(value["bus"]), _KINDS[int(value["type"])], row.name, value["kv"])
    bus.area, bus.zone = value["area"] or 1, value["zone"] or 1
    bus.vm, bus.va = value["vm"] or 1.0, math.radians(value["va"])
    bus.constant_power = complex(value["load_p"], value["load_q"]) / base
    bus.shunt = complex(value["g"], value["b"])
    bus.band_is_assumed = True
    case.add_bus(bus)
    if value["type"] == 1 and 0 < value["least"] < value["most"] < 2:
        bus.vm_min, bus.vm_max = value["least"], value["most"]
        bus.band_is_assumed = False
        case.note(line, "a bus of type 1 keeps its Mvar, even outside its voltage limits")
    if bus.kind != BusKind.LOAD or value["gen_p"] or value["gen_q"]:
        case.units.append(_unit(case, bus, value))


def _unit(case: CaseBuilder, bus: Bus, value: dict[str, float]) -> Unit:
    base = case.base_mva
    unit = Unit(bus.line, bus.id, p=value["gen_p"] / base, q=value["gen_q"] / base, base_mva=base)
    # The format has no active limits. A condenser or a motor must not make up lost generation.
    unit.p_min = min(unit.p, 0.0)
    unit.p_max = math.inf if unit.p > 0 or bus.kind == BusKind.SLACK else 0.0
    if bus.kind == BusKind.LOAD:
        unit.vm, unit.q_min, unit.q_max = bus.vm, unit.q, unit.q
        return unit
    unit.vm = value["vm_set"] or bus.vm
    if value["least"] or value["most"]:
        unit.q_min, unit.q_max = value["least"] / base, value["most"] / base
    elif bus.kind != BusKind.SLACK:
        case.note(bus.line, "a generator whose reactive limits are both 0 is taken to have none")
    if (remote := abs(int(value["remote"]))) not in (0, bus.id):
        if value["vm_set"] and bus.kind != BusKind.SLACK:
            bus.remote_bus = remote
        else:
            unit.vm = bus.vm
            case.note(bus.line, "a slack, or a bus without a desired voltage, holds its own")
    return unit


def _branch(case: CaseBuilder, row: Row) -> Branch:
    line, value = row.line, row.values
    if value["type"] not in range(_PHASE_SHIFTER + 1):
        raise case.error(line, f"the branch type is {value['type']:g}, not 0 to 4")
    branch = Branch(line, int(value["from"]), int(value["to"]), complex(value["r"], value["x"]))
    branch.charging = value["b"]
    ratings = (value[name] / case.base_mva for name in ("rate_a", "rate_b", "rate_c"))
    branch.rate_a, branch.rate_b, branch.rate_c = ratings
    branch.is_transformer = bool(value["type"] or value["ratio"] or value["shift"])
    branch.ratio, branch.shift = value["ratio"] or 1.0, math.radians(value["shift"])
    if value["type"] in (_MVAR_TAP, _PHASE_SHIFTER):
        case.note(line, "a transformer that controls a flow keeps its stored ratio and angle")
        case.caveat(caveats.FLOW_CONTROLS)
    elif value["type"] == _VOLTAGE_TAP and value["least"] != value["most"]:
        side = {1: branch.from_bus, 2: branch.to_bus}.get(int(value["side"]), 0)
        if watched := abs(int(value["watched"])) or side:
            ratios = value["least"], value["most"]
            branch.tap = Tap(watched, value["low"], value["high"], *ratios, abs(value["step"]))
        else:
            case.note(line, "a tap changer without a controlled bus is fixed")
    return branch

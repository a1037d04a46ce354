"""The first lines of a RAW file: what it is, its version and its bases."""

import re
from pathlib import Path

from opsbus.formats.builder import CaseBuilder
from opsbus.formats.psse import layouts
from opsbus.formats.psse.fields import is_quoted
from opsbus.formats.psse.reading import Reading
from opsbus.formats.psse.records import Record, Records
from opsbus.formats.text import located

VERSIONS = range(29, 36)

_HEAD = 20_000  # characters
_ADVICE = f"save the case as RAW, version {VERSIONS[0]} to {VERSIONS[-1]}"
_FIRST_LINE = re.compile(r"@!\s*+IC\b|[01]?\s*+,\s*+[\d.,]|[01]\s++[\d.]|[01][\s,]*+/.*PSS")
_RAWX = re.compile(r'\s*+\{.*"caseid"', re.DOTALL)
_STAMP = re.compile(r"PSS\S{0,5}E[- ]{0,2}(\d\d)\b", re.IGNORECASE)
_DATA = re.compile(
    r"""\s*+(\d++[\s,]++['"].*['"]([\s,]++[-\d.]++){6}|0\s*+/\s*+END OF|GENERAL,\s*+THRSHZ)"""
)


def is_raw(text: str) -> bool:
    """Whether this is a PSS/E case, of any version."""
    for line in map(str.strip, text[:_HEAD].split("\n")):
        if _FIRST_LINE.match(line):
            return True
        if line.strip(", ") and not line.startswith(("@!", "/")):
            break
    return bool(_RAWX.match(text[:_HEAD]))


def begin_reading(path: Path, text: str) -> Reading:
    """Read the header and the two lines of title."""
    if _RAWX.match(text[:_HEAD]):
        raise located(path, 1, f"PSS/E RAWX (JSON) is not supported; {_ADVICE}")
    records = Records(path, text)
    if not (header := records.next(all_blank_too=True)):
        raise located(path, 1, "the file is empty")
    header.layout = layouts.HEADER
    if header.is_on("IC", 0):
        raise header.error("IC is 1, so this file holds changes to another case, not a whole one")
    for title in records.lines[records.line : records.line + 2]:
        if _DATA.match(title[:300]):  # an editor has dropped the blank titles
            break
        records.line += 1

    version = header.whole("REV", 0) or _likely_version(header, records.peek())
    if version not in VERSIONS:
        raise header.error(f"PSS/E RAW version {version} is not supported; {_ADVICE}")
    case = CaseBuilder(path, f"PSS/E RAW v{version}", header.positive("SBASE", 100.0))
    if header.real("BASFRQ", 0.0):
        case.frequency_hz = header.positive("BASFRQ")
    if version > 30 and not header.whole("REV", 0):
        case.note(header.line, f"the file states no version, and is read as version {version}")
    return Reading(
        records,
        version,
        case,
        lines_rated_by_current=header.real("NXFRAT", 0.0) > 0,
        transformers_rated_by_current=header.real("XFRRAT", 0.0) > 0,
    )


def _likely_version(header: Record, first: Record | None) -> int:
    """The version came into the header with version 31, as shunts left the bus record."""
    stamp = _STAMP.search(header.comment)
    stamped = int(stamp[1]) if stamp else 0
    if not first or 0 < stamped < VERSIONS[0]:
        return stamped or 33
    if is_quoted(first.at(9)):
        raise header.error(f"PSS/E RAW before version {VERSIONS[0]} is not supported; {_ADVICE}")
    if "." in first.at(4) or (len(first.fields) in (10, 11) and first.at(7).isdecimal()):
        return min(stamped, 30) or 30
    if stamped > 30:
        return stamped
    return 33 if first.at(0).isdecimal() and not first.ends_section else 35

"""Reads PSS/E dynamic data. A record is a bus, a model, a machine id and values, up to a /."""

import re
from collections.abc import Iterator
from pathlib import Path

from opsbus.errors import InputError
from opsbus.formats.element_names import Elements
from opsbus.formats.psse.fields import split_fields, to_number, unquoted
from opsbus.formats.text import located
from opsbus.grid.dynamics import DynamicData, ModelRecord
from opsbus.grid.network import Network

MOST_FIELDS = 2000  # of a record

_RECORD = re.compile(r"""(?m)^[ \t]*\d+[ \t,]+(?:['"][A-Za-z]|[A-Za-z]\w{3,}[ \t,]+\S+[ \t,].*/)""")
_OPENING = re.compile(r"""\s*+\d++[\s,]++['"][A-Za-z]\w{3,7} *['"]""")
_UNCLOSED = "a record has no closing /, and ends where the next begins"
_BLANK = "a blank value is taken as 0"
_EVENTS = {"TOGGLE", "TOGGLER", "FAULT", "ALTER"}  # ANDES keeps these beside the models


def is_dyr(text: str) -> bool:
    return bool(_RECORD.search(text, 0, 100_000))


def read_dyr(path: Path, text: str, network: Network) -> DynamicData:
    """The records, whether or not their models are known."""
    elements, records = Elements(network), []
    remarks: dict[str, list[int]] = {_UNCLOSED: []}  # the lines that each is about
    for line, fields in _records(path, text, remarks[_UNCLOSED]):
        name = unquoted(fields[1]).upper() if len(fields) > 1 else ""
        if name in _EVENTS:
            event = f"ANDES's {name.title()} event is skipped: faults come from the fault list"
            remarks.setdefault(event, []).append(line)
            continue
        if len(fields) < 3 or not name[:1].isalpha():
            raise located(path, line, "a record must begin with a bus, a model's name and an id")
        if name.startswith("USR") and len(fields) > 3:
            name += f" {unquoted(fields[3])}"
        try:
            unit = elements.unit(unquoted(fields[0]), unquoted(fields[2]) or "1")
        except InputError:
            unit = -1
        if not all(map(unquoted, fields[3:])):
            remarks.setdefault(_BLANK, []).append(line)
        # A second machine's id may be a word. Any other word is refused with its model's names.
        values = tuple(to_number(unquoted(field) or "0") for field in fields[3:])
        records.append(ModelRecord(name[:40], unit, values, f"{path}, line {line}"))
    notices = [
        str(located(path, lines[0], what + f" ({len(lines)} in all)" * (len(lines) > 1)))
        for what, lines in remarks.items()
        if lines
    ]
    caveats = ["blank values in the dynamic data were taken as 0"] if _BLANK in remarks else []
    return DynamicData(records, notices, caveats)


def _records(path: Path, text: str, unclosed: list[int]) -> Iterator[tuple[int, list[str]]]:
    start = 0
    fields: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        if line.lstrip().startswith("@!"):
            continue
        try:
            more, rest = split_fields(line)
        except InputError as error:
            raise located(path, number, error) from None
        if fields and _OPENING.match(line) and not any("USR" in f.upper() for f in fields[1:2]):
            unclosed.append(start)  # or one that is left out would take the next with it
            yield start, fields
            fields = []
        if more and not fields:
            start = number
        fields += more[1:] if fields and more[:1] == [""] else more  # a comma may open a line
        if len(fields) > MOST_FIELDS:
            raise located(path, start, f"the record has no / within {MOST_FIELDS} fields")
        if rest and any(fields):
            yield start, fields
        if rest or not any(fields):
            fields = []
    if fields:
        raise located(path, start, "the file ends inside this record, which has no closing /")

"""Reads a list of outages: one a line, as an optional name and the elements lost together.

branch.7
north corridor: branch.12 + branch.13
4-6, gen.2
"""

import csv
import re
from itertools import zip_longest
from pathlib import Path

from opsbus.errors import InputError
from opsbus.formats.text import located, read_text
from opsbus.grid.network import Network
from opsbus.grid.outages import Outage

_ELEMENT = re.compile(r"(branch|gen)\.|\d+-\d", re.IGNORECASE)
_NAME_HEADING = re.compile(r"id|name|outage|contingency", re.IGNORECASE)
_ELEMENT_HEADING = re.compile(r"elements?[ _]?\d*", re.IGNORECASE)


def read_outages(path: Path, network: Network) -> tuple[Outage, ...]:
    outages: dict[str, Outage] = {}
    header: list[str] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        try:
            cells = _cells(line := re.sub(r"(^|\s)#.*", "", line))
            if not any(cells) or line.startswith("sep="):  # Excel's hint
                continue
            if not outages and _is_header(cells):
                header = cells
                continue
            label, lost = _by_header(header, cells) if header else _by_place(line, cells)
            outage = _outage(network, label, lost)
            if outages.setdefault(outage.id, outage) != outage:
                raise InputError(f"the name {outage.id!r} is used for two different outages")
        except (InputError, csv.Error) as error:
            raise located(path, number, error) from None
    if not outages:
        raise InputError(f"{path}: the file lists no outages")
    return tuple(outages.values())


def _cells(line: str) -> list[str]:
    cells = next(csv.reader([re.sub(r"[;:\t]", ",", line)], skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _is_header(cells: list[str]) -> bool:
    headings = any(_NAME_HEADING.fullmatch(c) or _ELEMENT_HEADING.fullmatch(c) for c in cells)
    return headings and not any(map(_ELEMENT.match, cells))


def _by_header(header: list[str], cells: list[str]) -> tuple[str, list[str]]:
    """Other columns are ignored, unless they hold an element."""
    columns = list(zip_longest(header, cells, fillvalue=""))
    names = [column for column in columns if _NAME_HEADING.fullmatch(column[0])][:1]
    lost = [
        cell
        for heading, cell in columns
        if (heading, cell) not in names
        and (not heading or _ELEMENT_HEADING.fullmatch(heading) or _ELEMENT.match(cell))
    ]
    label = names[0][1] if names else ""
    return (label, lost) if any(lost) else ("", [label])


def _by_place(line: str, cells: list[str]) -> tuple[str, list[str]]:
    # Without a colon, a first cell such as "brnach.7" is a slip and must not pass for a name.
    is_named = ":" in line or not (_ELEMENT.match(cells[0]) or re.search(r"\w\.\d", cells[0]))
    return (cells[0], cells[1:]) if is_named else ("", cells)


def _outage(network: Network, label: str, lost: list[str]) -> Outage:
    words = re.findall(r"[^\s+,]+", " ".join(lost).lower())
    if not words:
        raise InputError(f"{label!r} names no element; write them like branch.7, gen.3 or 4-6")
    return Outage.of(network, [_element(network, word) for word in words], label)


def _element(network: Network, word: str) -> str:
    return (
        f"branch.{network.branch_between(word) + 1}" if word[0].isdigit() and "-" in word else word
    )

"""Reads a list of outages: a table, or one a line as an optional name and the elements lost.

branch.7
north corridor: branch.12 + branch.13
4-6, gen.2
"""

import csv
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from opsbus.errors import InputError
from opsbus.formats.element_names import Elements, bare, element_keys, refuse_date
from opsbus.formats.supplement_columns import answer_in
from opsbus.formats.tables import Default, Row, Sheet, Table, sheets_of
from opsbus.grid.network import Network
from opsbus.grid.outages import Outage

_ELEMENT = re.compile(r"(branch|gen)\.\d|(?!\d{4}-\d\d-\d\d\b)\d+-\d", re.IGNORECASE)
_NAME_HEADING = re.compile(r"id|name|label|(?:outage|contingency)(?:id|name)?")
_ELEMENT_HEADING = re.compile(r"elements?\d*")
_COMMENT = re.compile(r"(^|\s)#.*")
_DATE_OR_YEAR = re.compile(r"\b(?:19|20)\d\d(?:-\d\d-\d\d)?\b(?![-,;]\d)")

_ENABLED = Default("enabled", "every row", spellings="enabled?|included?")
_FURTHER_ELEMENT = Default(
    "",
    "an outage of only the elements in the other columns",
    hints=(
        r"^(?:second|2nd|third|3rd|other|also|and|lost|tripped)?(?:from|to|third|tertiary)?"
        r"(?:bus|branch|line|transformer|trafo|gen|generator|unit|machine|load|shunt)"
        r"(?:id|no|number)?[\dbk]?$"
    ),
)
_ACTION = "action|operation"  # of a heading
_LOSS = re.compile(r"(?:open|trip|disconnect|remove|out|off|los[est]|abr|deslig).*", re.IGNORECASE)


def read_outages(path: Path, network: Network) -> tuple[Outage, ...]:
    outages = _Outages(network)
    sheets = sheets_of(path)
    tables = [sheet.table(_header_keys) for sheet in sheets]
    is_tabled = any(table is not None for table in tables)
    for sheet, table in zip(sheets, tables, strict=True):
        if table is not None:
            outages.add_table(table)
        elif not is_tabled:
            outages.add_lines(sheet)
        else:
            _refuse_elements(sheet)
            _warn(f"{sheet.place}: it has no header of an outage list, so it is not read")
    if not outages.lost:
        raise InputError(f"{path}: the file lists no outages")
    return tuple(Outage.of(network, lost, label) for label, lost in outages.lost.items())


class _Outages:
    def __init__(self, network: Network) -> None:
        self._network, self._elements = network, Elements(network)
        self.lost: dict[str, list[str]] = {}

    def add_table(self, table: Table) -> None:
        for line, cells in table.titles:
            if any(_ELEMENT.match(cell.rpartition(":")[2].strip()) for cell in cells):
                raise table.place.error(line, "this outage is above the header; move it below")
        _refuse_unread_parts(table)
        table = table.with_defaults(table.columns, _ENABLED)
        # Such a row has room for one branch, so rows that share a name are lost together.
        by_rows = not any(map(_ELEMENT_HEADING.fullmatch, map(bare, table.headings)))
        by_rows &= any(key in table.columns for key in ("to_bus", "unit", "branch", "gen"))
        previous = None
        for row in table:
            if row.text("enabled") and not answer_in(row, "enabled"):
                continue
            try:
                label, lost = self._by_header(row)
                if by_rows and label and label == previous:
                    self.lost[label] += lost
                elif label or lost:
                    self._add(label, lost)
                previous = label
            except InputError as error:
                raise row.error(error) from None

    def add_lines(self, sheet: Sheet) -> None:
        count = len(self.lost)
        for line, cells, has_colon in _lines(sheet):
            if len(self.lost) == count and _is_title(cells):
                _warn(sheet.place.error(line, "this names no element, so it is taken as a title"))
                continue
            try:
                refuse_date(cells[0])
                # Without a colon, "brnach.7" is a slip and must not pass for a name.
                is_named = has_colon or not re.search(r"^\d+-\d|\w\.\d", cells[0])
                self._add(cells[0] if is_named else "", self._named(cells[is_named:]))
            except InputError as error:
                raise sheet.place.error(line, error) from None

    def _by_header(self, row: Row) -> tuple[str, list[str]]:
        """Other columns are ignored, unless they hold an element."""
        columns, cells = row.table.columns, [_COMMENT.sub("", cell) for cell in row.cells]
        lost = []
        for place, (heading, cell) in enumerate(zip(row.table.headings, cells, strict=False)):
            is_for_elements = not heading or _ELEMENT_HEADING.fullmatch(bare(heading))
            if place not in columns.values() and (is_for_elements or _ELEMENT.match(cell)):
                lost += self._named([cell])
        if (branch := self._elements.branch_in(row)) is not None:
            lost.append(f"branch.{branch + 1}")
        names_units = "unit" in columns or row.text("gen")
        if names_units and (unit := self._elements.unit_in(row)) is not None:
            lost.append(f"gen.{unit + 1}")
        label = row.text("name")
        if not lost and _ELEMENT.match(label):
            return "", self._named([label])
        if not (lost or label) and any(cells):
            raise InputError("this row names no element")
        return ("", []) if not lost and label.startswith("#") else (label, lost)

    def _named(self, cells: list[str]) -> list[str]:
        for cell in cells:
            refuse_date(cell)
        return [self._element(word) for word in re.findall(r"[^\s+,;]+", " ".join(cells))]

    def _element(self, word: str) -> str:
        if re.match(r"(?i)gen\.\d+-", word):
            return f"gen.{self._elements.gen(word) + 1}"
        if re.match(r"(?i)(branch\.)?\d+[-–]", word):
            return f"branch.{self._elements.branch(word) + 1}"
        kind, position = self._network.element(word.lower()[:60])
        return f"{kind}.{position + 1}"

    def _add(self, label: str, lost: list[str]) -> None:
        if not lost:
            raise InputError(f"{label!r} names no element; write them like branch.7, gen.3 or 4-6")
        label = label or "+".join(dict.fromkeys(lost))
        if set(self.lost.setdefault(label, lost)) != set(lost):
            raise InputError(f"the name {label!r} is used for two different outages")


def _refuse_elements(sheet: Sheet) -> None:
    """In a sheet that is not read, they would be outages that are never checked."""
    for line, cells in sheet.content if isinstance(sheet.content, list) else ():
        if any(re.fullmatch(r"(?i)(branch|gen)\.\S+", cell) for cell in cells):
            raise sheet.place.error(line, "this outage is on a sheet without a header; add one")


def _refuse_unread_parts(table: Table) -> None:
    """An outage must not be studied without one of its elements, or as another action."""
    read = dict(table.columns)
    for place, heading in enumerate(table.headings):
        filled = [row for row in table if any(row.cells[place : place + 1])]
        # Elements that are written out are read under any heading. Words are only labels.
        if not any(re.fullmatch(r"\d+(?:[.,]0*)?", row.cells[place]) for row in filled):
            read[f"column {place}"] = place
        if re.fullmatch(_ACTION, bare(heading)):
            for row in filled:
                if not _LOSS.fullmatch(row.cells[place]):
                    action = row.cells[place][:40]
                    raise row.error(f"an outage can only take elements out, not {action!r} them")
    replace(table, columns=read).with_defaults(read, _FURTHER_ELEMENT)


def _header_keys(cells: list[str]) -> list[str] | None:
    words = [bare(_COMMENT.sub("", cell)) for cell in cells]
    keys = element_keys(words)
    has_elements = any(map(_ELEMENT_HEADING.fullmatch, words))
    if has_elements:  # then From and To are an outage's dates
        keys = ["" if word in ("from", "to") else k for word, k in zip(words, keys, strict=True)]
    names = [k for k, word in enumerate(words) if _NAME_HEADING.fullmatch(word) and not keys[k]]
    if names:
        keys[names[0]] = "name"
    has_columns = {"to_bus", "branch", "gen"} & set(keys) or {"bus", "unit"} <= set(keys)
    is_header = has_elements or has_columns or names
    if any(re.search(r"[;|\t,]", cell) for cell in cells) and sum(map(bool, cells)) < 2:
        return None  # split at the wrong separator
    return keys if is_header and not any(map(_ELEMENT.match, cells)) else None


def _lines(sheet: Sheet) -> Iterator[tuple[int, list[str], bool]]:
    """Each line's number and cells, and whether a colon marks the first as a name."""
    if isinstance(sheet.content, str):
        rows = [(number, [line]) for number, line in enumerate(sheet.content.split("\n"), 1)]
    else:
        rows = sheet.content
    for number, given in rows:
        try:
            for cell in given:
                refuse_date(cell)
            line = _COMMENT.sub("", "\t".join(given).replace("\n", " ")).strip()
            cells = next(csv.reader([re.sub(r"[;:|\t]", ",", line)], skipinitialspace=True), [])
        except (InputError, csv.Error) as error:
            raise sheet.place.error(number, error) from None
        cells = [cell.strip() for cell in cells]
        if any(cells) and not line.startswith("sep="):  # Excel's hint
            yield number, cells, ":" in line


def _is_title(cells: list[str]) -> bool:
    return not re.search(r"\d", _DATE_OR_YEAR.sub("", ",".join(cells)))


def _warn(text: object) -> None:
    logging.getLogger("opsbus").warning("%s", text)

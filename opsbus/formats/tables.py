"""The one place where a CSV or XLSX file becomes rows."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from opsbus.errors import InputError
from opsbus.formats.decimals import decimal_marks, parse_number
from opsbus.formats.text import decode, read_bytes
from opsbus.formats.times import date_forms, parse_time
from opsbus.formats.workbook import is_workbook, read_sheets

TIME = "time|timestamp|date|datetime"  # for `read_table`
REMARKS = re.compile("notes?|comments?|remarks?|description")  # keys of columns for people
HEADER_WITHIN = 20  # rows; those above it are titles
FORMULA = re.compile(r"'*[=+\-@\t\r]")  # what a spreadsheet would run, unless a ' precedes it

Line = tuple[int, list[str]]
# The keys of a row's columns if it is the header, or else None.
HeaderTest = Callable[[list[str]], list[str] | None]

_SEPARATORS = ";\t|,"
_LAST_LINE = "\uffff"  # it lands inside a cell if a quote is left open


class Place(NamedTuple):
    path: Path
    sheet: str = ""  # only where a workbook has several

    def __str__(self) -> str:
        return f"{self.path}, sheet {self.sheet}" if self.sheet else str(self.path)

    def error(self, line: int, cause: object) -> InputError:
        return InputError(f"{self}, line {line}: {cause}")


@dataclass(frozen=True)
class Row:
    table: "Table"
    line: int
    cells: list[str]

    def error(self, cause: object) -> InputError:
        return self.table.place.error(self.line, cause)

    def text(self, column: str) -> str:
        place = self.table.columns.get(column, len(self.cells))
        return self.cells[place] if place < len(self.cells) else ""

    def number(self, column: str, default: float | None = None) -> float:
        text = self.text(column)
        if not text and default is not None:
            return default
        try:
            return parse_number(text, self.table.decimal_marks)
        except ValueError as error:
            raise self.error(f"{column} {text[:40]!r} {error}") from None

    def time(self) -> float:
        try:
            return parse_time(self.text("time"), self.table.date_forms)
        except ValueError as error:
            raise self.error(f"{self.text('time')[:40]!r} {error}") from None


@dataclass(frozen=True)
class Table:
    place: Place
    header_line: int
    headings: list[str]  # as written
    columns: dict[str, int]  # by key
    titles: list[Line]  # the rows above the header
    _separator: str
    _rows: list[Line]

    @cached_property
    def decimal_marks(self) -> str:
        return decimal_marks((cell for _, cells in self._rows for cell in cells), self._separator)

    @cached_property
    def date_forms(self) -> list[str]:
        return date_forms(row.text("time") for row in self)

    def __iter__(self) -> Iterator[Row]:
        return (Row(self, line, cells) for line, cells in self._rows)

    def __len__(self) -> int:
        return len(self._rows)


@dataclass(frozen=True)
class Sheet:
    """A workbook's sheet, or a text file, whose separator is not known until its header is."""

    place: Place
    content: str | list[Line]

    def table(self, keys_of: HeaderTest) -> Table | None:
        for separator, rows in self._readings():
            titles: list[Line] = []
            for line, cells in islice(rows, HEADER_WITHIN):
                if keys := keys_of(cells):
                    columns = self._columns(line, keys)
                    body = self._body(cells, rows)
                    return Table(self.place, line, cells, columns, titles, separator, body)
                titles.append((line, cells))
        return None

    def _readings(self) -> Iterator[tuple[str, Iterator[Line]]]:
        if not isinstance(self.content, str):
            yield "", iter(self.content)
            return
        head = "".join(islice(filter(str.strip, io.StringIO(self.content)), 2 * HEADER_WITHIN))
        for separator in [s for s in _SEPARATORS if s in head] or ",":
            yield separator, _tidied(self._split(self.content, separator))

    def _split(self, text: str, separator: str) -> Iterator[Line]:
        lines = chain(io.StringIO(text), [_LAST_LINE])
        reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
        try:
            for cells in reader:
                if cells == [_LAST_LINE]:
                    return
                if cells and cells[-1].endswith(_LAST_LINE):
                    raise self.place.error(line, "a quotation mark is never closed")
                yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise self.place.error(line, f"{error}; is a quotation mark left open?") from None

    def _columns(self, line: int, keys: list[str]) -> dict[str, int]:
        columns: dict[str, int] = {}
        for place, key in enumerate(keys):
            if key and columns.setdefault(key, place) != place:
                raise self.place.error(line, f"there are two columns called {key!r}")
        return columns

    def _body(self, header: list[str], rows: Iterator[Line]) -> list[Line]:
        body = [row for row in rows if row[1] != header]  # exports repeat it on each page
        for line, cells in body:
            if any(cells[len(header) :]):
                cause = f"the row has {len(cells)} cells, and the header {len(header)}"
                raise self.place.error(line, cause)
        return body


def key_of(heading: str) -> str:
    return re.sub(r"\s+", "_", heading.lower())


def sheets_of(path: Path) -> list[Sheet]:
    raw = read_bytes(path)
    if not is_workbook(raw):
        return [Sheet(Place(path), decode(path, raw).noted())]
    sheets = {name: list(_tidied(rows)) for name, rows in read_sheets(path, raw).items() if rows}
    return [Sheet(Place(path, name * (len(sheets) > 1)), rows) for name, rows in sheets.items()]


def read_table(path: Path, *needed: str) -> Table:
    """The header is the first row with all the `needed` headings; "a|b" takes either, as a."""
    names = [name.partition("|")[0] for name in needed]
    renamed = {other: name.partition("|")[0] for name in needed for other in name.split("|")}

    def keys_of(cells: list[str]) -> list[str] | None:
        keys = [renamed.get(key, key) for key in map(key_of, cells)]
        return keys if sum(map(bool, keys)) > 1 and set(names) <= set(keys) else None

    return find_table(path, keys_of, ", ".join(names))


def find_table(path: Path, keys_of: HeaderTest, wanted: str) -> Table:
    """The first table whose header passes the test. `wanted` names its columns, for the error."""
    for sheet in sheets_of(path):
        if (table := sheet.table(keys_of)) is not None:
            if not table:
                raise InputError(f"{sheet.place}: the table has no rows")
            return table
    raise InputError(f"{path}: found no header with the columns {wanted}")


def _tidied(rows: Iterable[tuple[int, Sequence[object]]]) -> Iterator[Line]:
    def tidy(cell: object) -> str:
        text = "" if cell is None else str(int(cell) if isinstance(cell, bool) else cell).strip()
        return text[1:] if text[:1] == "'" and FORMULA.match(text) else text

    tidied = ((line, list(map(tidy, cells))) for line, cells in rows)
    return ((line, cells) for line, cells in tidied if any(cells) and not cells[0].startswith("# "))

"""The one place where a CSV or XLSX file becomes rows."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice, product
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
# The last word of a heading that only describes its row, whatever its cells hold.
_DESCRIBES = re.compile(
    rf"{REMARKS.pattern}|desc|descricao|obs|name|nome|label|owner|operator|author|source|reference"
    r"|area|zone|region|substation|station|rtu|index|row|year|date|timestamp|updated|priority"
    r"|category|probability|weather|temperature|holiday|weekday"
)
_DESCRIBES_WHOLE = re.compile(
    r"(?:base|nominal|bus|voltage)?kv|voltagelevel|no|number|case|temp(?:erature)?[cf]?"
)
_OTHER_QUANTITY = re.compile(r"(?i)(?<![a-z])(?:mw|mvar?|k[avm]|pu|deg|hz|pct)\W*$|%")
_SAYS_NOTHING = re.compile(r"|-|n/?a|none|no|false|0+(?:[.,]0*)?", re.IGNORECASE)


class Default(NamedTuple):
    """What a reader assumes where a table is silent, and how to tell that the table is not.

    `spellings` and `hints` are patterns for `bare` headings, and `values` is one for cells.
    """

    key: str  # the column that replaces the default; "" if none can
    assumed: str  # in words
    spellings: str = ""  # headings that plainly mean `key`, and are read as it
    hints: str = ""  # parts of headings that may mean it
    values: str = ""  # under any other heading, a column that holds only these may mean it too
    unless: tuple[str, ...] = ()  # other columns that replace the same default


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

    def finite_number(self, column: str) -> float:
        value = self.number(column)
        if not math.isfinite(value):
            raise self.error(f"{column} {self.text(column)[:40]!r} is not a finite number")
        return value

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

    def heading(self, column: str) -> str:
        return self.headings[self.columns[column]]

    def with_defaults(self, read: Collection[str], *defaults: Default) -> "Table":
        """The table with only the columns in `read` and those of the defaults, by their keys.

        It is refused if a default would take the place of a column that is left unread.
        """
        keys = {*read, *(default.key for default in defaults)}
        columns = {key: place for key, place in self.columns.items() if key in keys}
        for default in defaults:
            for place, heading in enumerate(self.headings):
                is_free = heading and place not in columns.values()
                if is_free and default.spellings and re.fullmatch(default.spellings, bare(heading)):
                    columns.setdefault(default.key, place)
        table = replace(self, columns=columns)
        # A heading says more than its cells do, so it is asked first which default it means.
        for find_row in (table._row_by_heading, table._row_by_values):
            for place, default in product(table._unread(), defaults):
                if row := find_row(place, default):
                    raise row.error(_displaced(self.headings[place], default))
        return table

    def unread_notices(self) -> list[str]:
        return [
            f"{self.place}: the column {self.headings[k]!r} is not read" for k in self._unread()
        ]

    def _unread(self) -> list[int]:
        """The places of the columns that have no key, and do more than describe their rows."""
        return [
            place
            for place, heading in enumerate(self.headings)
            if heading and place not in self.columns.values() and not is_descriptive(heading)
        ]

    def _row_by_heading(self, place: int, default: Default) -> Row | None:
        heading = bare(self.headings[place])
        is_spelled = default.spellings and re.fullmatch(default.spellings, heading)
        is_hinted = default.hints and re.search(default.hints, heading)
        if not (is_spelled or is_hinted):
            return None
        keys = (default.key, *default.unless)
        return next((row for row in self._filled(place) if not any(map(row.text, keys))), None)

    def _row_by_values(self, place: int, default: Default) -> Row | None:
        if not default.values or self.columns.keys() & {default.key, *default.unless}:
            return None
        if _OTHER_QUANTITY.search(self.headings[place]):
            return None
        rows = self._filled(place)
        fits = all(re.fullmatch(default.values, row.cells[place].lower()) for row in rows)
        return rows[0] if rows and fits else None

    def _filled(self, place: int) -> list[Row]:
        long_enough = (row for row in self if place < len(row.cells))
        return [row for row in long_enough if not _SAYS_NOTHING.fullmatch(row.cells[place])]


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


def bare(heading: str) -> str:
    """Only the letters and digits, without accents: `Cost ($/MW²h)` is `costmw2h`."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", heading).lower())


def is_descriptive(heading: str) -> bool:
    """`Owner`, `Bus name` and `note: old time` are for people, and never stand for a value."""
    words = [bare(word) for word in re.split(r"[\W_\d]+|(?<=[a-z])(?=[A-Z])", heading) if word]
    if not words or _DESCRIBES_WHOLE.fullmatch(bare(heading)):
        return True
    return bool(REMARKS.fullmatch(words[0]) or _DESCRIBES.fullmatch(words[-1]))


def _displaced(heading: str, default: Default) -> str:
    cause = f"the column {heading[:60]!r} is not read, and {default.assumed} would take its place"
    if default.key:
        cause += f". If it gives {default.key}, call it that; if not, put 'note' before its heading"
    else:
        cause += ". To accept that, remove the column or put 'note' before its heading"
    return cause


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


def find_table(
    path: Path, keys_of: HeaderTest, wanted: str, *, may_be_empty: bool = False
) -> Table:
    """The first table whose header passes the test. `wanted` names its columns, for the error."""
    for sheet in sheets_of(path):
        if (table := sheet.table(keys_of)) is not None:
            if not (table or may_be_empty):
                raise InputError(f"{sheet.place}: the table has no rows")
            return table
    raise InputError(f"{path}: found no header with the columns {wanted}")


def _tidied(rows: Iterable[tuple[int, Sequence[object]]]) -> Iterator[Line]:
    def tidy(cell: object) -> str:
        text = "" if cell is None else str(int(cell) if isinstance(cell, bool) else cell).strip()
        return text[1:] if text[:1] == "'" and FORMULA.match(text) else text

    tidied = ((line, list(map(tidy, cells))) for line, cells in rows)
    return ((line, cells) for line, cells in tidied if any(cells) and not cells[0].startswith("# "))

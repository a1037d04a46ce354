"""The one place where a CSV or XLSX file becomes rows, and where rows become such a file."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from opsbus.errors import InputError
from opsbus.formats.text import MAX_FILE_BYTES, located, read_text, write_text
from opsbus.formats.times import date_forms, parse_time

TIME = "time|timestamp|date|datetime"  # for `read_table`
HEADER_WITHIN = 20  # rows; those above it are titles
_FORMULA = re.compile(r"'*[=+\-@]")


@dataclass(frozen=True)
class Row:
    table: "Table"
    line: int
    cells: list[str]

    def error(self, cause: object) -> InputError:
        return located(self.table.path, self.line, cause)

    def text(self, column: str) -> str:
        place = self.table.columns.get(column, len(self.cells))
        return self.cells[place] if place < len(self.cells) else ""

    def number(self, column: str, default: float | None = None) -> float:
        text = self.text(column).replace("\u2212", "-")
        if not text and default is not None:
            return default
        if self.table.decimal_comma and re.fullmatch(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?", text):
            if "," not in text:
                raise self.error(
                    f"{column} {text!r} is ambiguous beside decimal commas; remove the dot"
                )
            text = text.replace(".", "")
        try:
            return float(text.replace(",", ".") if self.table.decimal_comma else text)
        except ValueError:
            raise self.error(f"{column} {text[:40]!r} is not a number") from None

    def time(self) -> float:
        try:
            return parse_time(self.text("time"), self.table.date_forms)
        except ValueError as error:
            raise self.error(f"{self.text('time')[:40]!r} {error}") from None


@dataclass(frozen=True)
class Table:
    path: Path
    headings: list[str]  # as written
    columns: dict[str, int]  # by heading, in lower case and with _ for spaces
    decimal_comma: bool
    _rows: list[tuple[int, list[str]]]

    @cached_property
    def date_forms(self) -> list[str]:
        return date_forms(row.text("time") for row in self)

    def __iter__(self) -> Iterator[Row]:
        return (Row(self, line, cells) for line, cells in self._rows)


def key_of(heading: str) -> str:
    return re.sub(r"\s+", "_", heading.lower())


def read_table(path: Path, *needed: str) -> Table:
    """The header is the first row with all the `needed` headings; "a|b" takes either, as a."""
    for separator, rows in _readings(path):
        for place, (line, cells) in enumerate(rows[:HEADER_WITHIN]):
            keys = [
                next((n.partition("|")[0] for n in needed if key_of(c) in n.split("|")), key_of(c))
                for c in cells
            ]
            if len(cells) > 1 and {name.partition("|")[0] for name in needed} <= set(keys):
                return _table(path, separator, line, cells, keys, rows[place + 1 :])
    headings = ", ".join(name.partition("|")[0] for name in needed)
    raise InputError(f"{path}: found no header with the columns {headings}")


def _table(
    path: Path,
    separator: str,
    line: int,
    header: list[str],
    keys: list[str],
    rows: list[tuple[int, list[str]]],
) -> Table:
    columns = {key: place for place, key in enumerate(keys) if key}
    if len(columns) < sum(map(bool, keys)):
        twice = next(key for place, key in enumerate(keys) if key and columns[key] != place)
        raise located(path, line, f"there are two columns called {twice!r}")
    rows = [row for row in rows if row[1] != header]  # exports repeat it on each page
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise located(
                path, line, f"the row has {len(cells)} cells, and the header {len(header)}"
            )
    if not rows:
        raise InputError(f"{path}: the table has no rows")
    is_decimal = re.compile(r"[+\-\u2212]?[\d.]*,\d+([eE][+-]?\d+)?").fullmatch
    decimal_comma = separator != "," and any(
        is_decimal(c) for _, cells in rows for c in cells if "," in c
    )
    return Table(path, header, columns, decimal_comma, rows)


def _readings(path: Path) -> Iterator[tuple[str, list[tuple[int, list[str]]]]]:
    """The file's rows, in each way that it might be divided: by sheet, or by separator."""
    if zipfile.is_zipfile(path):
        yield from (("", _tidied(enumerate(sheet, 1))) for sheet in _sheets(path))
        return
    text = read_text(path)
    head = "\n".join(islice(io.StringIO(text), 2 * HEADER_WITHIN))
    for separator in (s for s in ";\t|," if s in head):
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            yield separator, _tidied((reader.line_num, cells) for cells in reader)
        except csv.Error as error:
            raise located(path, reader.line_num, error) from None


def _tidied(rows: Iterable[tuple[int, Sequence[object]]]) -> list[tuple[int, list[str]]]:
    def tidy(cell: object) -> str:
        text = "" if cell is None else str(int(cell) if isinstance(cell, bool) else cell).strip()
        return text[1:] if text[:1] == "'" and _FORMULA.match(text) else text

    tidied = ((line, list(map(tidy, cells))) for line, cells in rows)
    return [(line, cells) for line, cells in tidied if any(cells) and not cells[0].startswith("# ")]


def _sheets(path: Path) -> list[list[tuple[object, ...]]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_FILE_BYTES >> 20} MiB")
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return [list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets]
    except Exception as error:  # a damaged workbook fails in many ways inside openpyxl
        raise InputError(f"{path}: cannot read this as an XLSX workbook: {error}") from None


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe, which reading removes."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in row]
        for row in (header, *rows)
    )
    return out.getvalue()


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    if path.suffix.lower() != ".xlsx":
        return write_text(path, csv_text(header, rows))
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = openpyxl.Workbook()
    sheet = book.worksheets[0]
    for row in (header, *rows):
        sheet.append([ILLEGAL_CHARACTERS_RE.sub("?", c) if isinstance(c, str) else c for c in row])
    for cell in (cell for row in sheet.iter_rows() for cell in row if cell.data_type == "f"):
        cell.data_type = "s"
    try:
        return book.save(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None

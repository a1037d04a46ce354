"""Writes tables as CSV or XLSX, so that a spreadsheet shows them and runs nothing."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, count, islice
from pathlib import Path
from typing import Any

import numpy as np

from opsbus.errors import InputError
from opsbus.formats.tables import FORMULA
from opsbus.formats.text import write_text
from opsbus.formats.workbook import SHEET_ROWS

Rows = Iterable[Sequence[object]]
Tables = Mapping[str, tuple[Sequence[str], Rows]]

_LONGEST_TITLE = 31
_WIDEST_COLUMN, _ROWS_MEASURED = 60, 200
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def check_output(path: Path) -> None:
    """Raise now what `write_tables` would raise after a long study."""
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"cannot write {path}: its name must end in .csv or .xlsx")
    try:
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def write_tables(path: Path, tables: Tables) -> list[Path]:
    """A sheet for each table, or a CSV file for each. Returns the files written."""
    check_output(path)
    if path.suffix.lower() == ".xlsx":
        _write_workbook(path, tables)
        return [path]
    written: list[Path] = []
    for name, (header, rows) in tables.items():
        label = re.sub(r"[^\w-]+", "_", name)
        written.append(path.with_name(f"{path.stem}.{label}.csv") if written else path)
        write_text(written[-1], "\ufeff" + csv_text(header, rows))  # the mark tells Excel: UTF-8
    return written


def csv_text(header: Sequence[str], rows: Rows) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe, which reading removes."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [f"'{c}" if isinstance(c, str) and FORMULA.match(c) else c for c in map(_plain, row)]
        for row in chain([header], rows)
    )
    return out.getvalue()


def _plain(cell: object) -> str | float | None:
    """NaN is an empty cell. A spreadsheet has no infinity, so that is text."""
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, float) and not math.isfinite(cell):
        return None if math.isnan(cell) else str(cell)
    if cell is None or isinstance(cell, int | float):
        return cell
    text = ", ".join(map(str, cell)) if isinstance(cell, list | tuple) else str(cell)
    return _NOT_IN_XML.sub("?", text).replace("\r", "\n")


def _write_workbook(path: Path, tables: Tables) -> None:
    import openpyxl

    try:
        with path.open("wb") as file:
            book = openpyxl.Workbook(write_only=True)
            for name, (header, rows) in tables.items():
                _add_sheets(book, name, header, rows)
            book.save(file)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _add_sheets(book: Any, name: str, header: Sequence[str], rows: Rows) -> None:
    """A table that is too long for one sheet continues on the next."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def text_cell(text: object, *, bold: bool = False) -> Any:
        cell = WriteOnlyCell(sheet, str(text))
        cell.data_type = "s"  # else = would begin a formula, and #N/A be an error
        if bold:
            cell.font = Font(name="Calibri", size=11, bold=True)
        else:
            cell.quotePrefix = True  # so that editing the cell keeps it text
        return cell

    remaining = (list(map(_plain, row)) for row in rows)
    first = list(islice(remaining, min(_ROWS_MEASURED, SHEET_ROWS - 1)))
    widths = _widths(header, first)
    while True:
        sheet = book.create_sheet(_title(name, book.sheetnames))
        sheet.freeze_panes = "A2"
        for column, width in enumerate(widths, 1):
            sheet.column_dimensions[get_column_letter(column)].width = width
        sheet.append([text_cell(_plain(heading), bold=True) for heading in header])
        for row in islice(chain(first, remaining), SHEET_ROWS - 1):
            sheet.append([text_cell(cell) if _looks_active(cell) else cell for cell in row])
        if not (first := list(islice(remaining, 1))):
            return


def _looks_active(cell: object) -> bool:
    return isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "#"))


def _widths(header: Sequence[str], rows: Rows) -> list[int]:
    widths = [len(heading) for heading in header]
    for row in rows:
        for column, cell in enumerate(row[: len(widths)]):
            shown = f"{cell:.8g}" if isinstance(cell, float) else str(cell or "")
            widths[column] = max(widths[column], len(shown))
    return [min(width + 3, _WIDEST_COLUMN) for width in widths]


def _title(name: str, taken: list[str]) -> str:
    name = re.sub(r"[\[\]:*?/\\']", "_", str(_plain(name))) or "table"
    endings = chain([""], (f" ({number})" for number in count(2)))
    titles = (name[: _LONGEST_TITLE - len(ending)] + ending for ending in endings)
    return next(title for title in titles if title.lower() not in map(str.lower, taken))

"""The cells of an XLSX workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from opsbus.errors import InputError
from opsbus.formats.text import MAX_FILE_BYTES

SHEET_ROWS = 2**20
Cells = list[tuple[int, tuple[object, ...]]]  # the rows that hold anything, with their numbers

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NO_RESULT = re.compile(
    rb'<c r="(\w++)"(?![^<>]*t="str")[^<>]*+><f\b[^<>]*+>(?:[^<]*+</f>)?(?:<v ?/>|<v></v>)?</c>'
)


def is_workbook(head: bytes) -> bool:
    return head.startswith((_ZIP, _OLD_EXCEL))


def read_sheets(path: Path, raw: bytes) -> dict[str, Cells]:
    import openpyxl

    if raw.startswith(_OLD_EXCEL):
        cause = "this is an .xls workbook, or one with a password; save it as plain .xlsx or .csv"
        raise InputError(f"{path}: {cause}")
    try:
        _check_parts(raw)
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            return {sheet.title: list(_rows(sheet)) for sheet in book.worksheets}
    except Exception as error:  # a damaged workbook fails in many ways inside openpyxl
        raise InputError(f"{path}: cannot read this as an XLSX workbook: {error}") from None


def _check_parts(raw: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_FILE_BYTES >> 20} MiB")
        for name in archive.namelist():
            # Such a cell would pass for an empty one.
            if "worksheets/" in name and (found := _NO_RESULT.search(archive.read(name))):
                raise ValueError(
                    f"the formula in cell {found[1].decode()} has no stored result; "
                    "open the file in a spreadsheet program and save it"
                )


def _rows(sheet: Any) -> Iterator[tuple[int, tuple[object, ...]]]:
    sheet.reset_dimensions()  # some programs state too small a size, which would drop rows
    room = MAX_FILE_BYTES // 4
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        room -= len(cells)
        if number > SHEET_ROWS or room < 0:
            raise ValueError(f"the sheet {sheet.title} is too large")
        if cells.count(None) < len(cells):
            yield number, cells

"""Reads one line by its columns."""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from opsbus.formats.anarede.layouts import REAL, TEXT, WHOLE, Field, Layout
from opsbus.formats.builder import LARGEST, CaseBuilder

_REAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([EeDd][+-]?\d+)?", re.ASCII)
_WHOLE = re.compile(r"[+-]?\d+\.?", re.ASCII)
_VOLTAGE = re.compile(r"[ 0][5-9]\d\d|1[0-4]\d\d")


@dataclass(slots=True)
class Record:
    """The fields of a line that are not blank."""

    line: int
    values: dict[str, Any]
    groups: list["Record"] = field(default_factory=list)  # the lines under a DBSH bank

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def real(self, name: str, default: float = 0.0) -> float:
        value: float = self.values.get(name, default)
        return value

    def whole(self, name: str, default: int = 0) -> int:
        value: int = self.values.get(name, default)
        return value

    def text(self, name: str, default: str = "") -> str:
        value: str = self.values.get(name, default)
        return value

    @property
    def is_on(self) -> bool:
        return self.values.get("E") != "D"


def real_number(text: str) -> float | None:
    if not _REAL.fullmatch(text):
        return None
    value = float(text.upper().replace("D", "E"))
    if abs(value) >= LARGEST:
        return None
    return value if abs(value) > LARGEST**-2 else 0.0


class LineReader:
    def __init__(self, case: CaseBuilder, code: str, layout: Layout) -> None:
        self.case, self.code, self.layout = case, code, layout
        # Most cells repeat, so each field remembers what it has converted.
        self._cells = [(n, slice(f.first - 1, f.last), dict[str, Any]()) for n, f in layout.items()]
        spans = sorted((f.first, f.last) for f in layout.values())
        self._gaps = [slice(a[1], b[0] - 1) for a, b in pairwise(spans) if b[0] - 1 > a[1]]
        self._width = spans[-1][1]

    def __call__(self, line: int, text: str) -> Record:
        if "\t" in text[: self._width]:
            raise self.case.error(line, "a tab hides the columns of this line; use spaces")
        if self.code == "DBAR" and not text.isascii():
            text = self._counted_in_characters(text)
        values = {}
        for name, columns, known in self._cells:
            cell = text[columns]
            if cell in known:
                values[name] = known[cell]
            elif cell and not cell.isspace():
                values[name] = known[cell] = self._convert(line, name, cell)
        for gap in self._gaps:
            if text[gap].strip():
                cause = f"text between the fields of {self.code} is ignored; check its columns"
                self.case.note(line, cause)
        return Record(line, values)

    def _convert(self, line: int, name: str, cell: str) -> object:
        field, text = self.layout[name], cell.strip()
        if field.kind == TEXT:
            return text
        if field.kind == WHOLE:
            if _WHOLE.fullmatch(text):
                return int(text.rstrip("."))
            wanted = "a whole number"
        elif field.kind == REAL:
            if (value := real_number(text)) is not None:
                return value if "." in text else self._with_implied_point(line, field, cell, value)
            wanted = "a number" + (" (write a decimal point, not a comma)" if "," in text else "")
        elif len(text) == 1 and text.upper() in set(field.kind):
            return text.upper()
        else:
            wanted = f"one of {', '.join(field.kind)}"
        place = f"columns {field.first}-{field.last}"
        place = f"column {field.first}" if field.first == field.last else place
        raise self.case.error(line, f"{self.code}'s {name} ({place}) is {text!r}, not {wanted}")

    def _with_implied_point(self, line: int, field: Field, cell: str, value: float) -> float:
        if field.decimals and value and len(cell.rstrip()) <= field.last - field.first:
            cause = "a number without a point stops short of its last column"
            self.case.note(line, f"{cause}: its last {field.decimals} digits are read as decimals")
        return float(value / 10**field.decimals)

    def _counted_in_characters(self, text: str) -> str:
        """A program that pads UTF-8 by bytes leaves a name with accents too short."""
        if "nome" not in self.layout or "V" not in self.layout:
            return text
        end, voltage = self.layout["nome"].last, self.layout["V"]
        head = text.encode(errors="replace")[:end].decode(errors="ignore")
        padded = head.ljust(end) + text[len(head) :]
        fits = [_VOLTAGE.fullmatch(t[voltage.first - 1 : voltage.last]) for t in (text, padded)]
        return padded if fits[1] and not fits[0] else text

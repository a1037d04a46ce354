"""The lines of a RAW file as records, whose fields are read by PSS/E's names for them."""

import math
import re
from collections.abc import Collection
from pathlib import Path

from opsbus.errors import InputError
from opsbus.formats.builder import LARGEST
from opsbus.formats.psse.fields import split_fields, to_number, unquoted
from opsbus.formats.text import located

Layout = dict[str, int]  # the place of each field

_END_OF = re.compile(r"\bEND\s+OF\b", re.IGNORECASE)


class Record:
    """A field that is blank or left off takes its default; without one, it is required."""

    __slots__ = ("comment", "fields", "layout", "line", "path")
    layout: Layout

    def __init__(self, path: Path, line: int, fields: list[str], comment: str) -> None:
        self.path, self.line, self.fields, self.comment = path, line, fields, comment

    def error(self, cause: object) -> InputError:
        return located(self.path, self.line, cause)

    def at(self, place: int) -> str:
        return self.fields[place] if place < len(self.fields) else ""

    def field(self, name: str) -> str:
        """As it is written; blank too if this version has no such field."""
        try:
            return self.fields[self.layout[name]]
        except LookupError:
            return ""

    def text(self, name: str, default: str = "") -> str:
        return unquoted(self.field(name)) or default

    def real(self, name: str, default: float | None = None) -> float:
        if not (field := self.field(name)):
            if default is None:
                raise self.error(f"{name} is missing, and has no default")
            return default
        if -LARGEST < (value := to_number(field)) < LARGEST:
            return value
        fault = "not a number" if math.isnan(value) else "too large"
        raise self.error(f"{name} is {fault}: {field[:40]}")

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.real(real, 0.0), self.real(imaginary, 0.0))

    def limit(self, name: str, default: float) -> float:
        """Some programs write a huge number for no limit."""
        value = to_number(self.field(name))
        return math.copysign(math.inf, value) if abs(value) >= LARGEST else self.real(name, default)

    def positive(self, name: str, default: float | None = None) -> float:
        if (value := self.real(name, default)) < 1 / LARGEST:
            raise self.error(f"{name} must be positive, not {value:g}")
        return value

    def whole(self, name: str, default: int | None = None) -> int:
        if (value := self.real(name, default)) % 1:
            raise self.error(f"{name} must be a whole number, not {value:g}")
        return int(value)

    def code(self, name: str, default: int | None, allowed: Collection[int]) -> int:
        if (value := self.whole(name, default)) not in allowed:
            raise self.error(f"{name} must be from {min(allowed)} to {max(allowed)}, not {value}")
        return value

    def is_on(self, name: str = "STAT", default: int = 1) -> bool:
        return self.code(name, default, (0, 1)) == 1

    @property
    def ends_file(self) -> bool:
        return self.at(0) in ("Q", "q") and not self.at(1)

    @property
    def ends_section(self) -> bool:
        return self.at(0) == "0" and not any(abs(to_number(f)) > 0 for f in self.fields[1:])


class Records:
    """A cursor over the file's lines."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.lines = path, text.rstrip().split("\n")
        self.ends_mid_line = not text.rstrip(" \t").endswith("\n")
        self.line = 0  # the last one read

    def peek(self) -> Record | None:
        line, record = self.line, self.next()
        self.line = line
        return record

    def next(self, *, all_blank_too: bool = False) -> Record | None:
        """The next line that has fields."""
        while record := self._next_line():
            if any(record.fields) or (all_blank_too and record.fields):
                return record
        return None

    def next_text(self) -> int | None:
        """The number of the next line that is neither blank nor a comment."""
        rest = enumerate(map(str.strip, self.lines[self.line :]), self.line + 1)
        return next((line for line, text in rest if text.strip(",")[:1] not in "/@"), None)

    def continuation(self, first: Record) -> Record:
        """The next line of a record that has several. If it is blank, all its fields are."""
        while record := self._next_line():
            if record.ends_file or (_END_OF.search(record.comment) and record.ends_section):
                break
            if record.fields or not record.comment:
                return record
        cause = f"the record that begins on line {first.line} is cut short"
        raise located(self.path, self.line, cause)

    def _next_line(self) -> Record | None:
        if self.line == len(self.lines):
            return None
        text = self.lines[self.line].lstrip()
        self.line += 1
        try:
            fields, comment = ([], text) if text.startswith("@!") else split_fields(text)
        except InputError as error:
            raise located(self.path, self.line, error) from None
        return Record(self.path, self.line, fields, comment)

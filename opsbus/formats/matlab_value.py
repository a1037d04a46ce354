"""A MATLAB variable, from a script or a .mat file, that knows where it came from."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from opsbus.arrays import Floats
from opsbus.errors import InputError
from opsbus.formats.text import located


@dataclass
class Value:
    """A matrix of numbers, or rows of words. A scalar is one row of one."""

    path: Path
    name: str
    line: int = 0  # a .mat file has no lines
    row_lines: list[int] = field(default_factory=list)
    numbers: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    words: list[list[str]] = field(default_factory=list)
    uneven: InputError | None = None  # set if short rows were filled with NaN
    is_computed: bool = False  # code made or changed it

    @property
    def is_empty(self) -> bool:
        return not (self.numbers.size or self.words)

    def error(self, cause: object, row: int | None = None) -> InputError:
        if self.line:
            has_line = row is not None and self.row_lines
            return located(self.path, self.row_lines[row or 0] if has_line else self.line, cause)
        place = self.name if row is None else f"{self.name} row {row + 1}"
        return InputError(f"{self.path}, {place}: {cause}")

    def matrix(self) -> Floats:
        if self.words:
            raise self.error(f"{self.name} must hold numbers only, in square brackets")
        if self.uneven:
            raise self.uneven
        return self.numbers

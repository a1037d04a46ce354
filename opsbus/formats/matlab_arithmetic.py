"""MATLAB's arithmetic on scalars and table columns, with bounded nesting and work."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from opsbus.arrays import Ints
from opsbus.formats.matlab_value import Value

Matrix = NDArray[Any]  # two-dimensional, of floats or of truth values

DEEPEST_NESTING = 32
_TOKEN = re.compile(
    r"\s*+((?:\d++(?:\.(?![*/^])\d*+)?|\.\d++)(?:[eEdD][+-]?\d++)?\w*+"
    r"|[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+|\.[*/^]|[=~<>]=|&&|\|\||.|$)"
)
_CONSTANTS = {"pi": np.pi, "true": True, "false": False}
_CONSTANTS |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    "isinf": np.isinf,
    "isnan": np.isnan,
    "find": lambda values: np.flatnonzero(values.T)[:, None] + 1.0,
}
_RANGE, _SIGN, _POWER = 6, 9, 10
_OPERATORS: dict[str, tuple[int, Callable[[Matrix, Matrix], Matrix]]] = {
    "||": (1, np.logical_or),
    "&&": (2, np.logical_and),
    "|": (3, np.logical_or),
    "&": (4, np.logical_and),
    "==": (5, np.equal),
    "~=": (5, np.not_equal),
    "<": (5, np.less),
    "<=": (5, np.less_equal),
    ">": (5, np.greater),
    ">=": (5, np.greater_equal),
    "+": (7, np.add),
    "-": (7, np.subtract),
    "*": (8, np.multiply),
    ".*": (8, np.multiply),
    "/": (8, np.divide),
    "./": (8, np.divide),
    "^": (_POWER, np.power),
    ".^": (_POWER, np.power),
}


class CodeError(Exception):
    """Code that is wrong, or beyond what is evaluated here."""


class Workspace:
    """The variables so far, and how many more numbers code may compute."""

    def __init__(self, allowance: int) -> None:
        self.variables: dict[str, Value] = {}
        self._allowance = allowance

    def spend(self, numbers: float) -> None:
        if not numbers <= self._allowance:
            raise CodeError("the code computes too many numbers for a file of this size")
        self._allowance -= int(numbers)

    def matrix(self, name: str) -> Matrix:
        if name not in self.variables:
            raise CodeError(f"{name[:40]} is not defined, or is a function that is not read")
        return self.variables[name].matrix()


class Expression:
    """Evaluates a line of code from an offset. `token` is the first one not yet used."""

    def __init__(self, workspace: Workspace, code: str, offset: int = 0) -> None:
        self._workspace, self._code = workspace, code
        self._depth = 0
        self._in_row = False  # between square brackets, where a space divides elements
        self._last_index: int | None = None  # what `end` stands for
        self.token, self.start, self._end = "", offset, offset
        self._advance()

    def value(self, first: Matrix | None = None) -> Matrix:
        """`first` is an opening operand that the caller has read already."""
        with np.errstate(all="ignore"):
            return self._above(0, first)

    def row(self) -> list[float]:
        """The elements of one row of a table, each a scalar."""
        outer, self._in_row = self._in_row, True
        elements = []
        while self.token not in ("", "]", ";"):
            elements.append(_scalar(self.value()))
            if not (self._take(",") or self._is_after_space or self.token in ("", "]", ";")):
                raise self._unexpected()
        self._in_row = outer
        return elements

    def subscripts(self, table: Matrix) -> tuple[Ints, Ints]:
        """The positions that `(rows, columns)` selects. A vector needs only one subscript."""
        self.expect("(")
        is_vector = 1 in table.shape and not self._has_two_subscripts()
        if is_vector:
            along, only = self._positions(table.size), np.zeros(1, np.int64)
            rows, columns = (along, only) if table.shape[1] == 1 else (only, along)
        else:
            rows = self._positions(table.shape[0])
            self.expect(",")
            columns = self._positions(table.shape[1])
        self.expect(")")
        self._workspace.spend(len(rows) * len(columns))
        return rows[:, None], columns[None, :]

    def expect(self, token: str) -> None:
        if not self._take(token):
            raise self._unexpected()

    def _advance(self) -> str:
        used, found = self.token, _TOKEN.match(self._code, self._end)
        assert found
        self.token, self.start, self._end = found[1], found.start(1), found.end()
        return used

    def _take(self, token: str) -> bool:
        if found := self.token == token:
            self._advance()
        return found

    def _unexpected(self) -> CodeError:
        return CodeError(f"unexpected {self.token[:40]!r}" if self.token else "it is cut short")

    @property
    def _is_after_space(self) -> bool:
        return self._code[self.start - 1 : self.start].isspace()

    @property
    def _begins_an_element(self) -> bool:
        """`[1 -2]` has two elements, and `[1 - 2]` one."""
        is_sign = self.token in ("+", "-") and not self._code[self._end : self._end + 1].isspace()
        return self._in_row and self._is_after_space and (is_sign or self.token == "(")

    def _has_two_subscripts(self) -> bool:
        depth = 0
        for offset in range(self.start, len(self._code)):
            mark = self._code[offset]
            depth += (mark in "([") - (mark in ")]")
            if depth < 0 or (depth == 0 and mark == ","):
                return depth == 0
        return False

    def _above(self, rank: int, first: Matrix | None = None) -> Matrix:
        """An operand with the operators that bind tighter than `rank`."""
        self._depth += 1
        if self._depth > DEEPEST_NESTING:
            raise CodeError("it is nested too deeply")
        left = self._operand(rank) if first is None else first
        while not self._begins_an_element:
            if self.token == "'" and rank < _POWER and not self._is_after_space:
                self._advance()
                left = left.T
            elif self.token == ":" and rank < _RANGE:
                self._advance()
                left = self._range(_scalar(left), _scalar(self._above(_RANGE)))
            elif self.token in _OPERATORS and _OPERATORS[self.token][0] > rank:
                symbol = self._advance()
                left = self._combined(symbol, left, self._above(_OPERATORS[symbol][0]))
            else:
                break
        self._depth -= 1
        return left

    def _operand(self, rank: int) -> Matrix:
        if self.token in ("+", "-", "~"):
            sign, operand = self._advance(), self._above(max(rank, _SIGN))
            self._workspace.spend(operand.size)
            return operand == 0 if sign == "~" else operand * float(f"{sign}1")
        if self.token == "(":
            return self._bracketed()
        if self._take("["):
            rows = [self.row()]
            while self._take(";"):
                rows.append(self.row())
            self.expect("]")
            if len(set(map(len, rows))) > 1:
                raise CodeError("its rows differ in length")
            return np.array(rows)
        if self.token[:1].isalpha():
            return self._named(self._advance())
        try:
            number = float(self.token.lower().replace("d", "e"))  # MATLAB allows 1d-3
        except ValueError:
            raise self._unexpected() from None
        self._advance()
        return np.array([[number]])

    def _bracketed(self) -> Matrix:
        self.expect("(")
        outer, self._in_row = self._in_row, False
        inner = self._above(0)
        self._in_row = outer
        self.expect(")")
        return inner

    def _named(self, name: str) -> Matrix:
        if name not in self._workspace.variables:
            if name == "end" and self._last_index is not None:
                return np.array([[float(self._last_index)]])
            if name in _CONSTANTS:
                return np.array([[_CONSTANTS[name]]])
            if name in _FUNCTIONS:
                argument = self._bracketed()
                self._workspace.spend(argument.size)
                return _FUNCTIONS[name](argument.astype(float))
        table = self._workspace.matrix(name)
        is_indexed = self.token == "(" and not self._begins_an_element
        return table[self.subscripts(table)] if is_indexed else table

    def _positions(self, count: int) -> Ints:
        if self._take(":"):
            self._workspace.spend(count)
            return np.arange(count)
        outer = self._in_row, self._last_index
        self._in_row, self._last_index = False, count
        chosen = self.value().ravel("F")
        self._in_row, self._last_index = outer
        self._workspace.spend(chosen.size)
        numbers = np.flatnonzero(chosen) + 1 if chosen.dtype == bool else chosen
        if not ((numbers >= 1) & (numbers <= count) & (numbers == numbers.round())).all():
            raise CodeError(f"a subscript is not a whole number from 1 to {count}")
        return numbers.astype(np.int64) - 1

    def _range(self, first: float, last: float) -> Matrix:
        if self.token == ":" or first % 1 or last % 1:
            raise CodeError("a range must be of whole numbers, in steps of one")
        count = max(last - first + 1, 0)
        self._workspace.spend(count)
        return first + np.arange(int(count))[None, :]

    def _combined(self, symbol: str, left: Matrix, right: Matrix) -> Matrix:
        scalars = left.size == 1, right.size == 1
        is_by_element = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(symbol, True)
        if not is_by_element:
            raise CodeError(f"matrix algebra is not read; .{symbol} works element by element")
        if not any(scalars) and left.shape != right.shape:
            raise CodeError(f"the two sides of {symbol} differ in size")
        self._workspace.spend(max(left.size, right.size))
        return _OPERATORS[symbol][1](left.astype(float), right.astype(float))


def _scalar(matrix: Matrix) -> float:
    if matrix.size != 1:
        raise CodeError("a single number is needed, not a table")
    return float(matrix.item())

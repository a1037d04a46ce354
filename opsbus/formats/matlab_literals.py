"""A MATLAB file's lines of code, and the tables that are written out in them."""

import re
from array import array
from collections.abc import Iterator

import numpy as np

from opsbus.arrays import Floats
from opsbus.formats.matlab_arithmetic import CodeError, Expression, Workspace
from opsbus.formats.matlab_value import Value
from opsbus.formats.text import located

# After a closing bracket, an apostrophe transposes.
STRING = r"""(?<![\]})])'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_CODE = re.compile(rf"""(?:{STRING}|[^%#.]|\.(?!\.\.))*+""")
_MARK = re.compile(rf"{STRING}|[;\[\]{{}}=]")
_WORD = re.compile(rf"{STRING}|[^\s,]+")
_CLOSERS = {"[": "]", "{": "}"}


class Source:
    """A place in a file's code."""

    def __init__(self, text: str) -> None:
        self._lines = _code_lines(text)
        self.line, self.code, self.offset = 0, "", 0

    def next_line(self) -> bool:
        if following := next(self._lines, None):
            (self.line, self.code), self.offset = following, 0
        return following is not None

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self.code, self.offset):
            self.offset = found.end()
        return found


def unquote(word: str) -> str:
    quote = word[0]
    return word[1:-1].replace(quote * 2, quote) if quote in "'\"" else word


def read_literal(source: Source, value: Value, workspace: Workspace) -> None:
    """Fill `value` from the bracket that `source` is at, and move past the one that closes it."""
    is_cell = source.code[source.offset] == "{"
    numbers = array("d")
    widths: list[int] = []
    for row in _rows(source, value):
        if not row.replace(",", " ").strip():
            continue
        value.row_lines.append(source.line)
        if is_cell or value.words or (not widths and row.lstrip().startswith(("'", '"'))):
            value.words.append([unquote(word) for word in _WORD.findall(row)])
            continue
        try:
            elements = list(map(float, row.replace(",", " ").split()))
        except ValueError:
            elements = _evaluated(row, value, workspace)
        numbers.extend(elements)
        widths.append(len(elements))
    if widths:
        _shape(value, np.array(numbers), widths)


def _rows(source: Source, value: Value) -> Iterator[str]:
    closer = _CLOSERS[source.code[source.offset]]
    table = f"the table that begins on line {value.line}"
    source.offset += 1
    while True:
        code, start = source.code, source.offset
        for mark in _MARK.finditer(code, start):
            if mark[0] in (";", closer):
                yield code[start : mark.start()]
                start = source.offset = mark.end()
                if mark[0] == closer:
                    return
            elif len(mark[0]) == 1:
                cause = f"unexpected {mark[0]!r} in {table}; is its {closer!r} missing?"
                raise located(value.path, source.line, cause)
        yield code[start:]
        if not source.next_line():
            raise located(value.path, source.line, f"the file ends inside {table}")


def _evaluated(row: str, value: Value, workspace: Workspace) -> list[float]:
    expression = Expression(workspace, row)
    try:
        return expression.row()
    except CodeError as error:
        words = [word for word in re.finditer(r"[^\s,]+", row) if word.start() <= expression.start]
        wrong = next((word[0] for word in words if not _is_number(word[0], workspace)), row.strip())
        raise value.error(f"{wrong[:40]!r} is not a number: {error}", -1) from None


def _is_number(word: str, workspace: Workspace) -> bool:
    try:
        return len(Expression(workspace, word).row()) == 1
    except CodeError:
        return False


def _shape(value: Value, numbers: Floats, widths: list[int]) -> None:
    counts = np.array(widths)
    widest = int(counts.max())
    usual = widest - int(np.bincount(counts)[::-1].argmax())  # in a tie, blame the shorter row
    if len(odd := np.flatnonzero(counts != usual)):
        cause = f"this {value.name} row has {counts[odd[0]]} values, not {usual}"
        value.uneven = value.error(cause, int(odd[0]))
        if widest * len(counts) > 100 * len(numbers):
            raise value.uneven
    value.numbers = np.full((len(counts), widest), np.nan)
    value.numbers[np.arange(widest) < counts[:, None]] = numbers


def _code_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines without their comments, and joined where they end in `...`."""
    held: list[str] = []
    comment_depth = 0
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() == "%{":
            comment_depth += 1
        elif comment_depth:
            comment_depth -= line.strip() == "%}"
        else:
            marked = "%" in line or "#" in line or "..." in line
            end = code.end() if marked and (code := _CODE.match(line)) else len(line)
            held.append(line[:end])
            if not line.startswith("...", end):
                yield number - len(held) + 1, " ".join(held)
                held = []
    if held:
        yield number - len(held) + 1, " ".join(held)

"""The part of MATLAB that a case file needs: constants assigned to the fields of one struct.

Anything else could change the data, so it is refused by line and never skipped.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from opsbus.formats.text import located

_STRING = r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_CODE = re.compile(rf"""(?:{_STRING}|[^%#.]|\.(?!\.\.))*+""")
_TOKEN = re.compile(rf"""{_STRING}|[;\[\]{{}}]|[^\s,;\[\]{{}}]+""")
_FUNCTION = re.compile(r"function\s+(?:\[\s*)?(\w+)\s*(?:\]\s*)?=\s*\w+\s*(?:\([^)]*\))?")
_ASSIGNMENT = re.compile(r"(\w+)\.([\w.]+)\s*=\s*")
_SCALAR = re.compile(rf"({_STRING}|[\w.+-]+)\s*(?:[;,]|$)")
_HARMLESS = re.compile(r"(?:end|endfunction|return|define_constants)?\s*(?:[;,]|$)")
_CLOSERS = {"[": "]", "{": "}"}


@dataclass
class Value:
    """A matrix or a cell array as rows of words. A scalar is one row of one word."""

    line: int
    rows: list[list[str]] = field(default_factory=list)
    row_lines: list[int] = field(default_factory=list)

    def add(self, row: list[str], line: int) -> None:
        if row:
            self.rows.append(row)
            self.row_lines.append(line)


def unquote(word: str) -> str:
    quote = word[0]
    return word[1:-1].replace(quote * 2, quote) if quote in "'\"" else word


def parse_struct(path: Path, text: str) -> dict[str, Value]:
    fields: dict[str, Value] = {}
    struct = "mpc"
    lines = _code_lines(text)
    for line, statements in lines:
        number, code = line, statements
        while code := code.strip():
            if match := _FUNCTION.match(code):
                struct, code = match[1], code[match.end() :]
            elif match := _HARMLESS.match(code):
                code = code[match.end() :]
            elif (match := _ASSIGNMENT.match(code)) and match[1] == struct:
                value = fields[match[2]] = Value(number)
                rest = code[match.end() :]
                if rest[:1] in _CLOSERS:
                    number, code = _read_brackets(path, value, rest, lines)
                elif scalar := _SCALAR.match(rest):
                    value.add([scalar[1]], number)
                    code = rest[scalar.end() :]
                else:
                    raise located(path, number, _refusal(code))
            else:
                raise located(path, number, _refusal(code))
    return fields


def _refusal(code: str) -> str:
    shown = repr(code[:60] + ("..." if len(code) > 60 else ""))
    if code.startswith("function"):
        return f"{shown} is not a MATPOWER version 2 case, which returns one struct"
    return (
        f"cannot read {shown}: only constants assigned to a MATPOWER case are read. "
        "If this is code that changes the data, run it in MATPOWER and use savecase"
    )


def _read_brackets(
    path: Path, value: Value, code: str, lines: Iterator[tuple[int, str]]
) -> tuple[int, str]:
    """Fill `value` up to its closing bracket. Returns that line's number and what is left of it."""
    closer, number, code = _CLOSERS[code[0]], value.line, code[1:]
    while True:
        row: list[str] = []
        if re.search(r"""['"\[\]{}=]""", code):
            for token in _TOKEN.finditer(code):
                if token[0] == closer:
                    value.add(row, number)
                    return number, code[token.end() :]
                if token[0] in "[]{}=":
                    cause = f"unexpected {token[0]!r} in the table that begins on line {value.line}"
                    raise located(path, number, f"{cause}; is its {closer!r} missing?")
                if token[0] == ";":
                    value.add(row, number)
                    row = []
                else:
                    row.append(token[0])
            value.add(row, number)
        else:  # plain numbers, as nearly every line is: ten times faster
            for part in code.replace(",", " ").split(";"):
                value.add(part.split(), number)
        if (following := next(lines, None)) is None:
            cause = f"the file ends inside the table that begins on line {value.line}"
            raise located(path, number, cause)
        number, code = following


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

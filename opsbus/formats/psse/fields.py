"""Splits a line of PSS/E's free format: fields apart by commas or blanks, up to a slash."""

import math
import re

from opsbus.errors import InputError

QUOTES = "'", '"'

_APART = r"(?=[\s,/]|$)"
_BEFORE_COMMA = r"\s*+(?:[,/]|$)"
_WORD = rf"""[^\s,/'"]++(?:'[^\s,/'"]++)*+{_APART}"""
# A quote in a name is seldom doubled. Each rule lets more of them in than the one before.
_QUOTED = (
    rf"""(?:(?:'[^']*+')++|"[^"]*+"){_APART}""",
    *(
        "|".join(rf"{quote}(?!\s*+,).*?{quote}{closing}" for quote in QUOTES)
        for closing in (_APART, rf"(?={_BEFORE_COMMA}|\s++[-+.\d])", f"(?={_BEFORE_COMMA})")
    ),
)
_RULES = [
    (re.compile(rf"({_WORD}|{quoted}|(?=,)|.+)\s*+,?\s*+"), re.compile(f"{_WORD}|{quoted}|"))
    for quoted in _QUOTED
]


def split_fields(line: str) -> tuple[list[str], str]:
    """The fields, and the rest of the line from its slash on.

    A blank field is empty. A quoted one keeps its quotes, since `'0'` is a name and `0` is not.
    """
    line = line.strip()
    for splitter, whole in _RULES:
        fields = splitter.findall(line)
        if fields and fields[-1].startswith("/"):
            return fields[:-1], fields[-1]
        if not fields or whole.fullmatch(fields[-1]):
            return fields, ""
    raise InputError("a quote is not closed, or no comma or blank follows it")


def is_quoted(field: str) -> bool:
    return field.startswith(QUOTES)


def unquoted(field: str) -> str:
    return field[1:-1].replace("''", "'").strip() if is_quoted(field) else field


def to_number(field: str) -> float:
    """The field's value, in Fortran's spelling too; NaN if it is not a finite number."""
    try:
        value = float(field)
    except ValueError:
        try:
            value = float(field.upper().replace("D", "E"))
        except ValueError:
            return math.nan
    return math.nan if "_" in field or math.isinf(value) else value

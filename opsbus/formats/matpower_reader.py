"""Reads a MATPOWER case from its .m file."""

import re
from pathlib import Path

from opsbus.formats.matlab import parse_struct
from opsbus.formats.matlab_value import Value
from opsbus.formats.matpower_case import network_of
from opsbus.formats.text import read_text
from opsbus.grid.network import Network

_SIGN_OF_A_CASE = re.compile(
    r"(?:^|;)[ \t]*+(?:function\b[\w \t,\[\]]++="
    r"|(?:\w++\.)?(?:baseMVA[ \t]*+=|(?:bus|gen|branch)[ \t]*+=[ \t]*+\[))",
    re.MULTILINE,
)
_PROMISE = re.compile(r"\b(?:ohms?|kW)\b.{0,80}converted.{0,80}below", re.IGNORECASE)


def is_matpower(text: str) -> bool:
    return bool(_SIGN_OF_A_CASE.search(text))


def read_matpower(path: Path, text: str | None = None) -> Network:
    text = read_text(path) if text is None else text
    fields = parse_struct(path, text)
    _check_converted(text, [fields[name] for name in ("bus", "branch") if name in fields])
    return network_of(path, fields, "MATPOWER")


def _check_converted(text: str, tables: list[Value]) -> None:
    """A file that has lost its closing conversions is valid code, with ohms in place of pu."""
    for table in tables:
        if not table.is_computed and _PROMISE.search(text.split("\n", table.line)[table.line - 1]):
            raise table.error(
                f"the comment says that mpc.{table.name} is converted below, but no code does so; "
                "restore the end of the file, or remove the comment if it is out of date"
            )

"""Reads a MATPOWER case from a .mat file: a struct of any name, or loose variables."""

from pathlib import Path

from opsbus.errors import InputError
from opsbus.formats.mat_variables import HEADER_BYTES, DamageError, Variable, read_variables
from opsbus.formats.matlab_value import Value
from opsbus.formats.matpower_case import BUS_NAMES, REQUIRED, network_of
from opsbus.formats.text import read_bytes
from opsbus.grid.network import Network

_LEVEL_5 = (b"\x00\x01IM", b"\x01\x00MI")
_HDF5 = (b"\x00\x02IM", b"\x02\x00MI")
_OCTAVE_TEXT = b"# Created by Octave"


def is_mat(head: bytes) -> bool:
    """True too for the kinds that `read_mat` refuses with advice."""
    return _version(head) in _LEVEL_5 + _HDF5 or head.startswith((b"MATLAB 5.0 MAT", _OCTAVE_TEXT))


def read_mat(path: Path) -> Network:
    raw = read_bytes(path)
    if _version(raw) in _HDF5 or raw.startswith(_OCTAVE_TEXT):
        kind = "Octave's text form" if raw.startswith(_OCTAVE_TEXT) else "version 7.3"
        raise InputError(
            f"{path}: a .mat file in {kind} is not read; "
            "save it again with save('case.mat', 'mpc', '-v7'), or with savecase"
        )
    if _version(raw) not in _LEVEL_5:
        raise InputError(f"{path}: this is not a .mat file, or its header is damaged")
    try:
        case = _case_in(path, read_variables(raw))
        values = [_value(path, name, variable) for name, variable in case.items() if name]
    except DamageError as error:
        raise InputError(f"{path}: cannot read this .mat file: {error}") from None
    return network_of(path, {value.name: value for value in values}, "MATPOWER .mat")


def _version(head: bytes) -> bytes:
    return head[HEADER_BYTES - 4 : HEADER_BYTES]


def _case_in(path: Path, variables: dict[str, Variable]) -> dict[str, Variable]:
    structs = {name: variable.fields() for name, variable in variables.items()}
    cases = {name: fields for name, fields in structs.items() if {"bus", "branch"} <= set(fields)}
    if "mpc" in cases:  # as MATPOWER chooses
        return cases["mpc"]
    if len(cases) + ({*REQUIRED} <= set(variables)) > 1:
        names = ", ".join(cases)[:200]
        raise InputError(f"{path}: it holds several cases ({names}); name the one to read mpc")
    if not cases and "bus" not in variables:
        names = ", ".join(variables)[:200] or "none"
        raise InputError(f"{path}: it holds no MATPOWER case; its variables: {names}")
    return next(iter(cases.values()), variables)


def _value(path: Path, name: str, variable: Variable) -> Value:
    if (numbers := variable.numbers()) is not None:
        return Value(path, name, numbers=numbers)
    if (words := variable.words()) is not None:
        return Value(path, name, words=words)
    if name in (*BUS_NAMES, "branch_name", "gentype", "genfuel"):
        name = f"{name} (not a cell array of text)"  # so that it is left out, with a notice
    return Value(path, name, words=[["?"]] if variable.size else [])

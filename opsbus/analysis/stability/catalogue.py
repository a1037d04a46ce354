"""The dynamic models by name, and the check of a file's records against them.

A model is a function in a file of `models/`, under one of the decorators here.
"""

import math
import pkgutil
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

from opsbus.errors import InputError
from opsbus.grid.dynamics import ModelRecord
from opsbus.grid.network import Network

Function = TypeVar("Function", bound=Callable[..., Any])

MOST_NAMED = 20  # machines, for each model


class Model(NamedTuple):
    role: str
    parameters: list[str]
    build: Callable[..., Any]


class Parameters:
    """A record's values, by the names in its model's diagram."""

    def __init__(self, record: ModelRecord) -> None:
        vars(self).update(zip(models()[record.name].parameters, record.values, strict=False))

    def __getattr__(self, name: str) -> float:
        raise AttributeError(name)


_models: dict[str, Model] = {}


def _role(role: str) -> Callable[[str, str], Callable[[Function], Function]]:
    def named(name: str, parameters: str) -> Callable[[Function], Function]:
        def register(build: Function) -> Function:
            _models[name] = Model(role, parameters.split(), build)
            return build

        return register

    return named


machine, exciter = _role("machine"), _role("exciter")
governor, stabiliser = _role("governor"), _role("stabiliser")


@cache
def models() -> dict[str, Model]:
    package = import_module("opsbus.analysis.stability.models")
    for module in pkgutil.iter_modules(package.__path__):
        import_module(f"{package.__name__}.{module.name}")
    return _models


def usable(
    network: Network, records: Iterable[ModelRecord], *, simplify: bool
) -> tuple[tuple[ModelRecord, ...], list[str]]:
    """The records that can be simulated, and notices. Any other is an error, unless `simplify`."""
    kept: dict[tuple[int, str], ModelRecord] = {}
    unsupported: dict[str, list[str]] = defaultdict(list)
    strays: list[ModelRecord] = []
    for record in records:
        if form := _unsupported_form(record):
            unit = network.describe(f"gen.{record.unit + 1}") if record.unit >= 0 else record.origin
            unsupported[form].append(unit)
            continue
        if record.unit < 0:
            strays.append(record)
            continue
        _check_values(record)
        role = models()[record.name].role
        if (first := kept.setdefault((record.unit, role), record)) is not record:
            raise InputError(f"{record.origin}: the unit already has its {role}, at {first.origin}")
    listed = [f"{form} at {some_of(units)}" for form, units in unsupported.items()]
    if listed and not simplify:
        raise InputError(
            "these dynamic models are not supported:\n  " + "\n  ".join(listed) + "\nWith "
            "--simplify they are left out: a unit without a machine model is netted as load, and "
            "one without an exciter or governor keeps its field voltage or mechanical power."
        )
    notices = [f"the model {text} is not supported, and is left out" for text in listed]
    if strays:
        count = f" ({len(strays):,} in all)" * (len(strays) > 1)
        notices.append(
            f"{strays[0].origin}: a model of a unit that the case lacks is skipped{count}"
        )
    if not any(role == "machine" for _, role in kept):
        raise InputError(f"no unit of {network.name} has a machine model that can be simulated")
    return tuple(kept.values()), notices


def left_out(records: Iterable[ModelRecord]) -> list[str]:
    """Caveats about the records that `usable` does not keep."""
    unsupported = 0
    strays = 0
    for record in records:
        if _unsupported_form(record):
            unsupported += 1
        elif record.unit < 0:
            strays += 1
    caveats = []
    if unsupported:
        were = "model was" if unsupported == 1 else "models were"
        caveats.append(f"{unsupported:,} unsupported {were} left out")
    if strays:
        match = "model matches" if strays == 1 else "models match"
        caveats.append(f"{strays:,} {match} no unit of the case")
    return caveats


def some_of(names: list[str]) -> str:
    more = len(names) - MOST_NAMED
    return ", ".join(names[:MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def _unsupported_form(record: ModelRecord) -> str:
    if record.name not in models():
        return record.name
    return "cross-compound IEEEG1" if record.name == "IEEEG1" and any(record.values[:1]) else ""


def _check_values(record: ModelRecord) -> None:
    names = models()[record.name].parameters
    if len(record.values) < len(names) or any(record.values[len(names) :]):
        raise InputError(
            f"{record.origin}: {record.name} takes {len(names)} values ({' '.join(names)}), "
            f"not {len(record.values)}"
        )
    for name, value in zip(names, record.values, strict=False):
        if not (math.isfinite(value) and abs(value) < 1e12):
            raise InputError(f"{record.origin}: {record.name}'s {name} is not a usable number")

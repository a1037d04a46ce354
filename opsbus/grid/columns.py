"""Tables of immutable column arrays, and their digest."""

import hashlib
from collections.abc import Container
from dataclasses import MISSING, field, fields, is_dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from opsbus.arrays import Ints


def optional(fill: float) -> Any:
    """A column that most formats lack. Left out, it holds `fill` in every row."""
    return field(default_factory=lambda: np.zeros(0, type(fill)), metadata={"fill": fill})


class Columns:
    """Base of the tables. It locks their arrays, because caches and workers share them."""

    def __post_init__(self) -> None:
        columns = vars(self)
        for name, fill in _fills(type(self)):  # type: ignore[arg-type]
            if not len(columns[name]):
                columns[name] = np.full(len(next(iter(columns.values()))), fill)
        for column in columns.values():
            if isinstance(column, np.ndarray):
                column.setflags(write=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle forgets the locks, and a kernel would be compiled again for unlocked arrays."""
        vars(self).update(state)
        self.__post_init__()

    def take(self, rows: Ints) -> Self:
        """A table of these rows' arrays. Its other columns stay whole."""
        columns = {name.name: getattr(self, name.name) for name in fields(self)}  # type: ignore[arg-type]
        arrays = {name: a[rows] for name, a in columns.items() if isinstance(a, np.ndarray)}
        return type(self)(**columns | arrays)


@cache
def _fills(table: Any) -> list[tuple[str, object]]:
    return [(one.name, one.metadata["fill"]) for one in fields(table) if "fill" in one.metadata]


def digest(*parts: object, without: Container[str] = ()) -> str:
    """A short hash of numbers and tables, `without` the optional columns of those names."""
    hashed = hashlib.sha256()
    for part in parts:
        for label, column in _in_use(part) if is_dataclass(part) else [("", part)]:
            if label in without:
                continue
            is_array = isinstance(column, np.ndarray)
            hashed.update(label.encode())
            hashed.update(
                np.asarray(column, "<f8").tobytes() if is_array else repr(column).encode()
            )
    return hashed.hexdigest()[:12]


def _in_use(table: Any) -> list[tuple[str, object]]:
    """An optional column counts only if it is used, so adding one changes no model's id."""
    columns: list[tuple[str, object]] = []
    for name in fields(table):
        column = getattr(table, name.name)
        if name.default is MISSING and name.default_factory is MISSING:
            columns.append(("", column))
        elif np.any(column != name.metadata.get("fill", name.default)):
            columns.append((name.name, column))
    return columns

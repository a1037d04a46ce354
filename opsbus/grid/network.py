"""The network as immutable columns, in per unit and radians.

Elements refer to buses by position, from 0. Users see a bus's `id`, and for a branch or a
generator its position plus one.
"""

import hashlib
import re
from dataclasses import dataclass, fields, is_dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from opsbus.arrays import Bools, Complexes, Floats, Ints
from opsbus.errors import InputError
from opsbus.grid.costs import Cost


class BusKind(IntEnum):
    LOAD = 1
    VOLTAGE_CONTROLLED = 2
    SLACK = 3
    ISOLATED = 4


class Columns:
    """Base of the tables. It locks their arrays, because caches and workers share them."""

    def __post_init__(self) -> None:
        for column in vars(self).values():
            if isinstance(column, np.ndarray):
                column.flags.writeable = False


@dataclass(frozen=True, eq=False)
class Buses(Columns):
    id: Ints
    kind: Ints
    shunt_g: Floats
    shunt_b: Floats
    vm_min: Floats
    vm_max: Floats
    base_kv: Floats
    area: Floats
    zone: Floats
    name: tuple[str, ...]  # empty when the file has no names

    def __len__(self) -> int:
        return len(self.id)

    @cached_property
    def _by_id(self) -> Ints:
        return np.argsort(self.id, kind="stable")

    def positions(self, ids: Ints) -> Ints:
        """Where the buses with these ids are; -1 for an id that no bus has."""
        rank = np.searchsorted(self.id, ids, sorter=self._by_id).clip(max=len(self) - 1)
        found = self._by_id[rank]
        return np.where(self.id[found] == ids, found, -1)


@dataclass(frozen=True, eq=False)
class Generators(Columns):
    bus: Ints
    p_min: Floats
    p_max: Floats
    q_min: Floats
    q_max: Floats
    ramp_10: Floats  # the most that a unit can move in ten minutes; 0 means no limit
    base_mva: Floats
    unused_columns: Floats  # MATPOWER's PC1 to APF, kept so that a written case loses nothing
    p_cost: tuple[Cost, ...]  # empty when the file has no costs
    q_cost: tuple[Cost, ...]

    def __len__(self) -> int:
        return len(self.bus)


@dataclass(frozen=True, eq=False)
class Branches(Columns):
    from_bus: Ints
    to_bus: Ints
    r: Floats
    x: Floats
    b: Floats
    shift: Floats
    is_transformer: Bools
    rate_a: Floats  # 0 means unrated
    rate_b: Floats
    rate_c: Floats
    angle_min: Floats  # infinite where there is no limit
    angle_max: Floats

    def __len__(self) -> int:
        return len(self.from_bus)


@dataclass(frozen=True, eq=False)
class OperatingPoint(Columns):
    """Everything that changes while the grid runs."""

    load_p: Floats
    load_q: Floats
    vm: Floats  # a solution, or else a starting guess
    va: Floats
    gen_p: Floats
    gen_q: Floats
    gen_vm: Floats  # voltage set-points
    gen_online: Bools
    branch_closed: Bools
    tap_ratio: Floats

    @property
    def voltage(self) -> Complexes:
        voltage: Complexes = self.vm * np.exp(1j * self.va)
        return voltage

    @property
    def switching(self) -> bytes:
        """Equal for points that have the same elements in service."""
        return self.branch_closed.tobytes() + self.gen_online.tobytes()


@dataclass(frozen=True, eq=False)
class Network:
    """A grid model, with the operating point that its file gave."""

    name: str
    base_mva: float
    buses: Buses
    generators: Generators
    branches: Branches
    point: OperatingPoint
    notices: tuple[str, ...] = ()  # what the reader ignored or approximated

    @cached_property
    def id(self) -> str:
        """A digest of the contents: the `model` of every message."""
        return digest(self.base_mva, self.buses, self.generators, self.branches, self.point)

    def at_buses(self, per_generator: Floats | Bools) -> Floats:
        """The sum at each bus of a quantity that each generator has."""
        return np.bincount(self.generators.bus, per_generator, len(self.buses)).astype(float)

    def element(self, name: str) -> tuple[str, int]:
        """The kind and position of `branch.7` or `gen.3`."""
        kind, _, number = name.partition(".")
        count = {"branch": len(self.branches), "gen": len(self.generators)}.get(kind)
        if count is None or not number.isdecimal() or len(number) > 18:
            raise InputError(f"{name!r} is not an element; write it like branch.7 or gen.3")
        if not 1 <= int(number) <= count:
            raise InputError(f"there is no {name}: the case has {kind}.1 to {kind}.{count}")
        return kind, int(number) - 1

    def branch_between(self, name: str) -> int:
        """The position of `4-6`, or of `4-6-2`: the second such circuit in the file."""
        if not (match := re.fullmatch(r"(\d{1,15})-(\d{1,15})(?:-(\d{1,6}))?", name)):
            raise InputError(f"{name!r} is not a branch; write it like 4-6, or 4-6-2")
        circuits = self._circuits.get(frozenset((int(match[1]), int(match[2]))), [])
        if len(circuits) > 1 and not match[3]:
            raise InputError(f"{len(circuits)} circuits join {name}; say which, as in {name}-1")
        if not 1 <= (circuit := int(match[3] or 1)) <= len(circuits):
            raise InputError(f"there is no branch {name}")
        return circuits[circuit - 1]

    @cached_property
    def _circuits(self) -> dict[frozenset[int], list[int]]:
        circuits: dict[frozenset[int], list[int]] = {}
        ends = self.buses.id[[self.branches.from_bus, self.branches.to_bus]]
        for position, pair in enumerate(ends.T.tolist()):
            circuits.setdefault(frozenset(pair), []).append(position)
        return circuits

    def bus_label(self, position: int) -> str:
        name = self.buses.name[position] if self.buses.name else ""
        return f"{self.buses.id[position]} {name}".strip()

    def describe(self, name: str) -> str:
        """An element's name with its place, for people. Other names come back as they are."""
        kind, _, number = name.partition(".")
        if kind == "bus" and number.isdecimal() and self.buses.name:
            position = self.buses.positions(np.array([int(number)]))[0]
            return f"{name} ({self.buses.name[position]})" if position >= 0 else name
        try:
            kind, position = self.element(name)
        except InputError:
            return name
        if kind == "gen":
            return f"{name} (bus {self.bus_label(self.generators.bus[position])})"
        ends = self.branches.from_bus[position], self.branches.to_bus[position]
        return f"{name} ({' to '.join(map(self.bus_label, ends))})"


def digest(*parts: object) -> str:
    """A short hash of numbers and tables."""
    hashed = hashlib.sha256()
    for part in parts:
        columns = [getattr(part, f.name) for f in fields(part)] if is_dataclass(part) else [part]
        for column in columns:
            is_array = isinstance(column, np.ndarray)
            hashed.update(
                np.asarray(column, "<f8").tobytes() if is_array else repr(column).encode()
            )
    return hashed.hexdigest()[:12]

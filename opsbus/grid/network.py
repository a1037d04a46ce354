"""The network as immutable columns, in per unit and radians.

Elements refer to buses by position, from 0. Users see a bus's `id`, and for a branch or a
generator its position plus one.
"""

import re
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from opsbus.arrays import Bools, Complexes, Floats, Ints
from opsbus.errors import InputError
from opsbus.grid.columns import Columns, digest, optional
from opsbus.grid.costs import Cost
from opsbus.grid.devices import SwitchedShunt, TapChanger

NEW_IN_FORMAT_3 = (
    "emergency_vm_min",
    "emergency_vm_max",
    "blocks_rise",
    "blocks_fall",
    "follows_weather",
    "step_up_r",
    "step_up_x",
    "step_up_ratio",
    "rating_is_current",
)


class BusKind(IntEnum):
    LOAD = 1
    VOLTAGE_CONTROLLED = 2
    SLACK = 3
    ISOLATED = 4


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
    # The parts of the file's load, at 1 pu, that draw constant current and constant admittance.
    current_p: Floats = optional(0.0)
    current_q: Floats = optional(0.0)
    admittance_p: Floats = optional(0.0)
    admittance_q: Floats = optional(0.0)
    link_p: Floats = optional(0.0)  # what DC links and FACTS devices inject
    link_q: Floats = optional(0.0)
    remote_bus: Ints = optional(-1)  # the bus whose voltage its units hold, if not their own
    q_share: Floats = optional(1.0)  # its weight among the buses that hold the same voltage
    is_star: Bools = optional(False)  # the middle of a three-winding transformer
    emergency_vm_min: Floats = optional(0.0)  # the band after an outage; 0 means the normal one
    emergency_vm_max: Floats = optional(0.0)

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
    name: tuple[str, ...] = ()  # tells the units on a bus apart; empty when the file has none
    source_r: Floats = optional(0.0)  # the machine's impedance, on its own base
    source_x: Floats = optional(0.0)
    is_held: Bools = optional(False)  # no dispatch may move its active output
    # Its governor does not answer a loss in this direction. A dispatch may still move it.
    blocks_rise: Bools = optional(False)
    blocks_fall: Bools = optional(False)
    follows_weather: Bools = optional(False)  # wind or sun: nothing can raise its output
    free_power_factor: Bools = optional(False)  # though it is a dispatchable load
    # A step-up transformer inside the unit's own record, on the machine's base.
    step_up_r: Floats = optional(0.0)
    step_up_x: Floats = optional(0.0)
    step_up_ratio: Floats = optional(1.0)

    def __len__(self) -> int:
        return len(self.bus)

    @cached_property
    def load_q_per_p(self) -> Floats:
        """For a dispatchable load that holds its power factor, as MATPOWER defines one; else 0."""
        q_limit = np.where(self.q_min == 0, self.q_max, np.where(self.q_max == 0, self.q_min, 0))
        is_load = (self.p_min < 0) & (self.p_max == 0) & np.isfinite(q_limit)
        holds = is_load & ~self.free_power_factor
        return np.divide(q_limit, self.p_min, out=np.zeros(len(self)), where=holds)

    def output_range(self, gen_p: Floats, caps: Floats | float = np.inf) -> tuple[Floats, Floats]:
        """Where a dispatch may put units that are at these outputs."""
        low, high = np.where(self.is_held, gen_p, [self.p_min, self.p_max])
        high = np.where(self.follows_weather, gen_p.clip(low, high), high)
        return low, np.minimum(high, np.maximum(caps, low))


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
    circuit: tuple[str, ...] = ()  # empty when the file has no circuit ids
    name: tuple[str, ...] = ()
    # Reactors and magnetising branches, which go out of service with the branch.
    from_g: Floats = optional(0.0)
    from_b: Floats = optional(0.0)
    to_g: Floats = optional(0.0)
    to_b: Floats = optional(0.0)
    rating_is_current: Bools = optional(False)  # its ratings are the MVA of a current at 1 pu

    def __len__(self) -> int:
        return len(self.from_bus)

    @cached_property
    def ends(self) -> Ints:
        return np.array([self.from_bus, self.to_bus])


@dataclass(frozen=True, eq=False)
class OperatingPoint(Columns):
    """Everything that changes while the grid runs."""

    load_p: Floats  # at 1 pu; see `loads`
    load_q: Floats
    vm: Floats  # a solution, or else a starting guess
    va: Floats
    gen_p: Floats
    gen_q: Floats
    gen_vm: Floats  # set-points, for the bus that each unit holds
    gen_online: Bools
    branch_closed: Bools
    tap_ratio: Floats
    # By switched shunt: the susceptance switched in since the file. Empty while none has moved.
    shunt_change: tuple[float, ...] = ()
    # Likewise as (bus, change), where a bus with no switched shunt is reported to have changed.
    other_shunt_change: tuple[tuple[int, float], ...] = ()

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
    tap_changers: tuple[TapChanger, ...] = ()
    switched_shunts: tuple[SwitchedShunt, ...] = ()
    area_names: tuple[tuple[int, str], ...] = ()
    frequency_hz: float = 60.0
    file_format: str = "MATPOWER"
    caveats: tuple[str, ...] = ()  # what the file lacks or hides that could change a verdict

    @cached_property
    def id(self) -> str:
        """A digest of the contents: the `model` of every message."""
        return self._digest(without=())

    @cached_property
    def known_ids(self) -> tuple[str, ...]:
        """Its id, and the one that programs and stores have from a release that read less."""
        return self.id, self._digest(without=NEW_IN_FORMAT_3)

    def _digest(self, without: tuple[str, ...]) -> str:
        tables = self.buses, self.generators, self.branches, self.point
        devices = *self.tap_changers, *self.switched_shunts
        return digest(self.base_mva, *tables, *devices, without=without)

    @cached_property
    def has_varying_loads(self) -> bool:
        buses = self.buses
        parts = buses.current_p, buses.current_q, buses.admittance_p, buses.admittance_q
        return bool(np.any(parts))

    def shunts(self, point: OperatingPoint) -> Complexes:
        """The admittance from each bus to earth."""
        shunts: Complexes = self.buses.shunt_g + 1j * self.buses.shunt_b
        for shunt, change in zip(self.switched_shunts, point.shunt_change, strict=False):
            shunts[shunt.bus] += 1j * change
        for bus, change in point.other_shunt_change:
            shunts[bus] += 1j * change
        return shunts

    def with_shunts(self, point: OperatingPoint, susceptance: Floats) -> OperatingPoint:
        """The point at which the buses have these susceptances; NaN leaves one as it is."""
        present = self.shunts(point).imag
        buses = np.flatnonzero(abs(susceptance - present) > 1e-12)
        if not len(buses):
            return point
        switched_at = {shunt.bus: k for k, shunt in enumerate(self.switched_shunts)}
        switched = list(point.shunt_change or [0.0] * len(self.switched_shunts))
        others = dict(point.other_shunt_change)
        for bus in buses.tolist():
            change = float(susceptance[bus] - present[bus])
            if bus in switched_at:
                switched[switched_at[bus]] += change
            else:
                others[bus] = others.get(bus, 0.0) + change
        changed = tuple(sorted(pair for pair in others.items() if abs(pair[1]) > 1e-12))
        return replace(point, shunt_change=tuple(switched), other_shunt_change=changed)

    def with_fixed_shunts(self) -> "Network":
        """The switched shunts stay where the point has them."""
        buses = replace(self.buses, shunt_b=self.shunts(self.point).imag.copy())
        point = replace(self.point, shunt_change=(), other_shunt_change=())
        return replace(self, buses=buses, point=point, switched_shunts=())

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
        """The position of `4-6`, or of `4-6-2`: circuit 2 between those buses.

        Where the file has no circuit ids, that is the second such branch in it.
        """
        if not (match := re.fullmatch(r"(\d{1,15})-(\d{1,15})(?:-(\S{1,6}))?", name)):
            raise InputError(f"{name!r} is not a branch; write it like 4-6, or 4-6-2")
        between = self._circuits.get(frozenset((int(match[1]), int(match[2]))), [])
        ids = self.branches.circuit
        circuits = [ids[k] if ids else str(place) for place, k in enumerate(between, 1)]
        if len(between) > 1 and not match[3]:
            example = f"{name}-{circuits[0]}"
            raise InputError(f"{len(between)} circuits join {name}; say which, as in {example}")
        found = [
            branch
            for branch, circuit in zip(between, circuits, strict=True)
            if not match[3] or same_id(circuit, match[3])
        ]
        if len(found) > 1:
            raise InputError(f"two branches are called {name}; write branch.{found[0] + 1} or so")
        if not found:
            known = f" (the circuits there: {', '.join(circuits)})" if circuits else ""
            raise InputError(f"there is no branch {name}{known or self._windings_hint(match)}")
        return found[0]

    def _windings_hint(self, ends: re.Match[str]) -> str:
        branches, ids = self.branches, self.buses.id
        windings = self.buses.is_star[branches.to_bus]
        stars = [
            branches.to_bus[windings & (ids[branches.from_bus] == int(ends[k]))] for k in (1, 2)
        ]
        found = np.flatnonzero(np.isin(branches.to_bus, np.intersect1d(*stars)))
        names = ", ".join(f"branch.{k + 1}" for k in found)
        return (
            f"; a three-winding transformer joins them, with the windings {names}" if names else ""
        )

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
            label = self.buses.name[position] if position >= 0 else ""
            return f"{name} ({label})" if label else name
        try:
            kind, position = self.element(name)
        except InputError:
            return name
        units, branches = self.generators, self.branches
        if kind == "gen":
            unit = f", unit {units.name[position]}" if units.name and units.name[position] else ""
            return f"{name} (bus {self.bus_label(units.bus[position])}{unit})"
        ends = branches.from_bus[position], branches.to_bus[position]
        circuit = f", circuit {branches.circuit[position]}" if branches.circuit else ""
        return f"{name} ({' to '.join(map(self.bus_label, ends))}{circuit})"


def same_id(first: str, second: str) -> bool:
    """Whether two circuit or machine ids match. Spreadsheets turn `01` into `1`."""
    return first.strip().upper().lstrip("0") == second.strip().upper().lstrip("0")

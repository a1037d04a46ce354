"""Gathers a case record by record, for the formats that are not laid out as tables.

Records hold per unit and radians, name buses by their ids, and keep their line for errors.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from opsbus.errors import InputError
from opsbus.formats import caveats
from opsbus.formats.matpower_columns import GEN_UNUSED
from opsbus.formats.text import located
from opsbus.grid.admittance import LEAST_IMPEDANCE
from opsbus.grid.devices import SwitchedShunt, TapChanger
from opsbus.grid.network import Branches, Buses, BusKind, Generators, Network, OperatingPoint

LARGEST = 1e12  # of any value: far past any grid, and far short of overflow
STAR_BAND = 0.5, 1.5  # no equipment sees a star point's voltage


@dataclass(slots=True)
class Bus:
    line: int
    id: int
    kind: int = BusKind.LOAD
    name: str = ""
    base_kv: float = 0.0
    area: float = 1
    zone: float = 1
    vm: float = 1.0
    va: float = 0.0
    vm_min: float = caveats.USUAL_BAND[0]
    vm_max: float = caveats.USUAL_BAND[1]
    shunt: complex = 0j  # an admittance: a capacitor's imaginary part is positive
    # Power drawn at 1 pu, by how it varies with the voltage. The whole load is their sum.
    constant_power: complex = 0j
    constant_current: complex = 0j
    constant_admittance: complex = 0j
    link: complex = 0j  # the power that DC links and FACTS devices inject
    remote_bus: int | None = None  # the bus whose voltage its units hold
    q_share: float = 1.0
    is_star: bool = False
    emergency_vm_min: float = 0.0  # 0 means the normal limit
    emergency_vm_max: float = 0.0
    band_is_assumed: bool = False  # the file lacks one or both of its limits

    def set_emergency_band(self, low: float, high: float) -> None:
        """A limit that repeats the normal one is left at 0, so that it follows a supplement's."""
        self.emergency_vm_min = 0.0 if low == self.vm_min else low
        self.emergency_vm_max = 0.0 if high == self.vm_max else high


@dataclass(slots=True)
class Unit:
    line: int
    bus: int
    name: str = ""
    p: float = 0.0
    q: float = 0.0
    vm: float = 1.0  # the set-point, for its bus's `remote_bus` if there is one
    p_min: float = 0.0
    p_max: float = math.inf
    q_min: float = -math.inf
    q_max: float = math.inf
    base_mva: float = 100.0
    source: complex = 0j  # the machine's impedance, on its own base
    online: bool = True
    blocks_rise: bool = False
    blocks_fall: bool = False
    follows_weather: bool = False
    step_up: complex = 0j  # the impedance of a transformer in its record, on its own base
    step_up_ratio: float = 1.0


@dataclass(slots=True)
class Tap:
    """A tap changer that keeps a voltage in a band. Ratios are those of its branch."""

    watched_bus: int
    vm_low: float
    vm_high: float
    least: float
    most: float
    step: float = 0.0  # 0 if it is continuous


@dataclass(slots=True)
class Branch:
    """See `admittance` for the model."""

    line: int
    from_bus: int
    to_bus: int
    impedance: complex
    circuit: str = "1"
    name: str = ""
    charging: float = 0.0
    from_shunt: complex = 0j  # admittances at the buses, outside the ratio
    to_shunt: complex = 0j
    is_transformer: bool = False
    ratio: float = 1.0
    shift: float = 0.0
    rate_a: float = 0.0
    rate_b: float = 0.0
    rate_c: float = 0.0
    closed: bool = True
    tap: Tap | None = None
    rating_is_current: bool = False


@dataclass(slots=True)
class Bank:
    """A shunt that switches to keep a voltage in a band. The reader adds `initial` to its bus."""

    line: int
    bus: int
    watched_bus: int
    vm_low: float
    vm_high: float
    initial: float
    settings: Sequence[float]  # the susceptances that it can take
    is_continuous: bool = False  # and anything between them


class CaseBuilder:
    def __init__(self, path: Path, file_format: str, base_mva: float = 100.0) -> None:
        self.path, self.file_format, self.base_mva = path, file_format, base_mva
        self.frequency_hz = 60.0
        self.buses: dict[int, Bus] = {}
        self.units: list[Unit] = []
        self.branches: list[Branch] = []
        self.banks: list[Bank] = []
        self.area_names: dict[int, str] = {}
        self.assumed_band = caveats.USUAL_BAND
        self.unread: list[str] = []  # the parts of the file that are skipped, and could matter
        self._notes: dict[str, list[int]] = {}
        self._caveats: Counter[caveats.Caveat | str] = Counter()

    def error(self, line: int, cause: object) -> InputError:
        return located(self.path, line, cause)

    def note(self, line: int, text: str) -> None:
        """Tell the user what was ignored or approximated. Equal texts are counted, as one."""
        self._notes.setdefault(text, [line, 0])[1] += 1

    def caveat(self, caveat: caveats.Caveat | str, count: int = 1) -> None:
        """Have this said beside every verdict, because it could change one."""
        self._caveats[caveat] += count

    def add_bus(self, bus: Bus) -> Bus:
        if not 0 <= bus.id <= 2**53:
            raise self.error(bus.line, f"{bus.id} is not a bus number")
        if (first := self.buses.setdefault(bus.id, bus)) is not bus:
            raise self.error(bus.line, f"bus {bus.id} is already defined on line {first.line}")
        return bus

    def bus(self, line: int, number: int) -> Bus:
        if number not in self.buses:
            raise self.error(line, f"there is no bus {number} in the bus data")
        return self.buses[number]

    def network(self) -> Network:
        if not self.buses:
            raise InputError(f"{self.path}: the file has no buses")
        if not 1 / LARGEST < self.base_mva < LARGEST:
            raise InputError(f"{self.path}: the MVA base must be a positive number")
        self._check()
        place = {number: position for position, number in enumerate(self.buses)}
        bus = _Gatherer(self, list(self.buses.values()), place)
        unit, branch = _Gatherer(self, self.units, place), _Gatherer(self, self.branches, place)
        parts = "constant_power", "constant_current", "constant_admittance"
        load = np.sum([bus(part, complex) for part in parts], axis=0)
        point = OperatingPoint(
            *_parts(load),
            vm=bus("vm"),
            va=bus("va"),
            gen_p=unit("p"),
            gen_q=unit("q"),
            gen_vm=unit("vm"),
            gen_online=unit("online", bool),
            branch_closed=branch("closed", bool),
            tap_ratio=branch("ratio"),
        )
        tables = _buses(bus), _generators(unit), _branches(branch)
        taps, shunts = self._tap_changers(place), self._switched_shunts(place)
        notices = tuple(
            str(self.error(line, text + (f" ({count:,} in all)" if count > 1 else "")))
            for text, (line, count) in sorted(self._notes.items(), key=lambda note: note[1][0])
        )
        about = tuple(self.area_names.items()), self.frequency_hz, self.file_format
        contents = *tables, point, notices, taps, shunts, *about
        return Network(self.path.stem, self.base_mva, *contents, caveats=self._all_caveats())

    def _all_caveats(self) -> tuple[str, ...]:
        found = []
        connected = (bus for bus in self.buses.values() if bus.kind != BusKind.ISOLATED)
        without_band = sum(bus.band_is_assumed for bus in connected)
        if without_band:
            found.append(caveats.assumed_band(*self.assumed_band).caveat.of(without_band))
        found += caveats.unread(self.unread)
        for caveat, count in self._caveats.items():
            found.append(caveat if isinstance(caveat, str) else caveat.of(count))
        return tuple(found)

    def _check(self) -> None:
        for bus in self.buses.values():
            if bus.vm_min > bus.vm_max:
                raise self.error(bus.line, f"bus {bus.id}'s lowest voltage is above its highest")
            if bus.q_share <= 0:
                raise self.error(bus.line, f"bus {bus.id}'s reactive share is not positive")
        for unit in (unit for unit in self.units if unit.online):
            if unit.vm <= 0:
                raise self.error(unit.line, "the unit's voltage set-point is not positive")
            if unit.p_min > unit.p_max or unit.q_min > unit.q_max:
                power = "active" if unit.p_min > unit.p_max else "reactive"
                raise self.error(unit.line, f"the unit's least {power} output is above its most")
        for branch in self.branches:
            if branch.from_bus == branch.to_bus:
                raise self.error(branch.line, f"the branch joins bus {branch.to_bus} to itself")
            if not branch.ratio > 1e-6:
                raise self.error(branch.line, "the transformer's ratio is not positive")
            if min(branch.rate_a, branch.rate_b, branch.rate_c) < 0:
                raise self.error(branch.line, "the branch's rating is negative")
            if math.hypot(branch.impedance.real, branch.impedance.imag) < LEAST_IMPEDANCE:
                floor = f"a branch without impedance is given x = {LEAST_IMPEDANCE:g} pu"
                self.note(branch.line, floor)

    def _tap_changers(self, place: dict[int, int]) -> tuple[TapChanger, ...]:
        found = []
        for position, branch in enumerate(self.branches):
            if not (tap := branch.tap):
                continue
            watched = place[self.bus(branch.line, tap.watched_bus).id]
            band, ratios = (tap.vm_low, tap.vm_high), (tap.least, tap.most)
            if _is_band(*band) and 0 < tap.least < tap.most < LARGEST and 0 <= tap.step < LARGEST:
                found.append(TapChanger(position, watched, *band, *ratios, tap.step))
            else:
                self.note(branch.line, "a tap changer without a usable range or band is fixed")
        return tuple(found)

    def _switched_shunts(self, place: dict[int, int]) -> tuple[SwitchedShunt, ...]:
        found = []
        for bank in self.banks:
            buses = [place[self.bus(bank.line, at).id] for at in (bank.bus, bank.watched_bus)]
            settings = tuple(sorted({round(value, 12) + 0.0 for value in bank.settings}))
            band, usable = (bank.vm_low, bank.vm_high), all(abs(b) < LARGEST for b in settings)
            if _is_band(*band) and len(settings) > 1 and usable:
                span, steps = (settings[0], settings[-1]), () if bank.is_continuous else settings
                found.append(SwitchedShunt(buses[0], buses[1], *band, *span, bank.initial, steps))
            else:
                self.note(bank.line, "a switched shunt without usable steps or band is fixed")
        return tuple(found)


def _is_band(low: float, high: float) -> bool:
    return 0 <= low <= high < LARGEST and high > 0


@dataclass
class _Gatherer:
    """Turns one field of some records into a column."""

    builder: CaseBuilder
    records: Sequence[Bus | Unit | Branch]
    place: dict[int, int]

    def __call__(self, name: str, kind: type = float) -> Any:
        column: Any = np.array(list(map(attrgetter(name), self.records)), kind)
        if kind in (float, complex):
            open_end = {"_min": -np.inf, "_max": np.inf}.get(name[-4:], 0)
            wrong = ~((abs(column) < LARGEST) | ((column == open_end) & (name[:2] != "vm")))
            if wrong.any():
                line = self.records[wrong.argmax()].line
                raise self.builder.error(line, f"a value ({name}) is too large, or not a number")
        return column

    def texts(self, name: str) -> tuple[str, ...]:
        texts = tuple(map(attrgetter(name), self.records))
        return texts if any(texts) else ()

    def buses(self, name: str) -> Any:
        named = ((record.line, getattr(record, name)) for record in self.records)
        found = [-1 if n is None else self.place[self.builder.bus(at, n).id] for at, n in named]
        return np.array(found, np.int64)


def _parts(values: Any) -> tuple[Any, Any]:
    return values.real.copy(), values.imag.copy()


def _buses(bus: _Gatherer) -> Buses:
    remote, is_star = bus.buses("remote_bus"), bus("is_star", bool)
    return Buses(
        bus("id", np.int64),
        bus("kind", np.int64),
        *_parts(bus("shunt", complex)),
        np.where(is_star, STAR_BAND[0], bus("vm_min")),
        np.where(is_star, STAR_BAND[1], bus("vm_max")),
        bus("base_kv"),
        bus("area"),
        bus("zone"),
        bus.texts("name"),
        *_parts(bus("constant_current", complex)),
        *_parts(bus("constant_admittance", complex)),
        *_parts(bus("link", complex)),
        remote_bus=np.where(remote == np.arange(len(remote)), -1, remote),
        q_share=bus("q_share"),
        is_star=is_star,
        emergency_vm_min=bus("emergency_vm_min"),
        emergency_vm_max=bus("emergency_vm_max"),
    )


def _generators(unit: _Gatherer) -> Generators:
    count, (source_r, source_x) = len(unit.records), _parts(unit("source", complex))
    step_up_r, step_up_x = _parts(unit("step_up", complex))
    return Generators(
        bus=unit.buses("bus"),
        **{name: unit(name) for name in ("p_min", "p_max", "q_min", "q_max", "base_mva")},
        ramp_10=np.zeros(count),
        unused_columns=np.zeros((count, len(GEN_UNUSED))),
        p_cost=(),
        q_cost=(),
        name=unit.texts("name"),
        source_r=source_r,
        source_x=source_x,
        blocks_rise=unit("blocks_rise", bool),
        blocks_fall=unit("blocks_fall", bool),
        follows_weather=unit("follows_weather", bool),
        step_up_r=step_up_r,
        step_up_x=step_up_x,
        step_up_ratio=unit("step_up_ratio"),
    )


def _branches(branch: _Gatherer) -> Branches:
    count, (r, x) = len(branch.records), _parts(branch("impedance", complex))
    (from_g, from_b), (to_g, to_b) = (
        _parts(branch(end, complex)) for end in ("from_shunt", "to_shunt")
    )
    return Branches(
        from_bus=branch.buses("from_bus"),
        to_bus=branch.buses("to_bus"),
        r=r,
        x=x,
        b=branch("charging"),
        is_transformer=branch("is_transformer", bool),
        **{name: branch(name) for name in ("shift", "rate_a", "rate_b", "rate_c")},
        angle_min=np.full(count, -np.inf),
        angle_max=np.full(count, np.inf),
        circuit=branch.texts("circuit"),
        name=branch.texts("name"),
        from_g=from_g,
        from_b=from_b,
        to_g=to_g,
        to_b=to_b,
        rating_is_current=branch("rating_is_current", bool),
    )

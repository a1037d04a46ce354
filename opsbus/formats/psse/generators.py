"""Machines, and the voltages that their plants hold."""

import math
from collections import defaultdict
from enum import IntEnum
from typing import NamedTuple

from opsbus.formats.builder import Bus, Unit
from opsbus.formats.psse import layouts
from opsbus.formats.psse.reading import Reading
from opsbus.formats.psse.records import Record
from opsbus.grid.network import BusKind


class _Mode(IntEnum):
    """WMOD."""

    CONVENTIONAL = 0
    RENEWABLE = 1
    RENEWABLE_WITHIN_POWER_FACTOR = 2
    RENEWABLE_AT_POWER_FACTOR = 3
    INFEED = 4


class _BaseLoad(IntEnum):
    """BASLOD."""

    FREE = 0
    DOWN_ONLY = 1
    FIXED = 2
    UP_ONLY = 3


class _Machine(NamedTuple):
    unit: Unit
    held_bus: int
    share_pct: float
    regulates: bool


class Plants:
    """PSS/E keeps one set-point, held bus and share for all the machines on a bus."""

    def __init__(self) -> None:
        self._machines: dict[int, list[_Machine]] = defaultdict(list)

    def read(self, reading: Reading, record: Record) -> None:
        reading.lay_out(record, layouts.generator(record, reading.version))
        bus, base = reading.bus(record), reading.case.base_mva
        unit = Unit(
            record.line,
            bus.id,
            record.text("ID", "1"),
            record.real("PG", 0.0) / base,
            record.real("QG", 0.0) / base,
            record.real("VS", 1.0),
            *_limits(reading, record, "PB", "PT"),
            *_limits(reading, record, "QB", "QT"),
            record.positive("MBASE") if record.real("MBASE", 0.0) else base,
            complex(record.real("ZR", 0.0), record.real("ZX", 1.0)),
            record.is_on(),
        )
        mode = _Mode(record.code("WMOD", 0, range(len(_Mode))))
        if mode == _Mode.INFEED and bus.kind == BusKind.SLACK:
            mode = _Mode.CONVENTIONAL  # it stands for the grid beyond, which does respond
        _set_reactive_range(unit, record, mode)
        _set_response(unit, record, mode)
        _set_step_up(unit, record)
        regulates = mode not in (_Mode.RENEWABLE_AT_POWER_FACTOR, _Mode.INFEED)
        held_bus, share_pct = _held_bus(reading, record, bus), record.real("RMPCT", 100.0)
        self._machines[bus.id].append(_Machine(unit, held_bus, share_pct, regulates))
        reading.identify(record, "M", [bus], unit.name, unit.online)
        reading.case.units.append(unit)

    def set_controls(self, reading: Reading) -> None:
        case, groups = reading.case, defaultdict(list)
        for number, machines in self._machines.items():
            bus, running = case.buses[number], [m for m in machines if m.unit.online]
            regulating = [machine for machine in running if machine.regulates]
            if bus.kind == BusKind.VOLTAGE_CONTROLLED and running and not regulating:
                bus.kind = BusKind.LOAD
            plant = (regulating or running or machines)[-1]
            if any((m.unit.vm, m.held_bus) != (plant.unit.vm, plant.held_bus) for m in regulating):
                case.note(plant.unit.line, "machines on a bus differ in VS or IREG; the last rules")
            for machine in machines:
                machine.unit.vm = plant.unit.vm
            if bus.kind != BusKind.VOLTAGE_CONTROLLED:
                continue
            bus.remote_bus = plant.held_bus
            if plant.share_pct >= 1e-6:
                bus.q_share = plant.share_pct / 100
            elif plant.held_bus != number:
                case.note(plant.unit.line, "a plant's RMPCT is not positive, and is taken as 100")
            if units := [m.unit for m in regulating if m.unit.q_min < m.unit.q_max]:
                groups[plant.held_bus].append((bus.q_share, units))
        for group in groups.values():
            if len(group) > 1:
                _share_reactive(group)


def reactive_at_power_factor(p: float, record: Record, name: str) -> float:
    """It has the sign of the active power if the power factor is positive."""
    factor = record.real(name, 1.0)
    if not 1e-6 < abs(factor) <= 1:
        raise record.error(f"{name} is not a power factor: {factor:g}")
    return p * math.sqrt(1 - factor**2) / factor


def _set_reactive_range(unit: Unit, record: Record, mode: _Mode) -> None:
    if mode in (_Mode.CONVENTIONAL, _Mode.RENEWABLE):
        return
    if mode == _Mode.INFEED and abs(record.real("WPF", 1.0)) in (0, 1):
        q = min(max(unit.q, unit.q_min), unit.q_max)  # it states no power factor
    else:
        q = reactive_at_power_factor(unit.p, record, "WPF")
    if mode == _Mode.RENEWABLE_WITHIN_POWER_FACTOR:
        unit.q_min = -abs(q)
        unit.q_max = abs(q)
    else:
        unit.q = unit.q_min = unit.q_max = q


def _set_response(unit: Unit, record: Record, mode: _Mode) -> None:
    """Which way the machine moves when the grid loses generation or load."""
    base_load = record.code("BASLOD", 0, range(len(_BaseLoad)))
    if mode == _Mode.INFEED:
        base_load = _BaseLoad.FIXED
    unit.blocks_rise = base_load in (_BaseLoad.DOWN_ONLY, _BaseLoad.FIXED)
    unit.blocks_fall = base_load in (_BaseLoad.UP_ONLY, _BaseLoad.FIXED)
    unit.follows_weather = mode not in (_Mode.CONVENTIONAL, _Mode.INFEED)


def _set_step_up(unit: Unit, record: Record) -> None:
    """GTAP counts only beside an impedance. Some programs write 0 for a ratio of 1."""
    unit.step_up = record.pair("RT", "XT")
    if unit.step_up and record.real("GTAP", 0.0):
        unit.step_up_ratio = record.positive("GTAP")


def _limits(reading: Reading, record: Record, least: str, most: str) -> tuple[float, float]:
    low, high = record.limit(least, -9999.0), record.limit(most, 9999.0)
    if low > high:
        reading.note(record, f"a machine's {least} is above its {most}, so they are exchanged")
    return min(low, high) / reading.case.base_mva, max(low, high) / reading.case.base_mva


def _held_bus(reading: Reading, record: Record, own: Bus) -> int:
    remote = reading.watched_bus(record, "IREG")
    can_be_held = remote and remote.kind in (BusKind.LOAD, BusKind.VOLTAGE_CONTROLLED)
    return remote.id if remote and can_be_held and own.kind != BusKind.SLACK else own.id


def _share_reactive(group: list[tuple[float, list[Unit]]]) -> None:
    """The solver shares only changes by RMPCT, so the plants must start in that proportion."""
    total = sum(unit.q for _, units in group for unit in units)
    shares = sum(share for share, _ in group)
    for share, units in group:
        change = total * share / shares - sum(unit.q for unit in units)
        for unit in units:
            unit.q += change / len(units)

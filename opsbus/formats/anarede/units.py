"""Generators and static var compensators, and the voltages that they hold."""

import math
from collections import defaultdict

import numpy as np

from opsbus.formats import caveats
from opsbus.formats.anarede.records import Record, real_number
from opsbus.formats.anarede.tables import Tables
from opsbus.formats.builder import Bus, Unit
from opsbus.grid.network import BusKind

LEAST_SHARE = 1e-4  # stands in for a participation of 0, which could leave a voltage unheld
HIGHEST_VM = 1.2

_REGULATING = BusKind.VOLTAGE_CONTROLLED, BusKind.SLACK


def add_units(tables: Tables, records: list[Record]) -> None:
    case = tables.case
    limits = {bus.id: record for bus, record in tables.at_buses("DGER")}
    groups = [(bus, _group(tables, bus, record)) for bus, record in tables.at_buses("DGEI", "Gr")]
    groups_at: defaultdict[int, list[Unit]] = defaultdict(list)
    for bus, unit in groups:
        groups_at[bus.id].append(unit)
    for record in records:
        bus, regulates = case.buses[record.whole("No")], record.text("T") in ("1", "2")
        plant = groups_at.get(bus.id, [])
        generates = regulates or record.real("Pg") or record.real("Qg")
        if generates and not _restates(tables, record, plant):
            case.units.append(_unit(tables, bus, record))
            plant = [case.units[-1], *plant]
        if plant:
            _set_active_limits(bus, plant, limits.get(bus.id), case.base_mva)
        if regulates and record.whole("Bc"):
            _aim_plant(tables, bus, record, limits.get(bus.id))
    case.units += [unit for _, unit in groups]
    _check_participation(tables, limits)
    if tables.deck.asks_for("QLIM"):
        _release_saturated(tables)
    _add_compensators(tables)
    for unit in case.units:
        unit.vm = _held_bus(tables, case.buses[unit.bus]).vm
        unit.base_mva = case.base_mva


def _check_participation(tables: Tables, limits: dict[int, Record]) -> None:
    p_max: defaultdict[int, float] = defaultdict(float)
    for unit in tables.case.units:
        p_max[unit.bus] += unit.p_max if unit.online else 0.0
    factors = np.array([limits[bus].real("Fp") if bus in limits else 0.0 for bus in p_max])
    if not caveats.are_in_proportion(factors, np.array(list(p_max.values()))):
        tables.case.caveat(caveats.PARTICIPATION)


def _limit(value: float) -> float:
    """A field full of nines means that there is no limit."""
    return math.copysign(math.inf, value) if abs(value) in (9999, 99999, 999999) else value


def _unit(tables: Tables, bus: Bus, record: Record, count: int = 1) -> Unit:
    scale = count / tables.case.base_mva
    unit = Unit(record.line, bus.id, p=record.real("Pg") * scale, q=record.real("Qg") * scale)
    unit.online = bus.kind != BusKind.ISOLATED
    if bus.kind == BusKind.LOAD:
        unit.q_min = unit.q_max = unit.q
    elif "Qn" in record or "Qm" in record:
        unit.q_min, unit.q_max = (_limit(record.real(name)) * scale for name in ("Qn", "Qm"))
    elif bus.kind == BusKind.VOLTAGE_CONTROLLED and tables.deck.asks_for("QLIM"):
        unit.q_min = unit.q_max = 0.0
    return unit


def _group(tables: Tables, bus: Bus, record: Record) -> Unit:
    running = record.whole("UOp", record.whole("U", 1))
    unit = _unit(tables, bus, record, max(running, 1))
    unit.name = str(record.whole("Gr", 1))
    unit.online &= record.is_on and running > 0
    cause = "a DGEI group is one unit, with its values times UOp and no step-up transformer"
    tables.case.note(record.line, cause)
    if unit.online and real_number(record.text("Xtrf")):
        tables.case.caveat(caveats.STEP_UPS)
    return unit


def _restates(tables: Tables, record: Record, groups: list[Unit]) -> bool:
    """Whether a bus's own generation is nothing, or only the sum of its DGEI groups."""
    if not groups:
        return False
    total = sum(unit.p for unit in groups if unit.online) * tables.case.base_mva
    if not record.real("Pg") or math.isclose(record.real("Pg"), total, rel_tol=2e-3):
        return True
    tables.case.note(record.line, "DBAR's generation is not the sum of DGEI's, so both are counted")
    return False


def _set_active_limits(bus: Bus, plant: list[Unit], limits: Record | None, base: float) -> None:
    """DGER gives a bus's limits. Its units share them by their output."""
    total = sum(abs(unit.p) for unit in plant if unit.online)
    for unit in plant:
        share = abs(unit.p) / total if total else 1 / len(plant)
        unit.p_min = min(unit.p, 0.0)
        # A condenser or a motor must not be asked to make up lost generation.
        unit.p_max = math.inf if unit.p > 0 or bus.kind == BusKind.SLACK else 0.0
        if limits and share and "Pmx" in limits:
            unit.p_max = _limit(limits.real("Pmx")) * share / base
        elif limits and limits.real("Pmn") > 0:
            unit.p_max = math.inf
        if limits and share and "Pmn" in limits:
            unit.p_min = _limit(limits.real("Pmn")) * share / base


def _aim_plant(tables: Tables, bus: Bus, record: Record, limits: Record | None) -> None:
    if (target := abs(record.whole("Bc"))) == bus.id or bus.kind == BusKind.ISOLATED:
        return
    if not tables.deck.asks_for("CREM"):
        tables.case.note(record.line, "without the CREM option, a generator holds its own voltage")
    elif bus.kind == BusKind.SLACK:
        tables.case.note(record.line, "a slack bus holds its own voltage, not that of its Bc")
    else:
        _aim(tables, bus, record, target)
        bus.q_share = max((limits.real("FpR", 100) if limits else 100) / 100, LEAST_SHARE)


def _aim(tables: Tables, bus: Bus, record: Record, target: int) -> None:
    remote = tables.case.buses.get(target)
    if remote and remote.kind != BusKind.ISOLATED:
        bus.remote_bus = target
    else:
        cause = "a unit whose controlled bus is missing or off holds its own voltage"
        tables.case.note(record.line, cause)


def _release_saturated(tables: Tables) -> None:
    """Under QLIM, a bus without a reactive range is a load bus, whatever its set-point."""
    ranged = {unit.bus for unit in tables.case.units if unit.q_min != unit.q_max}
    stuck = [unit for unit in tables.case.units if unit.bus not in ranged]
    for unit in stuck:
        if tables.case.buses[unit.bus].kind == BusKind.VOLTAGE_CONTROLLED:
            unit.q = unit.q_min
    for bus in (tables.case.buses[unit.bus] for unit in stuck):
        if bus.kind == BusKind.VOLTAGE_CONTROLLED:
            bus.kind, bus.remote_bus = BusKind.LOAD, None
            cause = "a bus of type 1 whose reactive limits are equal is a load bus"
            tables.case.note(bus.line, f"{cause}; its stored voltage is only a set-point")


def _add_compensators(tables: Tables) -> None:
    case = tables.case
    regulating = {bus.id for bus in case.buses.values() if bus.kind in _REGULATING}
    held = {_held_bus(tables, case.buses[number]).id for number in regulating}
    for bus, record in tables.at_buses("DCER", "Gr"):
        tables.require("DCER", record, "Qn", "Qm")
        scale = max(record.whole("Un", 1), 1) / case.base_mva
        unit = Unit(record.line, bus.id, "SVC", q=record.real("Qg") * scale, p_max=0.0)
        unit.online = record.is_on and bus.kind != BusKind.ISOLATED
        target = abs(record.whole("Kb")) or bus.id
        if bus.id not in regulating and bus.kind != BusKind.ISOLATED:
            bus.kind, bus.remote_bus = BusKind.VOLTAGE_CONTROLLED, None
            _aim(tables, bus, record, target)
        elif unit.online and target != _held_bus(tables, bus).id:
            case.note(record.line, "an SVC holds the same voltage as the other units on its bus")
        if unit.online:
            regulating.add(bus.id)
            if (watched := _held_bus(tables, bus)).id not in held:
                held.add(watched.id)
                _follow_slope(tables, watched, record)
        low, high = (_limit(record.real(name)) * scale for name in ("Qn", "Qm"))
        # The limits are susceptances. A saturated SVC's Qg shows them at its true voltage.
        unit.q_min, unit.q_max = low * bus.vm**2, high * bus.vm**2
        if low * HIGHEST_VM**2 <= unit.q <= high * HIGHEST_VM**2:
            unit.q_min, unit.q_max = min(unit.q_min, unit.q), max(unit.q_max, unit.q)
        case.units.append(unit)
        cause = "an SVC holds the voltage that goes with its stored Qg: its slope is left out"
        case.note(record.line, cause)
        if unit.online and record.real("Incl"):
            case.caveat(caveats.SVC_SLOPES)
        if record.whole("Un") > 1:
            case.note(record.line, "an SVC group's Qg, Qn and Qm are taken to be for each unit")


def _follow_slope(tables: Tables, watched: Bus, record: Record) -> None:
    """DBAR stores the voltage at which the SVC would give nothing, not the solved one."""
    drop = record.real("Incl") / 100 * record.real("Qg") / tables.case.base_mva
    if abs(drop) > watched.vm / 5:
        raise tables.case.error(record.line, "the SVC's slope and Qg move its voltage by over 20%")
    by_power = record.text("C").upper() == "P"  # or else by current: V = V0 - drop / V
    reference = watched.vm
    for _ in range(1 if by_power else 8):
        watched.vm = reference - (drop if by_power else drop / max(watched.vm, reference / 2))


def _held_bus(tables: Tables, bus: Bus) -> Bus:
    return bus if bus.remote_bus is None else tables.case.buses[bus.remote_bus]

"""All the units' equations, at rest at one solved state of the grid."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np

from opsbus.analysis.powerflow.layout import layout_of
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.stability.blocks import Diagram
from opsbus.analysis.stability.catalogue import Parameters, models, some_of
from opsbus.analysis.stability.kernels import Wiring
from opsbus.analysis.stability.unit import Phasor, StepUp, Unit
from opsbus.arrays import Complexes, Floats, Ints
from opsbus.errors import InputError, NoSolutionError
from opsbus.grid.dynamics import DynamicCriteria, ModelRecord
from opsbus.numerics.tape import Program, Signal

INFINITE_INERTIA = 1e9


@dataclass(frozen=True, eq=False)
class Machines:
    """The running units that have a machine model, by island. Values are on the system's base."""

    unit: Ints
    bus: Ints
    admittance: Complexes
    transient_admittance: Complexes
    inertia: Floats  # M = 2H / ω_s
    island: Ints
    speed: Ints  # registers


@dataclass(frozen=True, eq=False)
class System:
    flow: PowerFlow
    machines: Machines
    program: Program
    wiring: Wiring
    start: Floats  # by register
    shortest_s: float  # of the time constants
    notices: tuple[str, ...]
    caveats: tuple[str, ...]  # what was left out or changed, that could change a verdict
    netted: Ints  # the running units that have no machine model
    is_passive: bool  # only classical machines and no negative damping, so nothing feeds a swing
    is_undamped: bool  # nor damps one; and with three rotors or more, the swings never repeat


def assemble(flow: PowerFlow, criteria: DynamicCriteria) -> System:
    return _Assembly(flow, criteria).system()


class _Assembly:
    def __init__(self, flow: PowerFlow, criteria: DynamicCriteria) -> None:
        self.flow, self.network, self.criteria = flow, flow.network, criteria
        self.diagram, self.voltage = Diagram(), flow.point.voltage
        self.probes: dict[int, Phasor] = {}
        self.remarks: dict[str, list[int]] = defaultdict(list)  # the units that each is about

    def system(self) -> System:
        topology, unit_bus = self.flow.topology, self.network.generators.bus
        records: dict[int, dict[str, ModelRecord]] = defaultdict(dict)
        for record in self.criteria.models:
            records[record.unit][models()[record.name].role] = record
        running = np.flatnonzero(topology.running)
        running = running[np.argsort(topology.island[unit_bus[running]], kind="stable")].tolist()
        if netted := [k for k in running if "machine" not in records[k]]:
            self.remarks["without a machine model, so netted as load"] = sorted(netted)
        if not (chosen := [k for k in running if "machine" in records[k]]):
            raise NoSolutionError("no running unit has a machine model")
        driven = set(topology.island[unit_bus[chosen]].tolist())
        if idle := [k for k in netted if topology.island[unit_bus[k]] not in driven]:
            self.remarks["in an island with no machine model, which is not simulated"] = idle

        units = tuple(self._unit(k, records[k]) for k in chosen)
        rating, bus = np.array([unit.rating for unit in units]), unit_bus[chosen]
        inertia = [min(2 * u.inertia_s / u.synchronous_speed, INFINITE_INERTIA) for u in units]
        machines = Machines(
            unit=np.array(chosen),
            bus=bus,
            admittance=rating / [unit.impedance for unit in units],
            transient_admittance=rating / [unit.transient_impedance for unit in units],
            inertia=rating * inertia,
            island=topology.island[bus],
            speed=_registers([unit.speed for unit in units]),
        )
        wiring, diagram = self._wiring(machines, units), self.diagram
        notices = tuple(
            f"{text}: {some_of([self.network.describe(f'gen.{k + 1}') for k in named])}"
            for text, named in self.remarks.items()
        )
        start, program = np.array(diagram.start), diagram.program()
        return System(
            flow=self.flow,
            machines=machines,
            program=program,
            wiring=wiring,
            start=start,
            shortest_s=diagram.shortest_s,
            notices=notices,
            caveats=(*_caveats(units, len(running)), *self._simplifications(units)),
            netted=np.array(sorted(netted), int),
            is_passive=all(map(_is_passive, units)),
            is_undamped=_are_undamped(units),
        )

    def _simplifications(self, units: tuple[Unit, ...]) -> list[str]:
        found = []
        if self.network.buses.link_p.any() or self.network.buses.link_q.any():
            found.append("DC links and FACTS devices were taken as constant admittances")
        if _are_undamped(units) and not self.criteria.like_andes:
            horizon_s = self.criteria.horizon_s
            found.append(f"the machines are undamped, and were followed for {horizon_s:g} s only")
        return found

    def _unit(self, k: int, records: dict[str, ModelRecord]) -> Unit:
        generators, point, machine = self.network.generators, self.flow.point, records["machine"]
        bus = int(generators.bus[k])
        rating = (machine.base_mva or generators.base_mva[k]) / self.network.base_mva
        if not 0 < rating < math.inf:
            raise InputError(f"{machine.origin}: the case gives gen.{k + 1} no MVA base")
        current = (complex(point.gen_p[k], point.gen_q[k]) / self.voltage[bus]).conjugate()
        source = complex(generators.source_r[k], generators.source_x[k])
        step_up = complex(generators.step_up_r[k], generators.step_up_x[k])
        if step_up and machine.base_mva:
            step_up *= machine.base_mva / float(generators.base_mva[k])
        unit = Unit(
            self.diagram,
            records,
            partial(self._bus_voltage, bus),
            voltage=complex(self.voltage[bus]),
            current=complex(current / rating),
            source=1j * machine.source_x or source,
            step_up=StepUp(step_up, float(generators.step_up_ratio[k])),
            rating=float(rating),
            frequency_hz=self.network.frequency_hz,
            like_andes=self.criteria.like_andes,
        )
        self.diagram.forget_scratch()
        unit.build("machine")
        if unit.inertia_s == math.inf:
            self.remarks["with an H of 0, so an infinite bus"].append(k)
        for name in unit.outside_limits:
            self.remarks[f"{name} starts outside a limit, which is moved to the start"].append(k)
        for role in sorted(records.keys() - unit.built):
            self.remarks[f"{records[role].name} has nothing to act on, and is left out"].append(k)
        return unit

    def _bus_voltage(self, own: int, number: int) -> Phasor:
        bus = int(self.network.buses.positions(np.array([number]))[0]) if number else own
        if bus < 0:
            raise InputError(f"it measures bus {number}, which the case does not have")
        if bus not in self.probes:
            now, measured = (
                complex(self.voltage[bus]),
                partial(self.diagram.variable, is_input=True),
            )
            self.probes[bus] = measured(now.real), measured(now.imag)
        return self.probes[bus]

    def _wiring(self, machines: Machines, units: tuple[Unit, ...]) -> Wiring:
        row_of, angles = layout_of(self.network).row_of, np.array([u.angle.value for u in units])
        # A model's angle is within ±180°, but the grid's angles need not be.
        ahead = np.angle(np.exp(1j * angles) / self.voltage[machines.bus])
        datum = angles - (self.flow.point.va[machines.bus] + ahead)
        first = np.unique(machines.island, return_index=True)[1]
        if any(np.ptp(part) >= math.pi for part in np.split(angles - datum, first[1:])):
            text = "rotors are 180° apart at rest, so angles count from there, in the islands of"
            self.remarks[text], datum = machines.unit[first].tolist(), angles
        return Wiring(
            source_row=row_of[machines.bus].astype(np.int32),
            emf=_registers([part for unit in units for part in unit.emf]),
            admittance=machines.admittance.view(float),
            probe_row=row_of[list(self.probes)].astype(np.int32),
            probe=_registers([part for phasor in self.probes.values() for part in phasor]),
            angle=_registers([unit.angle for unit in units]),
            datum=datum,
            speed=machines.speed,
            inertia=machines.inertia,
            online=_registers([unit.online for unit in units]),
            island_start=np.append(first, len(units)).astype(np.int32),
        )


def _is_passive(unit: Unit) -> bool:
    machine = unit.records["machine"]
    return machine.name == "GENCLS" and Parameters(machine).D >= 0 and unit.built == {"machine"}


def _are_undamped(units: tuple[Unit, ...]) -> bool:
    has_damping = any(Parameters(unit.records["machine"]).D for unit in units)
    return len(units) > 2 and all(map(_is_passive, units)) and not has_damping


def _caveats(units: tuple[Unit, ...], running: int) -> tuple[str, ...]:
    def of_all(count: int, one: str, several: str) -> str:
        return f"{count:,} of {running:,} units {one if count == 1 else several}" if count else ""

    netted = running - len(units)
    idle = sum(bool(unit.records.keys() - unit.built) for unit in units)
    widened = sum(bool(unit.outside_limits) for unit in units)
    unstated = sum(map(_has_default_reactance, units))
    clauses = (
        of_all(netted, "has no dynamic model", "have no dynamic model"),
        of_all(
            idle, "has a control with nothing to act on", "have controls with nothing to act on"
        ),
        of_all(widened, "had a control's limit widened", "had a control's limit widened"),
        of_all(unstated, "has the default reactance of 1 pu", "have the default reactance of 1 pu"),
    )
    return tuple(filter(None, clauses))


def _has_default_reactance(unit: Unit) -> bool:
    """A RAW record without ZX has 1 pu, which a classical machine then takes as its own."""
    machine = unit.records["machine"]
    is_classical = machine.name == "GENCLS" and unit.inertia_s < math.inf
    return is_classical and not machine.source_x and unit.source == 1j


def _registers(signals: list[Signal]) -> Ints:
    return np.array([signal.register for signal in signals], np.int32)

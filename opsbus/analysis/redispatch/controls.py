"""What an operator can change, as one vector: the units' outputs, then the voltages they hold."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opsbus.analysis.contingency.aftermath import Aftermath
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.redispatch.sensitivities import Adjoint, Cut, Slopes, by_output_before
from opsbus.arrays import Complexes, Floats
from opsbus.grid.findings import UnitSetpoint
from opsbus.grid.network import OperatingPoint
from opsbus.grid.slack import unit_ranges

LEAST_MOVE, LEAST_VOLTAGE_MOVE = 1e-4, 1e-5  # per unit; smaller ones are not made
USABLE_ROOM = 0.95  # the rest is for the change in losses


def reachable_outputs(origin: PowerFlow) -> tuple[Floats, Floats]:
    """They respect RAMP_10, and always allow the origin, even past a unit's limits."""
    generators, now = origin.network.generators, origin.point.gen_p
    ramp = np.where(generators.ramp_10 > 0, generators.ramp_10, np.inf)
    least, most = generators.output_range(now)
    return least.clip(now - ramp, now), most.clip(now, now + ramp)


def _with_slack_inside(origin: PowerFlow, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """The slack must come inside its range, as far as its ramp and the others' room allow."""
    topology = origin.topology
    generators = origin.network.generators
    now = origin.point.gen_p
    ranges = unit_ranges(topology, origin.point)
    wanted = now.clip(ranges.p_low, ranges.p_high).clip(least, most)
    move = np.where(topology.slack_units & (abs(wanted - now) > LEAST_MOVE), wanted - now, 0)
    island = topology.island[generators.bus]
    for label in np.unique(island[move != 0]):
        needed = move[island == label].sum()
        others = topology.running & (island == label) & (move == 0)
        room = (now - least if needed > 0 else most - now)[others].sum()
        if room < abs(needed):
            move[island == label] *= USABLE_ROOM * room / abs(needed)
    return np.where(move > 0, now + move, least), np.where(move < 0, now + move, most)


class Controls:
    def __init__(
        self, origin: PowerFlow, caps: Floats | float = np.inf, *, unlimited_slack: bool = False
    ) -> None:
        self.origin, topology = origin, origin.topology
        generators, buses = origin.network.generators, origin.network.buses
        self.units = units = np.flatnonzero(topology.running)
        last_first = np.flatnonzero(topology.holds_setpoint)[::-1]
        self.buses, setter = np.unique(topology.held_bus[last_first], return_index=True)
        self._voltage_setters = last_first[setter]
        self.start = start = self.of(origin.point)
        self.is_voltage = np.arange(len(start)) >= len(units)
        self.bus = np.append(generators.bus[units], self.buses)
        self.on_slack = topology.slack[self.bus] & ~self.is_voltage

        least, most = reachable_outputs(origin)
        if not unlimited_slack:
            least, most = _with_slack_inside(origin, least, most)
        most = np.minimum(most, np.maximum(caps, least))
        held = start[self.is_voltage]
        self.low = np.append(least[units], np.minimum(buses.vm_min[self.buses], held))
        self.high = np.append(most[units], np.maximum(buses.vm_max[self.buses], held))

    def forbid_reversing(self, accepted: Sequence[UnitSetpoint]) -> None:
        origin = self.origin
        moves = np.zeros(len(origin.point.gen_p))
        turns = np.zeros(len(origin.point.vm))
        for unit in accepted:
            moves[unit.id - 1] += unit.delta_mw
            turns[origin.topology.held_bus[unit.id - 1]] += unit.delta_vm_pu
        direction = np.append(moves[self.units], turns[self.buses])
        here = self.start.clip(self.low, self.high)
        self.low = np.where(direction > 0, here, self.low)
        self.high = np.where(direction < 0, here, self.high)

    def of(self, point: OperatingPoint) -> Floats:
        return np.append(point.gen_p[self.units], point.gen_vm[self._voltage_setters])

    def applied(self, wanted: Floats, point: OperatingPoint) -> OperatingPoint:
        least = np.where(self.is_voltage, LEAST_VOLTAGE_MOVE, LEAST_MOVE)
        moves = np.where(abs(wanted - self.start) < least, 0, wanted - self.start)
        origin, held = self.origin.point, self.origin.topology.held_bus
        gen_p, turns = origin.gen_p.copy(), np.zeros(len(point.vm))
        gen_p[self.units] += moves[~self.is_voltage]
        turns[self.buses] = moves[self.is_voltage]
        return replace(point, gen_p=gen_p, gen_vm=origin.gen_vm + turns[held])

    def slopes(self, now: Adjoint, cut: Cut) -> Complexes:
        return self._gathered(now, cut.aftermath, cut.after.slopes(cut.quantity.terms))

    def injection(self, now: Adjoint, bus: int) -> tuple[complex, Complexes]:
        """A bus's injection, and its slopes."""
        value, terms = now.injection(bus)
        return value, self._gathered(now, Aftermath.none(now.flow), now.slopes(terms))

    def _gathered(self, now: Adjoint, aftermath: Aftermath, slopes: Slopes) -> Complexes:
        by_output = by_output_before(now.flow, aftermath, slopes)
        return np.append(by_output[self.units], slopes.vm[self.buses])

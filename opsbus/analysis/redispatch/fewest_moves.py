"""The `moves` objective: the least Σ|ΔP|, by a sequence of linear programs.

The controls are the units' outputs and the voltages that they hold. A flow's limit is a circle in
the P-Q plane, which the program learns as tangents, and only for the flows that reach it.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from opsbus.analysis.contingency.aftermath import Aftermath
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.redispatch.sensitivities import Adjoint, Cut, Linearisation, by_output_before
from opsbus.analysis.redispatch.trial import INTACT, INTACT_MUST_HOLD, Targets
from opsbus.arrays import Complexes, Floats
from opsbus.grid.network import OperatingPoint
from opsbus.numerics.linear_program import LeastChange

VOLTAGE_MOVE_COST = 5.0  # 0.01 pu on a set-point counts as 5 MW on a base of 100 MVA
LONGEST_VOLTAGE_STEP = 0.04
# What one step may add to the moves, so that the most useful come first and the slopes still hold.
BUDGET_OF_DEMAND, LEAST_BUDGET = 0.02, 10.0
LEAST_MOVE, LEAST_VOLTAGE_MOVE = 1e-4, 1e-5  # per unit; smaller ones are not made
INTACT_WATCH, MOST_INTACT = 0.3, 400  # the intact grid's elements that a step keeps an eye on
NEGLIGIBLE_SLOPE = 3e-4
MAX_TANGENT_ROUNDS = 12


class FewestMoves:
    price, precision = 1.0, 3e-3

    def __init__(self, origin: PowerFlow) -> None:
        self.origin, topology = origin, origin.topology
        generators, buses = origin.network.generators, origin.network.buses
        self.units = units = np.flatnonzero(topology.running)
        self.buses, last = np.unique(generators.bus[topology.regulating][::-1], return_index=True)
        self._voltage_setters = np.flatnonzero(topology.regulating)[::-1][last]
        self.start = start = self._controls(origin.point)

        # The present state is always allowed, even where it is past a unit's limits.
        ramp = np.where(generators.ramp_10 > 0, generators.ramp_10, np.inf)[units]
        ramp = np.append(ramp, np.full(len(self.buses), np.inf))
        low = np.append(generators.p_min[units], buses.vm_min[self.buses])
        high = np.append(generators.p_max[units], buses.vm_max[self.buses])
        self.low, self.high = low.clip(start - ramp, start), high.clip(start, start + ramp)
        self.is_voltage = np.arange(len(start)) >= len(units)
        # Up to 1% more for smaller units: of equal choices, the largest takes the whole move.
        rank = np.argsort(np.argsort(-generators.p_max[units], kind="stable")) / len(units)
        self.weights = np.append(1 + 0.01 * rank, np.full(len(self.buses), VOLTAGE_MOVE_COST))
        self._budget = max(LEAST_BUDGET, BUDGET_OF_DEMAND * origin.point.load_p.sum())
        self.restart()

    def restart(self) -> None:
        span = (self.high - self.low).clip(max=100)
        self._longest = np.where(self.is_voltage, LONGEST_VOLTAGE_STEP, span)
        self._patience, self._last_step = self._longest.copy(), np.zeros(len(span))

    def value(self, flow: PowerFlow) -> float:
        return float(self.weights @ abs(self._controls(flow.point) - self.start))

    def _controls(self, point: OperatingPoint) -> Floats:
        return np.append(point.gen_p[self.units], point.gen_vm[self._voltage_setters])

    def propose(
        self, now: Adjoint, targets: Targets, cuts: Iterable[Cut], reach: float
    ) -> OperatingPoint:
        rows = [
            (
                self._slopes(now, cut.after, cut.aftermath, cut.quantity),
                cut.quantity.value,
                cut.low,
                cut.high,
                cut.penalty,
            )
            for source in (_intact_cuts(now, targets), cuts)
            for cut in source
        ]
        slopes = np.array([row[0] for row in rows], complex).reshape(len(rows), len(self.start))
        values = np.array([row[1] for row in rows], complex)
        low, high, penalties = np.array([row[2:] for row in rows], float).reshape(-1, 3).T

        present = self._controls(now.flow.point)
        bounds = self._bounds(now, present, reach)
        program = LeastChange(
            self.start, present, bounds, self.weights, np.append(penalties, INTACT_MUST_HOLD)
        )
        program.limit_change(
            self.weights @ abs(present.clip(*bounds) - self.start) + reach * self._budget
        )
        self._add_balance(program, now, len(rows))
        guarded = np.zeros(len(self.buses), bool)
        wanted, excess = self.start.clip(*bounds), np.zeros(len(rows))
        for attempt in range(MAX_TANGENT_ROUNDS):
            expected = values + slopes @ (wanted - present)
            over = np.flatnonzero(abs(expected) - excess > high * (1 + 1e-5))
            under = np.flatnonzero(expected.real + excess < low - 1e-6)
            for found, facing, limit in (
                (over, np.sign(expected[over]), high),
                (under, -1.0, -low),
            ):
                if len(found):
                    turned = (slopes[found].T * np.conj(facing)).T.real
                    most = limit[found] - (values[found] * np.conj(facing)).real
                    program.add_rows(
                        np.where(abs(turned) > NEGLIGIBLE_SLOPE, turned, 0), most, found
                    )
            turning = (abs(wanted - present) > LEAST_VOLTAGE_MOVE)[self.is_voltage] & ~guarded
            self._add_reactive_limits(program, now, np.flatnonzero(turning), len(rows))
            guarded |= turning
            if attempt and not (len(over) or len(under) or turning.any()):
                break
            wanted, excesses = program.solve()
            excess = excesses[:-1]
        self._learn(wanted - present)
        return self._point(now.flow.point, wanted)

    def _slopes(
        self, now: Adjoint, at: Adjoint, aftermath: Aftermath, of: Linearisation
    ) -> Complexes:
        slopes = at.slopes(of.terms)
        return np.append(
            by_output_before(now.flow, aftermath, slopes)[self.units], slopes.vm[self.buses]
        )

    def _bounds(self, now: Adjoint, present: Floats, reach: float) -> tuple[Floats, Floats]:
        """The slack must follow any step, so only its own limits hold it."""
        step = np.minimum(self._patience, reach * self._longest)
        on_slack = now.flow.topology.slack[now.flow.network.generators.bus[self.units]]
        step[np.flatnonzero(on_slack)] = np.inf
        centre = present.clip(self.low, self.high)
        return self.low.clip(min=centre - step), self.high.clip(max=centre + step)

    def _injection(self, now: Adjoint, bus: int) -> tuple[complex, Complexes]:
        injection = now.injection(bus)
        return injection.value, self._slopes(now, now, Aftermath.none(now.flow), injection)

    def _add_balance(self, program: LeastChange, now: Adjoint, excess: int) -> None:
        """The units at a slack bus give what the other moves and the losses leave to them."""
        unit_bus = np.append(
            now.flow.network.generators.bus[self.units], np.full(len(self.buses), -1)
        )
        for bus in np.flatnonzero(now.flow.topology.slack):
            row = self._injection(now, bus)[1].real - (unit_bus == bus)
            program.add_rows(np.array([row, -row]), np.zeros(2), np.full(2, excess))

    def _add_reactive_limits(
        self, program: LeastChange, now: Adjoint, which: Floats, excess: int
    ) -> None:
        for k in which[np.isfinite(now.control.q_high[which, 0] * now.control.q_low[which, 0])]:
            value, slopes = self._injection(now, self.buses[k])
            room = np.array(
                [now.control.q_high[k, 0] - value.imag, value.imag - now.control.q_low[k, 0]]
            )
            row = np.where(abs(slopes.imag) > NEGLIGIBLE_SLOPE, slopes.imag, 0)
            program.add_rows(np.array([row, -row]), room.clip(min=0), np.full(2, excess))

    def _learn(self, step: Floats) -> None:
        """A control that turns back has passed a kink or an optimum: halve its steps."""
        turned_back = step * self._last_step < -(LEAST_VOLTAGE_MOVE**2)
        self._patience = np.where(turned_back, abs(step) / 2, self._patience)
        self._last_step = step

    def _point(self, now: OperatingPoint, wanted: Floats) -> OperatingPoint:
        least = np.where(self.is_voltage, LEAST_VOLTAGE_MOVE, LEAST_MOVE)
        moves = np.where(abs(wanted - self.start) < least, 0, wanted - self.start)
        origin, generators = self.origin.point, self.origin.network.generators
        gen_p, turns = origin.gen_p.copy(), np.zeros(len(now.vm))
        gen_p[self.units] += moves[~self.is_voltage]
        turns[self.buses] = moves[self.is_voltage]
        return replace(now, gen_p=gen_p, gen_vm=origin.gen_vm + turns[generators.bus])


def _intact_cuts(now: Adjoint, targets: Targets) -> Iterable[Cut]:
    limits, nothing_lost = targets.normal, Aftermath.none(now.flow)
    excess = limits.excess(slice(None), now.flow.monitored)
    elements = np.argsort(-excess, kind="stable")[
        : min(MOST_INTACT, (excess > -INTACT_WATCH).sum())
    ]
    for element, penalty in zip(
        elements, targets.penalties(targets.keys(INTACT, elements)), strict=True
    ):
        for end in now.monitored(element):
            yield Cut(nothing_lost, now, end, limits.low[element], limits.high[element], penalty)

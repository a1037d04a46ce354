"""The `moves` objective: the least Σ|ΔP|, by a sequence of linear programs.

A flow's limit is a circle in the P-Q plane. The program learns it as tangents, and only for the
flows that reach it.
"""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from opsbus.analysis.contingency.aftermath import Aftermath
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.redispatch.controls import LEAST_MOVE, LEAST_VOLTAGE_MOVE, Controls
from opsbus.analysis.redispatch.sensitivities import Adjoint, Cut
from opsbus.analysis.redispatch.slack_targets import SlackTargets
from opsbus.analysis.redispatch.trial import (
    INTACT,
    INTACT_MUST_HOLD,
    INTACT_WORTH_EASING,
    MUST_HOLD,
    Targets,
)
from opsbus.arrays import Complexes, Floats, Ints
from opsbus.grid.network import OperatingPoint
from opsbus.numerics.linear_program import LeastChange

VOLTAGE_MOVE_COST = 5.0  # 0.01 pu on a set-point counts as 5 MW on a base of 100 MVA
LONGEST_VOLTAGE_STEP = 0.04
# What one step may add to the moves, so that the most useful come first and the slopes still hold.
BUDGET_OF_DEMAND, LEAST_BUDGET = 0.02, 10.0
INTACT_WATCH, MOST_INTACT = 0.3, 400  # the intact grid's elements that a step keeps an eye on
PHYSICS = 30 * INTACT_MUST_HOLD  # the penalty on rows that no limit may be traded against
NEGLIGIBLE_SLOPE = 3e-4
MAX_TANGENT_ROUNDS = 12


class FewestMoves:
    price, precision = 1.0, 3e-3

    def __init__(self, controls: Controls) -> None:
        self.controls = controls
        origin = controls.origin
        # Up to 1% more for smaller units: of equal choices, the largest takes the whole move.
        size = origin.network.generators.p_max[controls.units]
        rank = np.argsort(np.argsort(-size, kind="stable")) / len(size)
        self.weights = np.append(1 + 0.01 * rank, np.full(len(controls.buses), VOLTAGE_MOVE_COST))
        self._budget = max(LEAST_BUDGET, BUDGET_OF_DEMAND * origin.point.load_p.sum())
        span = (controls.high - controls.low).clip(max=100)
        self._longest: Floats = np.where(controls.is_voltage, LONGEST_VOLTAGE_STEP, span)
        self.restart()

    def restart(self) -> None:
        self._allowed_step = self._longest
        self._last_step: Floats = np.zeros(len(self._longest))

    def value(self, flow: PowerFlow) -> float:
        """The power flow sets the slack's output, so it can end past its bounds; that costs."""
        controls, now = self.controls, self.controls.of(flow.point)
        overshoot = abs(now - now.clip(controls.low, controls.high)).sum()
        return float(self.weights @ abs(now - controls.start) + MUST_HOLD * overshoot)

    def propose(
        self, now: Adjoint, targets: Targets, cuts: Iterable[Cut], reach: float
    ) -> OperatingPoint:
        controls, present = self.controls, self.controls.of(now.flow.point)
        bounds = self._bounds(present, np.minimum(self._allowed_step, reach * self._longest))
        cuts = chain(_intact_cuts(now, targets), cuts)
        step = _Step(controls, now, cuts, controls.start, bounds, self.weights)
        spent = self.weights @ abs(present.clip(*bounds) - controls.start)
        forced = abs(present - present.clip(*bounds)) @ controls.on_slack  # others must match it
        wanted = step.solve(targets.slack, most=spent + forced + reach * self._budget)

        # A control that turns back has passed a kink or an optimum: halve its steps.
        turned_back = (wanted - present) * self._last_step < -(LEAST_VOLTAGE_MOVE**2)
        self._last_step = wanted - present
        self._allowed_step = np.where(turned_back, abs(self._last_step) / 2, self._allowed_step)
        return controls.applied(wanted, now.flow.point)

    def repair(self, now: Adjoint, targets: Targets) -> OperatingPoint:
        controls, present = self.controls, self.controls.of(now.flow.point)
        bounds = self._bounds(present, self._longest)
        step = _Step(controls, now, _intact_cuts(now, targets), present, bounds, self.weights)
        return controls.applied(step.solve(targets.slack, most=np.inf), now.flow.point)

    def _bounds(self, present: Floats, longest: Floats) -> tuple[Floats, Floats]:
        """The slack must follow any step. It aims just inside its bounds, for the error of one."""
        controls = self.controls
        start = controls.start.clip(controls.low, controls.high)
        inset = LEAST_MOVE / 2 * controls.on_slack
        low, high = (
            np.minimum(controls.low + inset, start),
            np.maximum(controls.high - inset, start),
        )
        step = np.where(controls.on_slack, np.inf, longest)
        centre = present.clip(low, high)
        return low.clip(min=centre - step), high.clip(max=centre + step)


class _Step:
    """One linear program. Each cut has an excess of its own; then come PHYSICS' and the slack's."""

    def __init__(
        self,
        controls: Controls,
        now: Adjoint,
        cuts: Iterable[Cut],
        origin: Floats,
        bounds: tuple[Floats, Floats],
        weights: Floats,
    ) -> None:
        self.controls, self.now, self.present = controls, now, controls.of(now.flow.point)
        rows = [(controls.slopes(now, c), c.quantity.value, c.low, c.high, c.penalty) for c in cuts]
        self.slopes = np.array([row[0] for row in rows], complex).reshape(-1, len(weights))
        self.values = np.array([row[1] for row in rows], complex)
        self.low, self.high, penalties = np.array([row[2:] for row in rows]).reshape(-1, 3).T
        penalties = np.append(penalties, [PHYSICS, INTACT_WORTH_EASING])
        self.program = LeastChange(origin, self.present, bounds, weights, penalties)
        self.first_guess = origin.clip(*bounds)
        self.has_reactive_rows = np.zeros(len(controls.buses), bool)

    def solve(self, slack: SlackTargets | None, most: float) -> Floats:
        """The controls, with a weighted sum of moves of at most `most`."""
        self.program.limit_change(most)
        self._add_balance()
        if slack:
            self._add_reactive_range(slack)
        self._add_broken_rows(self.first_guess, np.zeros(len(self.values)))
        for _ in range(MAX_TANGENT_ROUNDS):
            wanted, excess = self.program.solve()
            if not self._add_broken_rows(wanted, excess[: len(self.values)]):
                break
        return wanted

    def _add_balance(self) -> None:
        """The units at a slack bus give what the other moves and the losses leave to them."""
        controls = self.controls
        for bus in np.flatnonzero(self.now.flow.topology.slack).tolist():
            its_units = controls.on_slack & (controls.bus == bus)
            self._add_range(controls.injection(self.now, bus)[1].real - its_units, 0, 0)

    def _add_reactive_range(self, slack: SlackTargets) -> None:
        outputs = slack.outputs(self.now.flow)[1]
        for column, bus in enumerate(slack.buses.tolist()):
            aim, held = slack.reactive_ranges(column) - outputs[column]
            if np.isfinite(aim).any():
                row = _pruned(self.controls.injection(self.now, bus)[1].imag)
                self._add_range(row, held[0], held[1])
                self._add_range(row, aim[0], aim[1], is_soft=True)

    def _add_broken_rows(self, wanted: Floats, excess: Floats) -> bool:
        expected = self.values + self.slopes @ (wanted - self.present)
        over = np.flatnonzero(abs(expected) - excess > self.high * (1 + 1e-5))
        under = np.flatnonzero(expected.real + excess < self.low - 1e-6)
        self._add_tangents(over, np.sign(expected[over]), self.high)
        self._add_tangents(under, -np.ones(len(under), complex), -self.low)

        turns = abs(wanted - self.present)[self.controls.is_voltage] > LEAST_VOLTAGE_MOVE
        unguarded, control = self.controls.buses[turns & ~self.has_reactive_rows], self.now.control
        self.has_reactive_rows |= turns
        for k in np.flatnonzero(np.isin(control.targets, unguarded)):
            least, most = control.q_low[k, 0], control.q_high[k, 0]
            value, slopes = self.controls.injection(self.now, control.buses[k])
            self._add_range(
                _pruned(slopes.imag), min(0, least - value.imag), max(0, most - value.imag)
            )
        return bool(len(over) or len(under) or len(unguarded))

    def _add_tangents(self, cuts: Ints, facing: Complexes, limits: Floats) -> None:
        if len(cuts):
            rows = (self.slopes[cuts] * facing.conj()[:, None]).real
            room = limits[cuts] - (self.values[cuts] * facing.conj()).real
            self.program.add_rows(_pruned(rows), room, cuts)

    def _add_range(self, row: Floats, least: float, most: float, *, is_soft: bool = False) -> None:
        excess = np.full(2, len(self.values) + is_soft)
        self.program.add_rows(np.array([row, -row]), np.array([most, -least], float), excess)


def _pruned(slopes: Floats) -> Floats:
    return np.where(abs(slopes) > NEGLIGIBLE_SLOPE, slopes, 0)


def _intact_cuts(now: Adjoint, targets: Targets) -> Iterable[Cut]:
    limits, nothing_lost = targets.normal, Aftermath.none(now.flow)
    excess = limits.excess(slice(None), now.flow.monitored)
    elements = np.argsort(-excess, kind="stable")[
        : min(MOST_INTACT, (excess > -INTACT_WATCH).sum())
    ]
    penalties = targets.penalties(targets.keys(INTACT, elements))
    for element, penalty in zip(elements, penalties, strict=True):
        for end in now.monitored(element):
            yield Cut(nothing_lost, now, end, limits.low[element], limits.high[element], penalty)

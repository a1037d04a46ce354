"""One plan: the actions that serve the linearised constraints best.

Penalties rank what the plan cares for. Each is the output that it would move, per unit, to take one
per unit of MVA off a limit. A limit that cannot be cured is eased while that is cheap.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from opsbus.analysis.remedial.baseline import INTACT
from opsbus.analysis.remedial.constraint import LEAST_MARGIN, Constraint
from opsbus.analysis.remedial.remedies import Ranges
from opsbus.analysis.remedial.selection import Bounds, Selection
from opsbus.analysis.remedial.slack import Row
from opsbus.arrays import Bools, Floats
from opsbus.grid.limits import KINDS, Limits
from opsbus.numerics.linear_program import LeastMove, Solution

# By rank: the intact grid, what is new since the last switching, and the rest.
CURE = 30_000.0, 3_000.0, 300.0
EASE = 100.0, 40.0, 20.0  # 20 is 10 MW up and 10 down, to take off 1 MVA
HARM = 1e6
HARM_FOR_THE_INTACT_GRID = 300.0  # after an outage, when the intact grid has no other cure
OF_SLACK = {"balance": 3e6, "hold": HARM, "cure": CURE[0], "tidiness": 2.0}
VOLTAGE_WORTH = 5.0  # 0.01 pu counts as 5 MVA on a base of 100 MVA
ABOUT_AS_GOOD = 1.02

Goal = tuple[bool, int]  # whether it is the intact grid's, and the element


@dataclass(frozen=True, eq=False)
class Plan:
    moves: Floats
    bounds: Bounds  # of the settings that it changes
    penalties: dict[Goal, float]
    uncured: set[Goal]
    beyond_reach: set[Goal]  # even with any number of actions
    weights: dict[Constraint, float]  # what one more of each excess would cost
    does_harm: bool  # after outages, for the intact grid's sake
    eases_slack: bool  # whose violation is beyond its reach
    is_partial: bool  # it leaves something uncured


class Planner:
    def __init__(
        self,
        constraints: Collection[Constraint],
        slack: list[Row],
        limits: Limits,
        ranges: Ranges,
        units: list[frozenset[int]],
        new_elements: Collection[int],
    ) -> None:
        self.ranges = ranges
        self.units = units
        self.cures = [one for one in constraints if one.aim is not None]
        self.holds = [one for one in constraints if np.isfinite(one.most)]
        self.goals = list(dict.fromkeys(map(goal_of, self.cures)))
        self.ranks = np.array(
            [0 if is_intact else 1 if k in new_elements else 2 for is_intact, k in self.goals], int
        )
        self._eased = np.array(EASE)[self.ranks]
        # The excesses: one for each goal, then one for each hold and each of the slack's rows.
        place = {goal: k for k, goal in enumerate(self.goals)}
        bounds = [(one, place[goal_of(one)], one.aim or 0) for one in self.cures]
        bounds += [(one, len(place) + k, one.most) for k, one in enumerate(self.holds)]
        rows = [
            (one, excess, slopes, bound - at_zero)
            for one, excess, bound in bounds
            for slopes, at_zero in one.tangents()
        ]
        self.row_owners = [row[0] for row in rows]

        def worth(elements: list[int]) -> Floats:
            numbers = np.array(elements, int)
            is_voltage = limits.kind_of(numbers) == KINDS.index("voltage")
            return np.asarray(limits.scale[numbers] * np.where(is_voltage, VOLTAGE_WORTH, 1))

        # Rows are in per unit of MVA, which keeps the program's numbers alike.
        self.row_size = worth([one.element for one in self.row_owners])
        self.goal_size = worth([element for _, element in self.goals])
        self.margins = np.zeros(len(place))
        self.margins[[place[goal_of(one)] for one in self.cures]] = [
            -(one.aim or 0) for one in self.cures
        ]
        slopes = np.array([row[2] for row in rows]).reshape(-1, len(units)) * self.row_size[:, None]
        slopes = np.vstack([slopes, *(row.slopes for row in slack)])
        room = np.append([row[3] for row in rows] * self.row_size, [row.room for row in slack])
        of_slack = len(place) + len(self.holds) + np.arange(len(slack))
        excess_of = np.append([row[1] for row in rows], of_slack).astype(int)
        self.slack_cures = np.array([row.purpose == "cure" for row in slack], bool)
        self.penalties = np.concatenate(
            [
                np.array(CURE)[self.ranks],
                np.full(len(self.holds), HARM),
                [OF_SLACK[row.purpose] for row in slack],
            ]
        )
        self.after_outage = len(place) + np.flatnonzero([h.outage != INTACT for h in self.holds])
        self.program = LeastMove(slopes, room, excess_of, self.penalties, ranges.cost)

    def choose(self, cap: float, at_first: float) -> Plan:
        """Actions that cure everything, within the cap; or else the best `at_first` of them."""
        selection = Selection(self.program, self.ranges, self.units, cap)
        solution, does_harm = self._for_the_intact_grid(selection.unlimited(), selection)
        for _ in range(3):
            if not self._ease_the_uncured(solution):
                break
            solution = selection.unlimited()
        beyond_reach = self._uncured(solution)
        if beyond_reach:
            selection.most = at_first
        if selection.count(solution) > selection.most:
            solution = selection.best_few(selection.largest(solution, 2 * int(selection.most)))
        return self._as_plan(self._finished(solution, selection), beyond_reach, does_harm)

    def needs_harm(self) -> bool:
        """Whether harm after outages cures more of the intact grid than any harmless moves do."""
        selection = Selection(self.program, self.ranges, self.units, np.inf)
        return self._for_the_intact_grid(selection.unlimited(), selection)[1]

    def extend(self, last: Plan, most: float) -> Plan:
        """The best actions that can be had by adding to a plan's, or by exchanging some."""
        selection = Selection(self.program, self.ranges, self.units, most)
        penalties = self._penalties_of(last)
        if not last.does_harm:
            within_reach = [k for k, goal in enumerate(self.goals) if goal not in last.beyond_reach]
            penalties[within_reach] = self.penalties[within_reach]
        self._set_penalties(penalties)
        solution = self._finished(selection.best_few(list(last.bounds)), selection)
        return self._as_plan(solution, last.beyond_reach, last.does_harm)

    def repeat(self, last: Plan, *, at_any_cost: bool) -> Plan | None:
        """With the same actions and steps, if they still cure what they did and harm nothing."""
        selection = Selection(self.program, self.ranges, self.units, np.inf)
        low = self.ranges.low - 1e-9
        high = self.ranges.high + 1e-9
        bounds = {k: (max(a, low[k]), min(b, high[k])) for k, (a, b) in last.bounds.items()}
        if any(a > b for a, b in bounds.values()):
            return None
        penalties = self._penalties_of(last)
        self.program.set_penalties(penalties)
        self.program.admit_only(bounds)
        solution = selection.large_enough(self.program.solve())
        is_broken = (penalties >= CURE[-1] + last.does_harm) & (solution.excess > 1e-6)
        is_broken[: len(self.goals)] &= self._is_uncured(solution)
        moved, before = (self.ranges.cost @ abs(moves) for moves in (solution.x, last.moves))
        is_alike = before / ABOUT_AS_GOOD <= moved <= ABOUT_AS_GOOD * before
        if not is_broken.any() and (at_any_cost or is_alike):
            self.penalties = penalties
            return self._as_plan(solution, last.beyond_reach, last.does_harm)
        self.program.set_penalties(self.penalties)
        selection.admit_only(list(bounds))
        return None

    def mend(self, last: Plan, most: float) -> Plan:
        """With the same actions on other steps. What they can no longer cure is only eased."""
        selection = Selection(self.program, self.ranges, self.units, most)
        self._set_penalties(self._penalties_of(last))
        selection.admit_only(list(last.bounds))
        solution = selection.with_more_outputs(self.program.solve())
        if self._ease_the_uncured(solution):
            solution = self.program.solve()
        solution = selection.large_enough(selection.dialled(solution))
        return self._as_plan(solution, last.beyond_reach, last.does_harm)

    def _finished(self, solution: Solution, selection: Selection) -> Solution:
        """Ready to carry out. No cure is given up for a rounder number or a call less."""
        firm = self.penalties.copy()
        firm[np.flatnonzero(~self._is_uncured(solution))] = CURE[0]
        self.program.set_penalties(firm)
        solution = selection.dialled(self.program.solve())
        if self._is_uncured(solution).any():
            firm[: len(self.goals)] = np.where(self._is_uncured(solution), self._eased, CURE[0])
            self.program.set_penalties(firm)
            solution = selection.pruned(self.program.solve())
        else:
            solution = selection.handful(selection.pruned(solution))
        solution = selection.large_enough(solution)
        self._ease_the_uncured(solution)
        return solution

    def _penalties_of(self, last: Plan) -> Floats:
        penalties = self._lenient() if last.does_harm else self.penalties.copy()
        for k, goal in enumerate(self.goals):
            penalties[k] = last.penalties.get(goal, penalties[k])
        if last.eases_slack:
            penalties[-len(self.slack_cures) :][self.slack_cures] = EASE[0]
        return penalties

    def _lenient(self) -> Floats:
        """The penalties with which the intact grid comes before any harm after an outage."""
        penalties = self.penalties.copy()
        penalties[self.after_outage] = HARM_FOR_THE_INTACT_GRID
        others = np.flatnonzero(self.ranks)
        penalties[others] = self._eased[others]
        return penalties

    def _for_the_intact_grid(
        self, solution: Solution, selection: Selection
    ) -> tuple[Solution, bool]:
        """If harm after outages cures what nothing else does, the plan may do that harm."""
        is_intact = self.ranks == 0
        uncured = (self._is_uncured(solution) & is_intact).sum() + self._slack_uncured(
            solution
        ).sum()
        if not uncured or not len(self.after_outage):
            return solution, False
        strict = self.penalties
        self._set_penalties(self._lenient())
        other = selection.unlimited()
        if (self._is_uncured(other) & is_intact).sum() + self._slack_uncured(other).sum() < uncured:
            return other, True
        self._set_penalties(strict)
        return selection.unlimited(), False

    def _is_uncured(self, solution: Solution) -> Bools:
        """By goal. One that misses only its margin counts as cured."""
        allowed = (self.margins + LEAST_MARGIN) * self.goal_size
        return np.asarray(solution.excess[: len(self.goals)] > allowed)

    def _slack_uncured(self, solution: Solution) -> Bools:
        return np.asarray(self.slack_cures & (solution.excess[-len(self.slack_cures) :] > 1e-3))

    def _ease_the_uncured(self, solution: Solution) -> bool:
        penalties = self.penalties.copy()
        uncured = np.flatnonzero(self._is_uncured(solution))
        penalties[uncured] = self._eased[uncured]
        penalties[-len(self.slack_cures) :][self._slack_uncured(solution)] = EASE[0]
        has_changed = bool((penalties != self.penalties).any())
        self._set_penalties(penalties)
        return has_changed

    def _set_penalties(self, penalties: Floats) -> None:
        self.penalties = penalties
        self.program.set_penalties(penalties)

    def _as_plan(self, solution: Solution, beyond_reach: set[Goal], does_harm: bool) -> Plan:
        weights: dict[Constraint, float] = {}
        duals = (solution.duals[: len(self.row_size)] * self.row_size).tolist()
        for constraint, dual in zip(self.row_owners, duals, strict=True):
            weights[constraint] = weights.get(constraint, 0) + dual
        bounds = {k: self.program.bounds[k] for k in solution.moved}
        penalties = dict(zip(self.goals, self.penalties.tolist(), strict=False))
        eases_slack = bool(self._slack_uncured(solution).any())
        return Plan(
            moves=solution.x,
            bounds=bounds,
            penalties=penalties,
            uncured=self._uncured(solution),
            beyond_reach=beyond_reach,
            weights=weights,
            does_harm=does_harm,
            eases_slack=eases_slack,
            is_partial=bool(self._is_uncured(solution).any()),
        )

    def _uncured(self, solution: Solution) -> set[Goal]:
        return {self.goals[k] for k in np.flatnonzero(self._is_uncured(solution))}


def goal_of(constraint: Constraint) -> Goal:
    return constraint.outage == INTACT, constraint.element

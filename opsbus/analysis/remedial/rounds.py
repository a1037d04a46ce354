"""Sequential linear programming: linearise the binding limits, plan, and check in AC.

A plan is mended in rounds, until it does what it was meant to on a shortlist of outages: those with
a constraint, and those that the moves bring near a limit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from opsbus.analysis.powerflow.solve import PowerFlow, solve_power_flow
from opsbus.analysis.redispatch.effort import Effort
from opsbus.analysis.redispatch.sensitivities import Adjoint
from opsbus.analysis.remedial.baseline import INTACT, Baseline, Trial
from opsbus.analysis.remedial.constraints import Constraints
from opsbus.analysis.remedial.merit import Merit
from opsbus.analysis.remedial.planning import Plan, Planner
from opsbus.analysis.remedial.reactive_room import ReactiveRoom
from opsbus.analysis.remedial.remedies import Ranges, Remedies
from opsbus.analysis.remedial.selection import HANDFUL
from opsbus.analysis.remedial.slack import Slack
from opsbus.analysis.remedial.verification import Verifier
from opsbus.arrays import Floats, Ints
from opsbus.errors import NoSolutionError
from opsbus.grid.outages import Criteria, Outage
from opsbus.numerics.compiling import solver_clock

MOST_ROUNDS = 14  # for one plan
PATIENT_ROUNDS = 6  # after so many, a plan keeps its actions, and need not be exact
LAST_ROUNDS = 4  # in which the step is shortened
MOST_WHOLE_RUNS = 4
MOST_REPAIRS = 5  # in one round: by tangents, and by the intact grid's power flow alone
MOST_OF_IT = 0.9  # of its gain, which a plan must keep to keep its steps
LONGER = 1.3  # how far past a step its mending may go
SHORTER = 0.6  # and how far it may go, once mending alone has failed


@dataclass(frozen=True, eq=False)
class Candidate:
    plan: Plan
    trial: Trial


class Rounds:
    """Holds what has been learnt of the limits, and the dispatch that was tried last."""

    def __init__(
        self,
        baseline: Baseline,
        remedies: Remedies,
        outages: list[Outage],
        criteria: Criteria,
        effort: Effort,
    ) -> None:
        self.baseline = baseline
        self.remedies = remedies
        self.outages = outages
        self.criteria = criteria
        self.effort = effort
        self.ranges = remedies.ranges
        self.slack = Slack(remedies.outputs.origin, remedies, criteria)
        self.constraints = Constraints(baseline, remedies, outages, criteria)
        limits = baseline.trial.limits(0)
        self.new_elements = {limits.number(name) for name in effort.new_elements}
        self.merit = Merit(baseline, self.slack, self.new_elements)
        self.moves = remedies.moves_to(baseline.trial.flow.point)
        self.intact = Adjoint(baseline.trial.flow, q_limits=criteria.q_limits)
        self.verifier = Verifier(baseline, outages, criteria, effort)
        self.reactive = ReactiveRoom(self.intact, self.moves, remedies, criteria.q_limits)
        self.start = self.moves
        self.deadline = solver_clock() + effort.time_limit_s
        self.most = min(effort.max_actions, HANDFUL)  # actions, in this stage

    def promises(self, plan: Plan, least_gain: float) -> bool:
        if not plan.moves.any():
            return False
        return not plan.is_partial or self.gain(plan) > least_gain

    def gain(self, plan: Plan) -> float:
        return self.merit.gain(self.constraints, plan.moves)

    def settled(
        self, plan: Plan, anchor: Floats, least_gain: float, *, in_full: bool = True
    ) -> Candidate | None:
        """Mends a plan until it passes the whole list, or without `in_full` the shortlist.

        The `anchor` is known to be harmless.
        """
        found = None
        whole_runs = 0
        for number in range(MOST_ROUNDS):
            try:
                plan = self._repaired(plan, partial(self._revised, anchor=anchor, number=number))
            except NoSolutionError:
                self.move_to(anchor)
                plan = self._shortened(plan, anchor)
                continue
            if not self.promises(plan, least_gain):
                break
            flow = self.intact.flow
            is_patient = number < PATIENT_ROUNDS
            is_rescuing = is_patient and bool(self.constraints.of_part_outages)
            listed = [one for one in self.constraints if is_rescuing or not one.is_of_part_outage]
            trial = self.verifier.briefly(flow, listed)
            is_exact = self.constraints.error(trial, plan.moves) <= 1
            is_exact &= not self.learn(trial, is_rescuing) and not self.constraints.of_part_outages
            is_rough = plan.is_partial and not plan.does_harm  # a later stage can refine it
            will_do = not is_patient or self.is_late or (is_rough and number > 1)
            if (is_exact or will_do) and self.is_harmless(plan, trial):
                if in_full and not self.is_whole(trial):
                    trial = self.verifier.in_full(flow, self.constraints)
                    whole_runs += 1
                    is_exact &= not self.learn(trial, is_rescuing=False)
                if self.is_harmless(plan, trial):
                    is_final = is_exact or trial.assessment.secure
                    found = Candidate(plan if is_final else replace(plan, is_partial=True), trial)
                    if is_final or will_do:
                        break
                if whole_runs == MOST_WHOLE_RUNS:
                    break
            if len(self.baseline.broken_outages(trial)) or number >= MOST_ROUNDS - LAST_ROUNDS:
                plan = self._shortened(plan, anchor)
            else:
                plan = self._revised(plan, anchor, number)
        return found

    def _repaired(self, plan: Plan, revised: Callable[[Plan], Plan]) -> Plan:
        """Once its power flow keeps the intact grid and the slack as planned. That costs little."""
        for repair in range(MOST_REPAIRS):
            for _ in range(MOST_REPAIRS):
                if not self.add_rows(plan.moves):
                    break
                plan = revised(plan)
            self.move_to(plan.moves)
            trial = self.intact_trial()
            if self.is_sound(trial, plan.moves) or repair == MOST_REPAIRS - 1:
                break
            self.constraints.learn(trial, plan.moves, self.intact)
            plan = revised(plan)
        return plan

    def add_rows(self, moves: Floats) -> bool:
        """For what these moves pass by the linearisation alone. Returns whether it added any."""
        tangents = sum(one.add_tangent(moves) for one in self.constraints)
        return self.reactive.add_passed(moves) or tangents > 0

    def intact_trial(self) -> Trial:
        return Trial(self.baseline.trial.assessment.of_intact(self.intact.flow), np.zeros(0, int))

    def is_sound(self, intact: Trial, moves: Floats) -> bool:
        is_out_of_reach = self._bound_by_reactive_limits(intact.flow, moves)
        is_harmed = len(self.baseline.harmed(intact)) > 0
        return self.slack.is_as_planned(intact.flow, moves) and not (is_harmed or is_out_of_reach)

    def _revised(self, plan: Plan, anchor: Floats, number: int) -> Plan:
        """A plan that cures everything may choose afresh, in its first rounds."""
        if plan.is_partial or number >= PATIENT_ROUNDS:
            ranges = self.ranges.along(anchor, plan.moves, LONGER)
            kept = self.planner(ranges).repeat(plan, at_any_cost=True)
            if kept and self.gain(kept) >= MOST_OF_IT * self.gain(plan):
                return kept
            mended = self.planner(ranges).mend(plan, self.most)
            return max(kept or mended, mended, key=self.gain)
        planner = self.planner()
        kept = planner.repeat(plan, at_any_cost=False)
        return kept or planner.choose(self.effort.max_actions, self.most)

    def _shortened(self, plan: Plan, anchor: Floats) -> Plan:
        plan = self.planner(self.ranges.along(anchor, plan.moves, SHORTER)).mend(plan, self.most)
        return replace(plan, is_partial=True)

    def planner(self, ranges: Ranges | None = None) -> Planner:
        return Planner(
            list(self.constraints),
            self.slack.rows(self.intact, self.moves) + self.reactive.rows,
            self.baseline.trial.limits(0),
            ranges or self.ranges,
            self.remedies.units,
            self.new_elements,
        )

    def is_whole(self, trial: Trial) -> bool:
        return len(trial.numbers) == len(self.outages)

    @property
    def is_late(self) -> bool:
        return solver_clock() > self.deadline

    def move_to(self, moves: Floats) -> None:
        if moves is not self.moves:
            q_limits = self.criteria.q_limits
            last = self.intact.flow
            point = self.remedies.applied(moves, last.point)
            flow = solve_power_flow(last.network, point, q_limits=q_limits)
            self.intact = Adjoint(flow, q_limits=q_limits)
            self.moves = moves

    def _bound_by_reactive_limits(self, flow: PowerFlow, moves: Floats) -> bool:
        """No set-point is asked for that its units cannot reach. Returns whether one was."""
        voltages = self.remedies.voltages
        achieved = moves.copy()
        achieved[self.remedies.place_of(voltages)] = voltages.achieved(flow)
        short = np.where(moves != 0, moves - achieved, 0) / np.where(
            self.ranges.step, self.ranges.step, 1
        )
        high = np.where(
            (short > 1) & (moves > 0), (achieved + self.ranges.step).clip(min=0), self.ranges.high
        )
        low = np.where(
            (short < -1) & (moves < 0), (achieved - self.ranges.step).clip(max=0), self.ranges.low
        )
        has_changed = bool((high < self.ranges.high).any() or (low > self.ranges.low).any())
        self.ranges = replace(self.ranges, low=low, high=high)
        return has_changed

    def learn(self, trial: Trial, is_rescuing: bool) -> int:
        added = self.constraints.learn(trial, self.moves, self.intact)
        diverged = np.intersect1d(trial.diverged, self.baseline.diverged)
        is_worth_it = is_rescuing and self.baseline.rescues
        self.constraints.lead_towards_a_solution(
            diverged if is_worth_it else diverged[:0], trial, self.moves
        )
        return added + self._hold_up(np.setdiff1d(trial.diverged, self.baseline.diverged))

    def _hold_up(self, collapsed: Ints) -> int:
        """An outage that has come to diverge must keep the lowest voltage that it had."""
        if not len(collapsed):
            return 0
        before = self.baseline.trial
        return self.constraints.hold_lowest_voltages(
            collapsed, before, self.remedies.moves_to(before.flow.point)
        )

    def is_harmless(self, plan: Plan, trial: Trial) -> bool:
        if not self.slack.is_as_planned(trial.flow, plan.moves):
            return False
        worsened = self.baseline.worsened(trial)
        is_excused = plan.does_harm and self.merit.cures_the_intact_grid(trial)
        return not len(worsened) or (is_excused and INTACT not in worsened)

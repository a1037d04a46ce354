"""Sequential linear programming: linearise the binding limits, plan, and check in AC.

A plan is mended in rounds, until it does what it was meant to on a shortlist of outages: those with
a constraint, and those that the moves bring near a limit. Where not everything can be cured, the
plan grows in stages of a few actions, so that each step stays where the linearisation holds.
Only a plan that has been through the whole list, and that harms nothing, is returned.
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

MOST_STAGES = 12
WORTH_A_STAGE = 1.05  # the gain that it must promise, over that of the stage before
MOST_ROUNDS = 14  # for one plan
PATIENT_ROUNDS = 6  # after so many, a plan keeps its actions, and need not be exact
LAST_ROUNDS = 4  # in which the step is shortened
MOST_WHOLE_RUNS = 4
MOST_FAILURES = 5  # of stages
MOST_REPAIRS = 5  # in one round: by tangents, and by the intact grid's power flow alone
MOST_OF_IT = 0.9  # of its gain, which a plan must keep to keep its steps
LONGER = 1.3  # how far past a step its mending may go
SHORTER = 0.6  # and how far it may go, once mending alone has failed


@dataclass(frozen=True, eq=False)
class Candidate:
    plan: Plan
    trial: Trial


class Search:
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

    def run(self) -> Candidate | None:
        """None if no harmless plan was found."""
        self._learn(self.baseline.trial, is_rescuing=True)
        best = self._in_stages()
        left = self.merit.count_now((best or self.baseline).trial)
        if left and not self._needs_only_more_actions(best):
            best = self._curing_the_intact_grid(left) or best
        self._move_to(best.plan.moves if best else self.start)
        return best

    def _needs_only_more_actions(self, best: Candidate | None) -> bool:
        """Whether the intact grid is on its way to a cure, which the next advice can carry on."""
        if not (best and self.merit.cures_the_intact_grid(best.trial)):
            return False
        self._move_to(self.start)
        return best.plan.does_harm or self._is_late or not self.planner().needs_harm()

    def _curing_the_intact_grid(self, left: int) -> Candidate | None:
        """At the cost of harm after outages, since the stages found no harmless cure."""
        harmless = self.constraints
        self.constraints = Constraints(self.baseline, self.remedies, self.outages, self.criteria)
        self.most = self.effort.max_actions
        plan = self._heedless_of_outages(left)
        if not plan:
            self.constraints = harmless
            return None
        self._move_to(self.start)
        self._learn(self.baseline.trial, is_rescuing=False)
        self._move_to(plan.moves)
        trial = self.verifier.in_full(self.intact.flow, self.constraints)
        self._learn(trial, is_rescuing=False)
        best = Candidate(plan, trial)
        if self._is_late or not len(self.baseline.worsened(trial)):
            return best
        gentler = self.planner(self.ranges.near(plan.moves)).extend(plan, self.most)
        found = self._settled(gentler, self.start, -np.inf)
        if found and self.merit.count_now(found.trial) <= self.merit.count_now(trial):
            return min(best, found, key=lambda one: self.merit.of(one.trial))
        return best

    def _heedless_of_outages(self, left: int) -> Plan | None:
        """The least moves that leave fewer violations in the intact grid, by power flows alone."""
        found = None
        self._move_to(self.start)
        self.constraints.learn(self._intact_trial(), self.moves, self.intact)
        for _ in range(MOST_ROUNDS):
            plan = self.planner(self.ranges.near(self.moves)).choose(self.most, self.most)
            if self._add_rows(plan.moves):
                continue
            has_settled = np.allclose(plan.moves, self.moves, atol=1e-3)
            try:
                self._move_to(plan.moves)
            except NoSolutionError:
                break
            trial = self._intact_trial()
            count = self.merit.count_now(trial)
            is_exact = self.constraints.error(trial, plan.moves) <= 1
            is_sound = self._is_sound(trial, plan.moves)
            if is_sound and count < left:
                found = replace(plan, does_harm=True)
                left = count + 1  # a later plan is more exact
            is_exact &= not self.constraints.learn(trial, plan.moves, self.intact)
            if has_settled or (is_sound and is_exact and not plan.is_partial):
                break
        return found

    def _in_stages(self) -> Candidate | None:
        best = None
        gain = 0.0
        failures = 0
        for _ in range(MOST_STAGES):
            anchor = best.plan.moves if best else self.start
            self._move_to(anchor)
            least_gain = WORTH_A_STAGE * gain if best else -np.inf
            if best:
                plan = self.planner(self.ranges.near(anchor)).extend(best.plan, self.most)
            # Under a cap, the limits that have come to light may favour quite other actions.
            if not best or (self._is_at_the_cap and not self._promises(plan, least_gain)):
                plan = self._chosen()
            if not self._promises(plan, least_gain):
                break
            found = self._settled(plan, anchor, least_gain)
            if found and self.merit.of(found.trial) < self.merit.of((best or self.baseline).trial):
                best = found
                gain = max(least_gain, self._gain(best.plan))
                self.most = min(self.effort.max_actions, 2 * self.most)
            else:
                failures += 1
                self.most = min(self.most, max(HANDFUL, self.most // 2))
            if failures == MOST_FAILURES or (best and (self._is_late or not best.plan.is_partial)):
                break
        return best

    def _promises(self, plan: Plan, least_gain: float) -> bool:
        if not plan.moves.any():
            return False
        return not plan.is_partial or self._gain(plan) > least_gain

    def _gain(self, plan: Plan) -> float:
        return self.merit.gain(self.constraints, plan.moves)

    def _chosen(self) -> Plan:
        plan = self.planner().choose(self.effort.max_actions, self.most)
        near = self.ranges.near(self.start)
        if plan.is_partial and (plan.moves.clip(near.low, near.high) != plan.moves).any():
            return self.planner(near).extend(plan, self.most)
        return plan

    def _settled(self, plan: Plan, anchor: Floats, least_gain: float) -> Candidate | None:
        """Mends a plan until it passes the whole list. The `anchor` is known to be harmless."""
        found = None
        whole_runs = 0
        for number in range(MOST_ROUNDS):
            try:
                plan = self._repaired(plan, partial(self._revised, anchor=anchor, number=number))
            except NoSolutionError:
                self._move_to(anchor)
                plan = self._shortened(plan, anchor)
                continue
            if not self._promises(plan, least_gain):
                break
            flow = self.intact.flow
            is_patient = number < PATIENT_ROUNDS
            is_rescuing = is_patient and bool(self.constraints.of_part_outages)
            listed = [one for one in self.constraints if is_rescuing or not one.is_of_part_outage]
            trial = self.verifier.briefly(flow, listed)
            is_exact = self.constraints.error(trial, plan.moves) <= 1
            is_exact &= not self._learn(trial, is_rescuing) and not self.constraints.of_part_outages
            is_rough = plan.is_partial and not plan.does_harm  # a later stage can refine it
            will_do = not is_patient or self._is_late or (is_rough and number > 1)
            if (is_exact or will_do) and self._is_harmless(plan, trial):
                if len(trial.numbers) < len(self.outages):
                    trial = self.verifier.in_full(flow, self.constraints)
                    whole_runs += 1
                    is_exact &= not self._learn(trial, is_rescuing=False)
                if self._is_harmless(plan, trial):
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
                if not self._add_rows(plan.moves):
                    break
                plan = revised(plan)
            self._move_to(plan.moves)
            trial = self._intact_trial()
            if self._is_sound(trial, plan.moves) or repair == MOST_REPAIRS - 1:
                break
            self.constraints.learn(trial, plan.moves, self.intact)
            plan = revised(plan)
        return plan

    def _add_rows(self, moves: Floats) -> bool:
        """For what these moves pass by the linearisation alone. Returns whether it added any."""
        tangents = sum(one.add_tangent(moves) for one in self.constraints)
        return self.reactive.add_passed(moves) or tangents > 0

    def _intact_trial(self) -> Trial:
        return Trial(self.baseline.trial.assessment.of_intact(self.intact.flow), np.zeros(0, int))

    def _is_sound(self, intact: Trial, moves: Floats) -> bool:
        is_out_of_reach = self._bound_by_reactive_limits(intact.flow, moves)
        is_harmed = len(self.baseline.harmed(intact)) > 0
        return self.slack.is_as_planned(intact.flow, moves) and not (is_harmed or is_out_of_reach)

    def _revised(self, plan: Plan, anchor: Floats, number: int) -> Plan:
        """A plan that cures everything may choose afresh, in its first rounds."""
        if plan.is_partial or number >= PATIENT_ROUNDS:
            ranges = self.ranges.along(anchor, plan.moves, LONGER)
            kept = self.planner(ranges).repeat(plan, at_any_cost=True)
            if kept and self._gain(kept) >= MOST_OF_IT * self._gain(plan):
                return kept
            mended = self.planner(ranges).mend(plan, self.most)
            return max(kept or mended, mended, key=self._gain)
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

    @property
    def _is_late(self) -> bool:
        return solver_clock() > self.deadline

    @property
    def _is_at_the_cap(self) -> bool:
        return self.most == self.effort.max_actions

    def _move_to(self, moves: Floats) -> None:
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

    def _learn(self, trial: Trial, is_rescuing: bool) -> int:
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

    def _is_harmless(self, plan: Plan, trial: Trial) -> bool:
        if not self.slack.is_as_planned(trial.flow, plan.moves):
            return False
        worsened = self.baseline.worsened(trial)
        is_excused = plan.does_harm and self.merit.cures_the_intact_grid(trial)
        return not len(worsened) or (is_excused and INTACT not in worsened)

"""The search for the cheapest secure dispatch.

Rounds of (linearise, optimise, run the contingencies) go on until the answer settles. Limits that
are met at the start must stay met. Those that are passed are first eased as far as that takes
little. If few are left, a second search tries to meet them at any price, and is kept if it leaves
fewer faults.

On a large grid the rounds run only a shortlist of outages. Every dispatch that the search returns
has been through the whole list, and brings no new violation to the intact grid.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from opsbus.analysis.contingency.assessment import Assessment
from opsbus.analysis.contingency.study import assess
from opsbus.analysis.powerflow.solve import PowerFlow, solve_power_flow
from opsbus.analysis.redispatch.cheapest import Cheapest
from opsbus.analysis.redispatch.cuts import choose_more, make_cuts
from opsbus.analysis.redispatch.effort import Effort
from opsbus.analysis.redispatch.sensitivities import Adjoint, Cut
from opsbus.analysis.redispatch.slack_targets import SlackTargets
from opsbus.analysis.redispatch.trial import INTACT, Targets, Trial
from opsbus.arrays import Ints
from opsbus.errors import NoSolutionError
from opsbus.grid.limits import margins_for
from opsbus.grid.outages import Criteria, list_outages
from opsbus.numerics.compiling import solver_clock

NEAR_LIMIT = 0.03  # elements this close to a limit get a cut before they pass it
LARGE = 1_000_000  # buses times outages
ROUNDS_SMALL, ROUNDS_LARGE, PASSES_LARGE = 25, 3, 5
PROGRESS = 0.02  # the share of the penalty that a round must remove to count as progress
MOST_IDLE_ROUNDS = 5
PRECISION = 1e-5  # the relative change in cost at which the search has settled
FEW_LEFT = 40  # limits; with more left, there is no hope of meeting all

_NONE: Ints = np.zeros(0, np.int64)


class Search:
    def __init__(self, goal: Cheapest, criteria: Criteria, effort: Effort) -> None:
        topology = goal.topology
        network = topology.network
        self.goal, self.criteria, self.effort = goal, criteria, effort
        self.outages = list_outages(topology, criteria.outages)
        self.everything = np.arange(len(self.outages))
        self.is_large = len(self.outages) * len(network.buses) > LARGE
        self.normal = criteria.normal_limits(network).accepted
        after = criteria.limits(network).accepted
        margins = margins_for(topology, after, effort.margin)
        self.targets = Targets(
            self.normal.tightened(margins), after.tightened(margins), _NONE, _NONE
        )
        self.chosen = _NONE  # the keys that have cuts
        self.violated_at_start: set[tuple[str, str]] = set()
        self.reach, self.deadline = 1.0, math.inf

    def evaluate(self, flow: PowerFlow, numbers: Ints) -> Trial:
        criteria = replace(self.criteria, outages=tuple(self.outages[k] for k in numbers.tolist()))
        watch = self.effort.margin + NEAR_LIMIT
        return Trial(
            assess(flow, criteria, executor=self.effort.executor, watch=watch),
            numbers,
            self.targets,
        )

    def run(self, first: Trial, earlier: Assessment | None = None) -> Trial:
        """Takes and returns a trial of the whole list. What `earlier` met must be met too."""
        self.deadline = solver_clock() + self.effort.time_limit_s
        slack = SlackTargets.of(earlier.base if earlier else first.flow, self.criteria)
        self.targets = replace(self.targets, collapsing=first.diverged, slack=slack)
        self.violated_at_start = _violated(first)
        unmet = self._unmet(first)
        if earlier:
            achieved = Trial(earlier, self.everything, self.targets)
            unmet = np.intersect1d(unmet, achieved.passed)
            self.violated_at_start &= _violated(achieved)
        best = self._settle(first, beyond_reach=unmet, rescue=True)
        if (
            0 < len(np.intersect1d(unmet, best.passed)) <= FEW_LEFT
            and best.assessment.needs_redispatch
        ):
            strict = self._settle(best, beyond_reach=_NONE, rescue=False)
            is_promising = len(strict.passed) < len(best.passed) or _is_better(strict, best)
            if strict.penalty and is_promising:  # take back what was spent on limits out of reach
                stuck = np.intersect1d(unmet, strict.passed)
                strict = self._settle(strict, beyond_reach=stuck, rescue=False)
            if _is_better(strict, best):
                return strict
        return best

    def _unmet(self, trial: Trial) -> Ints:
        """The keys that a trial passes, less the intact grid's violations that can be removed."""
        outages, elements = self.targets.split(trial.passed)
        flow = trial.flow
        if (outages == INTACT).any():
            with suppress(NoSolutionError):
                flow = self._step(trial, [], reach=1)
        normal = self.normal
        stays = normal.violated(elements, normal.values(flow)[elements])
        was_violated = normal.violated(elements, normal.values(trial.flow)[elements])
        return trial.passed.compress((outages != INTACT) | stays | ~was_violated)

    def _settle(self, start: Trial, beyond_reach: Ints, *, rescue: bool) -> Trial:
        self.targets, self.reach = replace(self.targets, beyond_reach=np.sort(beyond_reach)), 1.0
        best = latest = replace(start, targets=self.targets)
        shortlist = _NONE if self.is_large else self.everything
        for _ in range(PASSES_LARGE if self.is_large else 1):
            has_answer = not rescue or best.flow is not start.flow
            if has_answer and solver_clock() > self.deadline:
                break
            self.chosen = np.union1d(self.chosen, choose_more(latest, self.chosen))
            shortlist = np.unique(
                np.concatenate([shortlist, self.targets.split(self.chosen)[0], latest.diverged])
            )
            improved = self._improve(self._over(latest, shortlist), rescue=rescue)
            latest = (
                latest if improved.flow is latest.flow else self._over(improved, self.everything)
            )
            stalled = best.penalty >= latest.penalty > (1 - PROGRESS) * best.penalty
            if self._is_harmless(latest):
                best = min(best, latest, key=self._merit)
            if stalled or not latest.penalty:
                break
        return best

    def _is_harmless(self, trial: Trial) -> bool:
        """To the intact grid."""
        return _violated(trial) <= self.violated_at_start and not self._strains_slack(trial)

    def _strains_slack(self, trial: Trial) -> bool:
        return self.targets.slack is not None and self.targets.slack.is_further_out(trial.flow)

    def _improve(self, trial: Trial, *, rescue: bool) -> Trial:
        """A worse trial is still the next start: its linearisation corrects the last step."""
        best, idle_rounds = trial, 0
        for _ in range(ROUNDS_LARGE if self.is_large else ROUNDS_SMALL):
            following = self._round(trial, trial.diverged if rescue else _NONE)
            if following is None or len(following.diverged) > len(best.diverged):
                trial, self.reach = best, self.reach / 4
                continue
            more = choose_more(following, self.chosen)
            surprised = np.isin(more, following.passed).any()
            self.chosen = np.union1d(self.chosen, more)
            progress = following.penalty < (1 - PROGRESS) * best.penalty or not following.penalty
            idle_rounds = 0 if progress or surprised else idle_rounds + 1
            before, trial = trial, following
            if self._merit(trial) < self._merit(best) and not self._strains_slack(trial):
                best = trial
            elif not surprised:
                self.reach /= 3
            settled = self._alike(before, trial) and (idle_rounds or not trial.penalty)
            if settled or idle_rounds >= MOST_IDLE_ROUNDS or solver_clock() > self.deadline:
                break
        return best

    def _alike(self, first: Trial, second: Trial) -> bool:
        values = self.goal.value(first.flow), self.goal.value(second.flow)
        same_value = math.isclose(*values, rel_tol=PRECISION)
        return same_value and math.isclose(first.penalty, second.penalty, rel_tol=PROGRESS)

    def _round(self, trial: Trial, rescue: Ints) -> Trial | None:
        cuts = make_cuts(trial, self.outages, self.chosen, rescue, self.criteria)
        try:
            return self.evaluate(self._step(trial, cuts, self.reach), trial.numbers)
        except NoSolutionError:
            return None

    def _step(self, trial: Trial, cuts: Iterable[Cut], reach: float) -> PowerFlow:
        """The next dispatch, as the power flow finds it. Raises NoSolutionError."""
        q_limits = self.criteria.q_limits
        point = self.goal.propose(Adjoint(trial.flow, q_limits=q_limits), self.targets, cuts, reach)
        return solve_power_flow(trial.flow.network, point, q_limits=q_limits)

    def _over(self, trial: Trial, numbers: Ints) -> Trial:
        return trial if len(trial.numbers) == len(numbers) else self.evaluate(trial.flow, numbers)

    def _merit(self, trial: Trial) -> float:
        return self.goal.value(trial.flow) + self.goal.price * trial.penalty


def _violated(trial: Trial) -> set[tuple[str, str]]:
    return {(one.kind, one.element) for one in trial.assessment.intact_violations if not one.known}


def _is_better(trial: Trial, other: Trial) -> bool:
    """Fewer violations now; or as few, and fewer insecure outages with the worst no worse."""
    if len(_violated(trial)) != len(_violated(other)):
        return len(_violated(trial)) < len(_violated(other))
    worst, other_worst = (t.assessment.excess.max(initial=0) for t in (trial, other))
    fewer = trial.assessment.insecure < other.assessment.insecure
    return fewer and worst <= other_worst + NEAR_LIMIT

"""How bad a dispatch is, so that verified plans can be compared with each other and with none."""

from collections.abc import Collection, Iterable

import numpy as np

from opsbus.analysis.remedial.baseline import INTACT, Baseline, Trial
from opsbus.analysis.remedial.constraint import Constraint
from opsbus.analysis.remedial.slack import Slack
from opsbus.arrays import Floats
from opsbus.grid.limits import RATING_TOLERANCE
from opsbus.grid.slack import OUTPUT_TOLERANCE

BY_RANK = 1e4, 1e2, 1.0  # the intact grid, what is new since the last switching, and the rest
ANY_VIOLATION = 0.05  # on top of its excess, so that a cure counts for more than an easing
A_DIVERGENCE = 5.0
NEGLIGIBLE = 0.01  # of a limit's scale, or in per unit for the slack


class Merit:
    def __init__(self, baseline: Baseline, slack: Slack, new_elements: Collection[int]) -> None:
        self.baseline = baseline
        self.slack = slack
        self.weights = np.array([[BY_RANK[0]], [BY_RANK[2]]]).repeat(baseline.size, axis=1)
        self.weights[1, list(new_elements)] = BY_RANK[1]

    def excesses(self, trial: Trial) -> Floats:
        """By element, in the intact grid and at its worst after an outage; 0 for no violation."""
        keys, _, excess = trial.records
        # What a shortlist leaves out is as it was.
        keys_before, excess_before = self.baseline.telling
        is_left_out = ~np.isin(keys_before // trial.size, trial.numbers)
        keys = np.append(keys, keys_before[is_left_out])
        excess = np.append(excess, excess_before[is_left_out])
        is_violated = excess > RATING_TOLERANCE
        keys = keys[is_violated]
        worst = np.zeros((2, trial.size))
        np.maximum.at(worst, ((keys >= 0).astype(int), keys % trial.size), excess[is_violated])
        return worst

    def of(self, trial: Trial) -> float:
        of_limits = self._of_limits(self.excesses(trial))
        slack = self.slack.excess(trial.flow)
        of_slack = BY_RANK[0] * (slack + ANY_VIOLATION * (slack > OUTPUT_TOLERANCE))
        left_out = np.setdiff1d(self.baseline.trial.diverged, trial.numbers)
        return float(of_limits + of_slack + A_DIVERGENCE * (len(trial.diverged) + len(left_out)))

    def gain(self, constraints: Iterable[Constraint], moves: Floats) -> float:
        """How much these moves lower `of`, by the linearisation."""
        worst = np.zeros((2, *self.weights.shape))  # before and after
        for one in constraints:
            if one.aim is not None:
                place = worst[:, int(one.outage != INTACT), one.element]
                np.maximum(place, [one.at_zero, one.excess(moves)], out=place)
        return self._of_limits(worst[0]) - self._of_limits(worst[1])

    def _of_limits(self, worst: Floats) -> float:
        each = np.where(worst > RATING_TOLERANCE, worst.clip(max=1) + ANY_VIOLATION, 0)
        return float((self.weights * each).sum())

    @staticmethod
    def count_now(trial: Trial) -> int:
        """The intact grid's violations that a dispatch could cure."""
        violations = trial.assessment.intact_violations
        return sum(not one.known and one.kind != "reserve" for one in violations)

    def cures_the_intact_grid(self, trial: Trial) -> bool:
        """Of at least one violation."""
        return self.count_now(trial) < self.count_now(self.baseline.trial)

    def is_worth_it(self, trial: Trial) -> bool:
        before = self.baseline.trial
        was = self.excesses(before)
        now = self.excesses(trial)
        is_cured = (was > RATING_TOLERANCE + self.baseline.noise) & (now == 0)
        slack_gain = self.slack.excess(before.flow) - self.slack.excess(trial.flow)
        return bool(
            is_cured.any()
            or max((was - now).max(), slack_gain) >= NEGLIGIBLE
            or len(trial.diverged) < len(before.diverged)
            or self.cures_the_intact_grid(trial)
        )

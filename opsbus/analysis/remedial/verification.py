"""The contingency runs of a search: a shortlist for the rounds, and the whole list at the end."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from opsbus.analysis.contingency.study import JOB_SIZE, assess
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.redispatch.effort import Effort
from opsbus.analysis.remedial.baseline import INTACT, Baseline, Trial
from opsbus.analysis.remedial.constraint import Constraint
from opsbus.arrays import Ints
from opsbus.grid.limits import RATING_TOLERANCE
from opsbus.grid.outages import Criteria, Outage

MOST_RECORDED = 1000  # outages, for which every constrained element is recorded whatever its value
MOST_GROWN = 200  # outages, which are tried because their branch carries more than it did
LEAST_GROWTH = 0.02  # of that branch's rating


class Verifier:
    def __init__(
        self, baseline: Baseline, outages: list[Outage], criteria: Criteria, effort: Effort
    ) -> None:
        self.baseline = baseline
        self.outages = outages
        self.criteria = criteria
        self.effort = effort
        self.surprises: set[int] = set()  # the outages that the shortlist should have had

    def briefly(self, flow: PowerFlow, constraints: Collection[Constraint]) -> Trial:
        """The outages that have a constraint, and those that the moves may bring near a limit."""
        return self._run(flow, self._shortlist(flow, constraints), constraints)

    def in_full(self, flow: PowerFlow, constraints: Iterable[Constraint]) -> Trial:
        trial = self._run(flow, np.arange(len(self.outages)), constraints)
        self.surprises.update(self.baseline.broken_outages(trial).tolist())
        return trial

    def _shortlist(self, flow: PowerFlow, constraints: Iterable[Constraint]) -> Ints:
        baseline = self.baseline
        before = baseline.trial
        limits = before.limits(0)
        count = len(flow.network.branches)
        change = np.nan_to_num(abs(limits.values(flow) - limits.values(before.flow)))
        change[:count] = abs(flow.flows[0] - before.flow.flows[0])
        keys, excess = baseline.telling
        outages, elements = np.divmod(keys, baseline.size)
        # Some of the change in a lost branch's flow reaches the others.
        lost = [
            sum(change[k] for k in self.outages[outage].branches) for outage in outages.tolist()
        ]
        reach = 2 * change[elements] + np.where(elements < count, lost, 0)
        may_matter = excess + reach / limits.scale[elements] > -baseline.margin[elements]
        may_matter &= reach > RATING_TOLERANCE / 4 * limits.scale[elements]
        listed = {*outages[may_matter].tolist(), *self.surprises, *self._grown(flow).tolist()}
        listed |= {one.outage for one in constraints}
        numbers = np.array(sorted(listed - {INTACT}), int)
        return numbers if 2 * len(numbers) < len(self.outages) else np.arange(len(self.outages))

    def _grown(self, flow: PowerFlow) -> Ints:
        """Where the baseline is of a few outages, it cannot tell which of the rest are near."""
        before = self.baseline.trial
        left_out = np.setdiff1d(np.arange(len(self.outages)), before.numbers)
        scale = before.limits(0).scale[: len(flow.network.branches)]
        by_branch = ((abs(flow.flows[0]) - abs(before.flow.flows[0])) / scale).tolist()
        growth = np.array(
            [sum(by_branch[k] for k in self.outages[one].branches) for one in left_out.tolist()]
        )
        largest = np.argsort(-growth, kind="stable")[:MOST_GROWN]
        return left_out[largest[growth[largest] > LEAST_GROWTH]]

    def _run(self, flow: PowerFlow, numbers: Ints, constraints: Iterable[Constraint]) -> Trial:
        is_whole = len(numbers) == len(self.outages)
        listed = tuple(self.outages[k] for k in numbers.tolist())
        criteria = self.criteria if is_whole else replace(self.criteria, outages=listed)
        watch = np.full(self.baseline.size, self.effort.margin / 2)
        watch[watch == 0] = -RATING_TOLERANCE / 2
        if len(numbers) <= MOST_RECORDED:
            watch[[one.element for one in constraints]] = 1
        executor = self.effort.executor if len(numbers) > JOB_SIZE else None
        return Trial(
            assess(flow, criteria, executor=executor, watch=tuple(watch.tolist())), numbers
        )

"""Runs every listed outage on the newest power flow."""

import asyncio

import msgspec
import numpy as np

from opsbus.analysis.contingency.assessment import Assessment
from opsbus.analysis.contingency.study import assess, watch_for
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.bus.columns import criteria_at, point_of
from opsbus.bus.outputs import MOST_LISTED, ContingencyResult, PowerFlowResult
from opsbus.grid.limits import KINDS, drifting_elements
from opsbus.runtime.outage_judge import OutageJudge
from opsbus.runtime.service import Context
from opsbus.runtime.solver import Follower, timed

WORST_OUTAGES, VIOLATIONS_EACH = 50, 100
NEAR_FOR_ADVICE = 0.05  # of a limit's scale: a redispatch may well push these past it


class ContingencyService(Follower):
    name, niceness, spreads = "contingency", 10, True
    watched: tuple[int, ...] = ()  # the elements that have been violated, and are still near it
    last: Assessment | None = None

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.judge = OutageJudge(self.criteria.limits(self.network), self.settings.deadband_hold_s)

    async def work(self, job: PowerFlowResult) -> None:
        result = await asyncio.to_thread(self._gather, job)
        if result.converged:
            self.judge.weigh(result, job)
        await self.publish_result(result, job)

    def _gather(self, flow: PowerFlowResult) -> ContingencyResult:
        """Hands the outages to the pool, and ranks what comes back."""
        base = PowerFlow.at(self.network, point_of(self.network, flow))
        near = self.settings.near
        criteria = criteria_at(self.criteria, flow)
        watch = watch_for(base, criteria, NEAR_FOR_ADVICE)
        watch[list(self.watched)] = near
        assessment, outcome = timed(
            lambda: assess(
                base, criteria, executor=self.pool, watch=tuple(watch.tolist()), earlier=self.last
            )
        )
        self.last = assessment
        if not assessment:
            return ContingencyResult(**outcome)
        threats, breaches = assessment.threats(MOST_LISTED), assessment.outcomes.breaches
        is_watched = np.isin(breaches["element"], self.watched)
        breaches = breaches.compress(assessment.is_violation | is_watched)
        close = assessment.limits.accepted.near(breaches["element"], breaches["value"], near)
        caused = [threat.violation for threat in threats if not threat.violation.existing]
        names = [*close, *(one.element for one in caused if one.kind in KINDS)]
        numbers = [assessment.limits.number(name) for name in names]
        self.watched = tuple(
            np.intersect1d(numbers, drifting_elements(base.topology, assessment.limits))
            .astype(int)
            .tolist()
        )
        telling = [assessment.outages[k].id for k in assessment.telling_outages().tolist()]
        return ContingencyResult(
            **outcome,
            telling=telling if len(telling) <= MOST_LISTED else None,
            near_limits=close,
            caveats=assessment.caveats(),
            switching=flow.switching,
            secure=assessment.secure,
            known_count=assessment.known_count,
            checked=len(assessment.outages),
            insecure=assessment.insecure,
            contingencies=[
                msgspec.structs.replace(outage, violations=outage.violations[:VIOLATIONS_EACH])
                for outage in assessment.ranked(WORST_OUTAGES)
            ],
            threats=threats,
            diverged=[assessment.outages[k].id for k in assessment.newly_diverged[:MOST_LISTED]],
        )

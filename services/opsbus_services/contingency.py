"""Runs every listed outage on the newest power flow."""

import asyncio

import msgspec

from opsbus.analysis.contingency.study import assess
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.bus.columns import point_of
from opsbus.bus.outputs import MOST_LISTED, ContingencyResult, PowerFlowResult
from opsbus.runtime.pool import workers_for
from opsbus.runtime.service import Context
from opsbus.runtime.solver import Follower, timed

WORST_OUTAGES, VIOLATIONS_EACH = 50, 100


class ContingencyService(Follower):
    name, niceness = "contingency", 10

    def __init__(self, context: Context) -> None:
        super().__init__(context, context.settings.workers or workers_for(context.network))

    async def work(self, job: PowerFlowResult) -> None:
        await self.publish_result(await asyncio.to_thread(self._gather, job), job)

    def _gather(self, flow: PowerFlowResult) -> ContingencyResult:
        """Hands the outages to the pool, and ranks what comes back."""
        base = PowerFlow.at(self.network, point_of(self.network, flow))
        assessment, outcome = timed(lambda: assess(base, self.criteria, executor=self.pool))
        if not assessment:
            return ContingencyResult(**outcome)
        return ContingencyResult(
            **outcome,
            switching=flow.switching,
            secure=assessment.secure,
            checked=len(assessment.outages),
            insecure=assessment.insecure,
            contingencies=[
                msgspec.structs.replace(outage, violations=outage.violations[:VIOLATIONS_EACH])
                for outage in assessment.ranked(WORST_OUTAGES)
            ],
            threats=assessment.threats(MOST_LISTED),
            diverged=[assessment.outages[k].id for k in assessment.diverged[:MOST_LISTED]],
        )

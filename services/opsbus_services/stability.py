"""Simulates every listed fault on the newest power flow."""

import asyncio

from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.stability.study import assess_stability
from opsbus.bus.columns import point_of
from opsbus.bus.outputs import MOST_LISTED, PowerFlowResult, StabilityResult
from opsbus.grid.dynamics import DynamicCriteria
from opsbus.runtime.solver import Follower, timed


class StabilityService(Follower):
    name, niceness, spreads = "stability", 15, True

    async def start(self) -> None:
        if self.dynamic:
            await super().start()

    async def work(self, job: PowerFlowResult) -> None:
        if self.dynamic:
            await self.publish_result(await asyncio.to_thread(self._gather, job, self.dynamic), job)

    def _gather(self, flow: PowerFlowResult, dynamic: DynamicCriteria) -> StabilityResult:
        base = PowerFlow.at(self.network, point_of(self.network, flow))
        found, outcome = timed(lambda: assess_stability(base, dynamic, executor=self.pool))
        if not found:
            return StabilityResult(**outcome)
        return StabilityResult(
            **outcome,
            switching=flow.switching,
            stable=found.stable,
            checked=len(found.outcomes),
            unstable=found.unstable,
            failed=found.without_verdict,
            caveats=found.caveats,
            faults=[found.outcomes[k] for k in found.worst_first()[:MOST_LISTED]],
        )

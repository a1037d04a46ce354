"""Keeps a plan for each outage that the standing advice leaves uncovered."""

import asyncio
import time

from msgspec.structs import replace

from opsbus.analysis.opf.corrective import Correction, corrective_plans
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.bus.columns import criteria_at, point_of
from opsbus.bus.outputs import CorrectiveResult, PowerFlowResult, Ratings, Setpoint
from opsbus.grid.findings import CorrectivePlan
from opsbus.grid.outages import list_outages
from opsbus.runtime.service import Context
from opsbus.runtime.solver import Solver

MOST_PLANS = 200  # the worst outages', so that a message fits the bus
AT_ONCE = 16


class CorrectiveService(Solver[PowerFlowResult]):
    """Plans are for the grid as it is. A long list is worked through in turns, oldest first."""

    name, niceness, starts_warm, spreads = "corrective", 19, False, True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.flow: PowerFlowResult | None = None
        self.advice: Setpoint | None = None
        self.last = CorrectiveResult(converged=True)
        self.ratings: Ratings | None = None  # those that the last plans were made for

    async def start(self) -> None:
        await self.follow(PowerFlowResult, self._take)
        await self.follow(Setpoint, self._take)

    async def _take(self, message: PowerFlowResult | Setpoint) -> None:
        if isinstance(message, Setpoint):
            self.advice = None if message.status == "withdrawn" else message
        else:
            self.flow = message
        if self.flow and (self.last.advice or (self.advice and self.advice.uncovered)):
            self.metrics.count_message("accepted")
            self.jobs.put(self.flow)

    async def work(self, job: PowerFlowResult) -> None:
        advice, result = self.advice, CorrectiveResult(converged=True, switching=job.switching)
        if advice and advice.uncovered and job.converged:
            since = time.time() - self.settings.advice_s
            same_grid = self.last.switching == job.switching and self.ratings == job.ratings
            kept = [p for p in self.last.plans if same_grid and (p.received or 0) > since]
            result = await asyncio.to_thread(
                self._plan, job, [left.id for left in advice.uncovered], kept
            )
            result.advice = advice.id
        self.last = result
        self.ratings = job.ratings
        await self.publish_result(result, job)

    def _plan(
        self, flow: PowerFlowResult, wanted: list[str], kept: list[CorrectivePlan]
    ) -> CorrectiveResult:
        base, started = PowerFlow.at(self.network, point_of(self.network, flow)), time.monotonic()
        by_id = {outage.id: outage for outage in list_outages(base.topology, self.criteria.outages)}
        wanted = [name for name in wanted if name in by_id]  # not the intact grid, nor the faults
        plans, made_at = {one.id: one for one in kept}, {one.id: one.received or 0 for one in kept}
        turns = [
            by_id[name]
            for name in sorted(wanted[:MOST_PLANS], key=lambda name: made_at.get(name, 0))
        ]
        while turns and time.monotonic() - started < self.settings.search_s:
            for made in corrective_plans(
                base, turns[:AT_ONCE], Correction(criteria_at(self.criteria, flow)), self.pool
            ):
                plans[made.id] = replace(made, received=flow.received)
            del turns[:AT_ONCE]
        listed = [plans[name] for name in wanted[:MOST_PLANS] if name in plans]
        return CorrectiveResult(
            converged=True,
            solve_s=time.monotonic() - started,
            switching=flow.switching,
            plans=listed,
            pending=len(wanted) - len(listed),
        )

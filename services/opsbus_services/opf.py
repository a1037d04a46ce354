"""Publishes the cheapest dispatch for the newest loads and switching."""

import logging

from opsbus.analysis.opf.solve import solve_opf
from opsbus.analysis.resident import held
from opsbus.bus.columns import grid_columns, point_of
from opsbus.bus.outputs import OpfResult, PowerFlowResult
from opsbus.runtime.solver import Follower, timed


class OpfService(Follower):
    name, niceness = "opf", 19

    async def start(self) -> None:
        if self.network.generators.p_cost:
            await super().start()
        else:
            logging.getLogger("opsbus").warning("the case has no costs, so the opf service is idle")

    async def work(self, job: PowerFlowResult) -> None:
        await self.publish_result(await self.in_pool(solve, job), job)


def solve(flow: PowerFlowResult) -> OpfResult:
    network = held(flow.model)
    optimum, outcome = timed(lambda: solve_opf(network, point_of(network, flow)))
    if not optimum:
        return OpfResult(**outcome)
    return OpfResult(
        **outcome,
        **grid_columns(optimum.flow),
        objective=optimum.objective,
        price_p=optimum.price_p.tolist(),
        price_q=optimum.price_q.tolist(),
    )

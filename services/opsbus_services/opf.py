"""Publishes the best dispatch for the newest loads and switching."""

import logging

from opsbus.analysis.opf.solve import solve_opf
from opsbus.analysis.resident import held
from opsbus.bus.columns import optimum_columns, point_of
from opsbus.bus.outputs import OpfResult, PowerFlowResult
from opsbus.grid.loads import shedding_between
from opsbus.numerics.interior_point import Memory
from opsbus.runtime.solver import Follower, timed

_last = Memory()  # in the worker


class OpfService(Follower):
    name, niceness = "opf", 19

    async def start(self) -> None:
        if self.network.generators.p_cost or self.settings.opf_objective != "cost":
            await super().start()
        else:
            logging.getLogger("opsbus").warning("the case has no costs, so the opf service is idle")

    async def work(self, job: PowerFlowResult) -> None:
        choices = self.settings.opf_objective, self.settings.opf_method, self.criteria.controls
        await self.publish_result(await self.in_pool(solve, job, *choices), job)


def solve(flow: PowerFlowResult, objective: str, method: str, controls: bool) -> OpfResult:
    network = held(flow.model)
    point = point_of(network, flow)
    optimum, outcome = timed(
        lambda: solve_opf(
            network, point, objective=objective, method=method, controls=controls, memory=_last
        )
    )
    if not optimum:
        return OpfResult(**outcome, aim=objective)
    shedding = shedding_between(network, point, optimum.flow.point)
    return OpfResult(
        **outcome,
        **optimum_columns(optimum, point),
        aim=objective,
        shedding=shedding if objective == "shedding" else [],
    )

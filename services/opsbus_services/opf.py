"""Publishes the best dispatch for the newest loads and switching."""

import logging

import numpy as np

from opsbus.analysis.opf.solve import solve_opf
from opsbus.analysis.resident import held
from opsbus.bus.columns import grid_columns, point_of
from opsbus.bus.outputs import OpfResult, PowerFlowResult
from opsbus.grid.loads import shedding_between
from opsbus.runtime.solver import Follower, timed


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
        lambda: solve_opf(network, point, objective=objective, method=method, controls=controls)
    )
    if not optimum:
        return OpfResult(**outcome, aim=objective)
    best, moved = (
        optimum.flow.point,
        np.flatnonzero(optimum.flow.point.tap_ratio != point.tap_ratio),
    )
    return OpfResult(
        **outcome,
        **grid_columns(optimum.flow),
        aim=objective,
        objective=optimum.objective,
        shedding=shedding_between(network, point, best) if objective == "shedding" else [],
        tap_branch=(moved + 1).tolist(),
        tap_ratio=best.tap_ratio[moved].tolist(),
        shunt_change_mvar=[change * network.base_mva for change in best.shunt_change],
        price_p=optimum.price_p.tolist(),
        price_q=optimum.price_q.tolist(),
    )

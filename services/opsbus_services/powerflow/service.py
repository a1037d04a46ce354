"""Merges every input as it arrives, and solves the newest state."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import msgspec

from opsbus.analysis.estimation.units import wrong_injections
from opsbus.analysis.powerflow.controls import Regulation
from opsbus.analysis.powerflow.failure import short_buses
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.powerflow.tracking import Tracker
from opsbus.analysis.resident import held
from opsbus.bus.columns import point_of, power_flow_columns, switched, switching_of
from opsbus.bus.connection import TROUBLE
from opsbus.bus.inputs import Generation, Input, Load, Noise, State
from opsbus.bus.outputs import Output, PowerFlowResult, Switching
from opsbus.bus.topics import TOPIC_OF
from opsbus.errors import NoSolutionError
from opsbus.grid.limits import Limits, drifting_elements
from opsbus.grid.live import LiveGrid
from opsbus.grid.network import OperatingPoint
from opsbus.grid.outages import Criteria
from opsbus.grid.topology import find_topology
from opsbus.runtime.intake import Intake
from opsbus.runtime.service import Context
from opsbus.runtime.solver import Solver, timed
from opsbus_services.powerflow.angles import wrong_angles
from opsbus_services.powerflow.judge import IntactJudge
from opsbus_services.powerflow.updates import apply_generation, apply_load, apply_state

UNSOLVED_ERROR_PU = 1.0  # stands for the error of a state that has no solution
UPDATES: dict[type[Input], Callable[[LiveGrid, Any], LiveGrid]] = {
    Load: apply_load,
    Generation: apply_generation,
    State: apply_state,
}

Solution = tuple[PowerFlowResult, OperatingPoint | None]


class PowerFlowService(Solver[Output]):
    name = "powerflow"
    grid: LiveGrid  # made in `start`, from the stored switching

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.intake: Intake = Intake(
            self, {TOPIC_OF[kind]: kind for kind in UPDATES}, self._merge, self.jobs.put
        )
        self.last_state: State | None = None
        self.noise: Noise | None = None
        self.judge = IntactJudge(self.network, self.settings.deadband_hold_s)
        self.unchecked: tuple[LiveGrid, State] | None = None  # the newest state, until it is solved
        self.wrong_state = ""  # why the last state cannot be right
        self.state_error_pu = 0.0
        self.switching: Switching | None = None

    async def start(self) -> None:
        await super().start()
        for model in self.network.known_ids:
            self.switching = self.switching or await self.storage.get_switching(model)
        point = switched(self.network, self.switching)
        last = await self.storage.latest(PowerFlowResult)
        if last and last.converged and last.model == self.network.id and self.is_fresh(last):
            point = point_of(self.network, last)  # a new replica has missed the partial updates
        self.grid = LiveGrid.at(find_topology(self.network, point), point)
        await self.intake.listen()

    def _merge(self, message: Input, _: float) -> None:
        self.grid = UPDATES[type(message)](self.grid, message)
        if isinstance(message, State):
            self.last_state = message
            self.noise = message.noise
            self.unchecked = self.grid, message
        elif self.noise:  # what this input changes is no noise
            self.noise = msgspec.structs.replace(self.noise, jumped_at=message.time)

    async def work(self, job: Output) -> None:
        grid = self.grid
        cause = self.intake.newest
        state = self.last_state
        noise = self.noise
        unchecked = self.unchecked
        if unchecked:
            result, solved = await self._check_state(*unchecked)
            if self.unchecked is unchecked:
                self.unchecked = None
        if not unchecked or unchecked[0] is not grid:  # later inputs have been merged into it
            result, solved = await self._solve_grid(grid, controls=self.criteria.controls)
        result.state_error_pu = self.state_error_pu
        result.unobservable = (state and state.unobservable) or []
        result.suspect_buses = (state and state.suspect_buses) or []
        if solved:
            result.noise = noise
            self.judge.weigh(result, solved, cause.source_time or 0)
        await self.publish_result(result, cause)
        if solved and self.grid.point.vm is grid.point.vm:  # unless a newer state has come
            self.grid = self.grid.starting_from(solved)
        switching = switching_of(self.network, grid.point)
        if solved and switching != self.switching and not self.lease.is_failing:
            with suppress(*TROUBLE):  # the next result tries again
                await self.storage.put_switching(self.network.id, switching)
                self.switching = switching

    async def _check_state(self, grid: LiveGrid, message: State) -> Solution:
        """Solve a state as it came, to learn how well the model reproduces it."""
        self.wrong_state = wrong_angles(grid, message)
        result, solved = await self._solve_grid(grid, controls=False)  # it shows where they are
        self.state_error_pu = UNSOLVED_ERROR_PU
        if solved:
            errors = abs(solved.voltage - grid.point.voltage)[grid.topology.energised]
            self.state_error_pu = float(errors.max())
        return result, solved

    async def _solve_grid(self, grid: LiveGrid, *, controls: bool) -> Solution:
        """What cannot be right gets no values, so that no other service passes a verdict on it."""
        if reason := self.wrong_state or wrong_injections(grid.topology, grid.point):
            return PowerFlowResult(converged=False, reason=reason, implausible=True), None
        rules = replace(self.criteria, outages=(), controls=controls)  # a long list is not sent
        return await self.in_pool(solve, self.network.id, grid.point, rules, self.settings.near)


@lru_cache(maxsize=1)
def _tracker(model: str, q_limits: bool) -> Tracker:
    return Tracker(held(model), q_limits=q_limits)


def solve(model: str, point: OperatingPoint, rules: Criteria, near: float) -> Solution:
    q_limits = rules.q_limits
    failures: list[NoSolutionError] = []

    def solved() -> PowerFlow:
        fixed = _tracker(model, q_limits).solve(point)
        if not rules.controls:
            return fixed
        return Regulation(fixed.network).settle(fixed, q_limits=q_limits)

    flow, outcome = timed(solved, failures.append)
    if not flow:
        return PowerFlowResult(**outcome, short_buses=short_buses(failures[0])), None
    drifting = drifting_elements(flow.topology)
    close = Limits.normal(flow.network).near(drifting, flow.monitored[drifting], near)
    columns = power_flow_columns(flow, rules)
    return PowerFlowResult(**outcome, **columns, near_limits=close), flow.point

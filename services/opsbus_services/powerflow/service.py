"""Merges every input as it arrives, and solves the newest state."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import msgspec

from opsbus.analysis.estimation.units import wrong_injections
from opsbus.analysis.powerflow.controls import Regulation
from opsbus.analysis.powerflow.failure import short_buses
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.powerflow.tracking import Tracker
from opsbus.analysis.resident import held
from opsbus.bus.columns import point_of, power_flow_columns, switched, switching_of, with_ratings
from opsbus.bus.connection import TROUBLE
from opsbus.bus.inputs import Generation, Input, Load, Noise, Rating, State
from opsbus.bus.outputs import Output, PowerFlowResult, Switching
from opsbus.bus.topics import TOPIC_OF
from opsbus.errors import NoSolutionError
from opsbus.grid.limits import drifting_elements
from opsbus.grid.live import LiveGrid
from opsbus.grid.network import OperatingPoint
from opsbus.grid.outages import Criteria
from opsbus.grid.topology import find_topology
from opsbus.runtime.intake import Intake
from opsbus.runtime.service import Context
from opsbus.runtime.solver import Solver, timed
from opsbus_services.powerflow.angles import wrong_angles
from opsbus_services.powerflow.judge import IntactJudge
from opsbus_services.powerflow.ratings import LiveRatings
from opsbus_services.powerflow.updates import apply_generation, apply_load, apply_state

UNSOLVED_ERROR_PU = 1.0  # stands for the error of a state that has no solution
RATINGS_PULSE_S = 0.1
TAKEN: list[type[Input]] = [Load, Generation, State, Rating]

Solution = tuple[PowerFlowResult, OperatingPoint | None]


class PowerFlowService(Solver[Output]):
    name = "powerflow"
    grid: LiveGrid  # made in `start`, from the stored switching

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.intake: Intake = Intake(
            self, {TOPIC_OF[kind]: kind for kind in TAKEN}, self._merge, self.jobs.put
        )
        self.updates: dict[type[Input], Callable[[LiveGrid, Any], LiveGrid]] = {
            Load: apply_load,
            Generation: apply_generation,
            State: partial(apply_state, q_limits=self.criteria.q_limits),
        }
        self.last_state: State | None = None
        self.noise: Noise | None = None
        self.judge = IntactJudge(self.settings.deadband_hold_s)
        self.unchecked: tuple[LiveGrid, State] | None = None  # the newest state, until it is solved
        self.wrong_state = ""  # why the last state cannot be right
        self.state_error_pu = 0.0
        self.switching: Switching | None = None
        self.ratings = LiveRatings(self.network)
        self.stored_ratings = self.ratings.kept
        self.inherited: PowerFlowResult | None = None  # the result that it started from

    async def start(self) -> None:
        await super().start()
        for model in self.network.known_ids:
            self.switching = self.switching or await self.storage.get_switching(model)
        self.ratings = LiveRatings(self.network, await self.storage.get_ratings(self.network.id))
        self.stored_ratings = self.ratings.kept
        point = switched(self.network, self.switching)
        last = await self.storage.latest(PowerFlowResult)
        if last and last.converged and last.model == self.network.id and self.is_fresh(last):
            point = point_of(self.network, last)  # a new replica has missed the partial updates
            self.inherited = last
        self.grid = LiveGrid.at(find_topology(self.network, point), point)
        await self.intake.listen()

    def duties(self) -> list[Callable[[], Awaitable[None]]]:
        return [*super().duties(), self._expire_ratings, self._store_ratings]

    async def _expire_ratings(self) -> None:
        while True:
            if self.ratings.expire(time.time()):
                self._judge_again()
            await asyncio.sleep(RATINGS_PULSE_S)

    async def _store_ratings(self) -> None:
        while True:
            kept = self.ratings.kept
            if kept is not self.stored_ratings and self.leads and not self.lease.is_failing:
                with suppress(*TROUBLE):  # the next pulse tries again
                    await self.storage.put_ratings(self.network.id, kept)
                    self.stored_ratings = kept
            await asyncio.sleep(RATINGS_PULSE_S)

    def _judge_again(self) -> None:
        """By new ratings. The result keeps the times of its measurements, however old."""
        cause = self.intake.newest if self.intake.newest.received else self.inherited
        if cause:
            self.jobs.put(cause)

    def _merge(self, message: Input, received: float) -> None:
        if isinstance(message, Rating):
            before = self.ratings.in_force
            self.ratings.apply(message, received)
            if self.ratings.in_force != before:
                self._judge_again()
            return
        self.grid = self.updates[type(message)](self.grid, message)
        if isinstance(message, State):
            self.last_state = message
            self.noise = message.noise
            self.unchecked = self.grid, message
        elif self.noise:  # what this input changes is no noise
            self.noise = msgspec.structs.replace(self.noise, jumped_at=message.time)

    async def work(self, job: Output) -> None:
        grid = self.grid
        cause = self.intake.newest
        state: State | PowerFlowResult | None = self.last_state
        noise = self.noise
        if not cause.received and self.inherited:  # its doubts hold until a measurement comes
            cause = state = self.inherited
            noise = self.inherited.noise
        ratings = self.ratings.in_force
        criteria = with_ratings(self.criteria, ratings)
        unchecked = self.unchecked
        if unchecked:
            result, solved = await self._check_state(*unchecked, criteria)
            if self.unchecked is unchecked:
                self.unchecked = None
        if not unchecked or unchecked[0] is not grid:  # later inputs have been merged into it
            result, solved = await self._solve_grid(grid, criteria)
        result.ratings = ratings
        result.state_error_pu = self.state_error_pu
        if cause is self.inherited:
            result.state_error_pu = cause.state_error_pu
        result.unobservable = (state and state.unobservable) or []
        result.suspect_buses = (state and state.suspect_buses) or []
        if solved:
            result.noise = noise
            limits = criteria.normal_limits(self.network)
            self.judge.weigh(result, solved, limits, cause.source_time or 0)
        await self.publish_result(result, cause)
        if solved and self.grid.point.vm is grid.point.vm:  # unless a newer state has come
            self.grid = self.grid.starting_from(solved)
        switching = switching_of(self.network, grid.point)
        if solved and switching != self.switching and not self.lease.is_failing:
            with suppress(*TROUBLE):  # the next result tries again
                await self.storage.put_switching(self.network.id, switching)
                self.switching = switching

    async def _check_state(self, grid: LiveGrid, message: State, criteria: Criteria) -> Solution:
        """Solve a state as it came, to learn how well the model reproduces it."""
        self.wrong_state = wrong_angles(grid, message)
        fixed = replace(criteria, controls=False)  # it shows where they are
        result, solved = await self._solve_grid(grid, fixed)
        self.state_error_pu = UNSOLVED_ERROR_PU
        if solved:
            errors = abs(solved.voltage - grid.point.voltage)[grid.topology.energised]
            self.state_error_pu = float(errors.max())
        return result, solved

    async def _solve_grid(self, grid: LiveGrid, criteria: Criteria) -> Solution:
        """What cannot be right gets no values, so that no other service passes a verdict on it."""
        if reason := self.wrong_state or wrong_injections(grid.topology, grid.point):
            return PowerFlowResult(converged=False, reason=reason, implausible=True), None
        rules = replace(criteria, outages=())  # a long list is not sent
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
    limits = rules.normal_limits(flow.network).accepted
    drifting = drifting_elements(flow.topology, limits)
    close = limits.near(drifting, limits.values(flow)[drifting], near)
    columns = power_flow_columns(flow, rules)
    return PowerFlowResult(**outcome, **columns, near_limits=close), flow.point

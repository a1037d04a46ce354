"""The periods to plan, how each fares with the devices left alone, and the judging of a schedule.

A schedule has a level for each block and gang. A block is the periods of one hour, so that limits
on steps mean the same at any interval. Its values are those of the monitored elements.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from opsbus.analysis.powerflow.solve import PowerFlow, solve_from, solve_power_flow
from opsbus.analysis.resident import spread
from opsbus.analysis.taps.gangs import find_gangs
from opsbus.arrays import Bools, Floats, Ints
from opsbus.errors import NoSolutionError
from opsbus.grid.admittance import branch_admittances
from opsbus.grid.limits import RATING_TOLERANCE, Limits
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.regulators import Regulators
from opsbus.grid.topology import recent_topology

HOUR_S, DAY_S = 3600.0, 86_400.0

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Rules:
    max_moves: int = 4  # operations of a device in a day
    max_steps: int = 4  # in an hour; 0 is any
    move_cost: float = 0.05  # the deviation that an operation must save, in pu·h
    q_limits: bool = True
    moves_made: tuple[int, ...] = ()  # by device: those that already count against the first day
    resting: tuple[int, ...] = ()  # the devices that have had their steps for the first hour


class Solution(NamedTuple):
    point: OperatingPoint
    values: Floats  # zero at a dead bus


@dataclass(frozen=True, eq=False)
class Outcome:
    """A schedule, solved in each period that has a solution when left alone."""

    levels: Ints
    points: list[OperatingPoint]
    values: Floats


class Day:
    def __init__(
        self,
        network: Network,
        times_s: Floats,
        points: Sequence[OperatingPoint],
        targets: Floats,
        rules: Rules,
        executor: Executor | None = None,
    ) -> None:
        """The points differ only in their loads and outputs. Raises NoSolutionError."""
        self.network, self.times_s, self.rules, self.executor = network, times_s, rules, executor
        self.topology, self.devices = recent_topology(network, points[0]), Regulators(network)
        self.present = self.devices.positions(points[0])
        self.gangs = find_gangs(self.topology, self.present)
        counts = self.topology.energised & ~network.buses.is_star
        self.weights: Floats = np.append(np.zeros(len(network.branches)), counts)
        self.targets = np.append(np.zeros(len(network.branches)), targets)
        self._divide_into_blocks()

        found = list(self.map(_left_alone, points))
        self.failures = {k: one for k, one in enumerate(found) if isinstance(one, str)}
        self.solved = np.setdiff1d(np.arange(len(points)), list(self.failures))
        if not len(self.solved):
            raise NoSolutionError(f"no period has a solution: {self.failures[0]}")
        self.block, self.hours = self.block_of[self.solved], _hours(times_s)[self.solved]
        levels = np.tile(
            np.array([gang.present for gang in self.gangs], int), (len(self.starts), 1)
        )
        self.alone = _outcome(levels, [one for one in found if not isinstance(one, str)])
        self.deviation_before = self.deviation(self.alone.values)

    def _divide_into_blocks(self) -> None:
        times, starts = self.times_s - self.times_s[0], [0.0]
        for time in times.tolist():
            starts += [time] * (time > starts[-1] + HOUR_S - 1)
        self.starts, self.block_of = np.array(starts), np.searchsorted(starts, times, "right") - 1
        self.day_of = (self.starts // DAY_S).astype(int)
        waited = np.maximum(np.diff(self.starts, prepend=0) // HOUR_S, 1)
        self._most_steps = (self.rules.max_steps or np.inf) * waited

    def map(self, job: Callable[..., Answer], *arguments: Sequence[Any]) -> Iterator[Answer]:
        """Each job is given the network, whether reactive limits hold, and its own arguments."""
        q_limits = [self.rules.q_limits] * len(arguments[0])
        return spread(self.executor, self.network, job, q_limits, *arguments)

    def positions(self, levels: Ints) -> Floats:
        """Those of all devices, for each row of levels."""
        positions = np.tile(self.present, (len(levels), 1))
        for gang, column in zip(self.gangs, levels.T, strict=True):
            positions[:, gang.members] = gang.settings[column]
        return positions

    def solve(self, levels: Ints, near: Outcome) -> Outcome | None:
        """None if a period has no solution."""
        is_moved = (levels != self.alone.levels).any(axis=1)[self.block]
        known = [near if moved else self.alone for moved in is_moved]
        found = [Solution(one.points[k], one.values[k]) for k, one in enumerate(known)]
        changed = np.flatnonzero((levels != near.levels).any(axis=1)[self.block] & is_moved)
        positions = self.positions(levels)[self.block]
        starts = [self.devices.applied(near.points[k], positions[k]) for k in changed]
        for k, one in zip(changed, self.map(_moved, starts), strict=True):
            if not one:
                return None
            found[k] = one
        return _outcome(levels, found)

    def deviation(self, values: Floats) -> Floats:
        return np.asarray(abs(values - self.targets) @ self.weights)

    @cached_property
    def limits(self) -> Limits:
        return Limits.normal(self.network)

    def bounds(self, margin: float) -> tuple[Floats, Floats]:
        """By period and element: no new violation, and none made worse. In units of the scale."""
        limits, before = self.limits, self.alone.values
        slack, is_violated = RATING_TOLERANCE * limits.scale, limits.violated(slice(None), before)
        leeway = is_violated * slack * (0.5 if margin else 1)
        inset = margin * limits.scale - (not margin) * slack * 0.99
        return np.minimum(limits.low + inset, before - leeway), np.maximum(
            limits.high - inset, before + leeway
        )

    @cached_property
    def allowed(self) -> tuple[Floats, Floats]:
        return self.bounds(0)

    def is_harmed(self, values: Floats, period: int | slice = slice(None)) -> Bools:
        """By element. A value that is not a number is harm."""
        low, high = self.allowed
        return np.asarray(~((low[period] <= values) & (values <= high[period])))

    def is_safe(self, outcome: Outcome) -> bool:
        is_worse = self.deviation(outcome.values) > self.deviation_before
        return not (is_worse.any() or self.is_harmed(outcome.values).any())

    def operations(self, levels: Ints) -> Bools:
        """By block and gang. There may be more axes before those."""
        first = np.broadcast_to(self.alone.levels[:1], levels[..., :1, :].shape)
        return np.asarray(np.diff(levels, axis=-2, prepend=first) != 0)

    def spare_moves(self, gang: int) -> int:
        """On the first day."""
        made = self.rules.moves_made
        used = max(made[k] for k in self.gangs[gang].members) if made else 0
        return max(0, self.rules.max_moves - used)

    def steps_allowed(self, gang: int) -> Floats:
        """By block."""
        is_resting = np.isin(self.gangs[gang].members, self.rules.resting).any()
        return np.append(0, self._most_steps[1:]) if is_resting else self._most_steps

    def merit(self, outcome: Outcome) -> float:
        """The lower the better."""
        moves = self.operations(outcome.levels).sum(axis=0) @ self.move_costs
        return float(self.hours @ self.deviation(outcome.values) + moves)

    @cached_property
    def move_costs(self) -> Floats:
        return np.array([(self.rules.move_cost + 1e-7) * len(g.members) for g in self.gangs])


def _hours(times_s: Floats) -> Floats:
    """Each period's length. The last is as long as the one before."""
    lengths = np.diff(times_s) / HOUR_S
    return np.append(lengths, lengths[-1:] if len(lengths) else 1.0)


def _outcome(levels: Ints, found: list[Solution]) -> Outcome:
    return Outcome(levels, [one.point for one in found], np.array([one.values for one in found]))


def flow_at(network: Network, point: OperatingPoint) -> PowerFlow:
    topology = recent_topology(network, point)
    y = branch_admittances(network.branches, point.tap_ratio, topology.in_service)
    return PowerFlow(topology, point, y, 0)


def _left_alone(network: Network, q_limits: bool, point: OperatingPoint) -> Solution | str:
    try:
        flow = solve_power_flow(network, point, q_limits=q_limits)
    except NoSolutionError as error:
        return str(error)
    return Solution(flow.point, np.nan_to_num(flow.monitored))


def _moved(network: Network, q_limits: bool, point: OperatingPoint) -> Solution | None:
    start = flow_at(network, point)
    try:
        flow = solve_from(start.topology, point, start.admittances, q_limits=q_limits)
    except NoSolutionError:
        return None
    return Solution(flow.point, np.nan_to_num(flow.monitored))

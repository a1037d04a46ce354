"""A local search by true power flows, for the gains that need several gangs to move at once.

A try shifts a gang, and those most like it in their effect, over the stretch of the day in which
each rests. Its budget is counted in power flows, so that a seed always gives the same plan.
"""

import numpy as np

from opsbus.analysis.taps.batch import TapBatch
from opsbus.analysis.taps.day import Day, Outcome, flow_at
from opsbus.analysis.taps.paths import keeps_limits
from opsbus.analysis.taps.slopes import Slopes, loaded_branches
from opsbus.arrays import Floats, Ints
from opsbus.grid.network import Network, OperatingPoint

BUDGET = 1.5e6  # power flows times buses
TOGETHER, MOST_IDLE_ROUNDS = 4, 8
SHIFTS = np.array([-3, -2, -1, -1, 0, 0, 0, 1, 1, 2, 3])


def polished(day: Day, best: Outcome, slopes: Slopes, seed: int) -> Outcome:
    random, periods, idle = np.random.default_rng(seed), len(day.block), 0
    count = max(32, 256 // periods)
    rounds = int(BUDGET / (count * periods * len(day.network.buses)))
    groups = _alike(day, slopes) if rounds else np.zeros((0, 0), int)
    for _ in range(rounds):
        tries = np.array([_shifted(day, best.levels, groups, random) for _ in range(count)])
        merits = _merits(day, best, tries)
        found = (
            day.solve(tries[merits.argmin()], best)
            if merits.min() < day.merit(best) - 1e-7
            else None
        )
        if found and day.is_safe(found) and day.merit(found) < day.merit(best):
            best, idle = found, 0
        elif (idle := idle + 1) == MOST_IDLE_ROUNDS:
            break
    return best


def _alike(day: Day, slopes: Slopes) -> Ints:
    """For each gang: itself, and those whose effects on the voltages overlap its own most."""
    effects = abs(slopes.matrix(len(day.weights))) * day.weights
    overlap = (effects @ effects.T).toarray()
    np.fill_diagonal(overlap, np.inf)
    return np.argsort(-overlap, axis=1, kind="stable")[:, :TOGETHER]


def _shifted(day: Day, levels: Ints, groups: Ints, random: np.random.Generator) -> Ints:
    levels, block = levels.copy(), random.integers(len(levels))
    group = groups[random.integers(len(groups))]
    for gang, shift in zip(group.tolist(), random.choice(SHIFTS, len(group)), strict=True):
        path = levels[:, gang]
        rest = np.append(0, np.cumsum(np.diff(path) != 0))
        path = (path + shift * (rest == rest[block])).clip(0, len(day.gangs[gang].steps) - 1)
        if keeps_limits(day, gang, path):
            levels[:, gang] = path
    return levels


def _merits(day: Day, near: Outcome, tries: Ints) -> Floats:
    """Infinite for one that is not safe."""
    merits = day.operations(tries).sum(axis=1) @ day.move_costs
    positions = [day.positions(tries[:, block]) for block in day.block]
    watched = [loaded_branches(day, near)] * len(positions)
    for period, values in enumerate(day.map(_values, near.points, positions, watched)):
        deviation = day.deviation(values)
        is_safe = (deviation <= day.deviation_before[period] + 1e-7) & ~day.is_harmed(
            values, period
        ).any(axis=1)
        merits += np.where(is_safe, day.hours[period] * deviation, np.inf)
    return np.asarray(merits)


def _values(
    network: Network, q_limits: bool, point: OperatingPoint, positions: Floats, watched: Ints
) -> Floats:
    distinct, places = np.unique(positions, axis=0, return_inverse=True)
    batch = TapBatch(flow_at(network, point), watched, q_limits=q_limits)
    return batch.monitored(distinct)[places.ravel()]

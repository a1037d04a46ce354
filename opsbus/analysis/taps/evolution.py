"""Leone Filho's search, an hour at a time, with the fitness

    1000 / Σ (|V - target|·(1 + η·moved/gangs))^¼

It weighs no limits on voltages or flows, so its schedule can bring violations.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from opsbus.analysis.taps.batch import TapBatch
from opsbus.analysis.taps.day import Day, Outcome, flow_at
from opsbus.arrays import Floats, Ints
from opsbus.numerics.genetic import fittest

SWITCHING_PENALTY = 0.6  # η


def evolve(day: Day, seed: int, progress: Callable[[int, int], None], penalty: float) -> Outcome:
    """With a limit on steps, that is its perturbation mode. Without one, the gangs are free."""
    random, now, numbers = np.random.default_rng(seed), day.alone, range(len(day.gangs))
    for block in np.unique(day.block) if day.gangs else ():
        last, today = now.levels[block], day.day_of == day.day_of[block]
        made = day.operations(now.levels)[today].sum(axis=0)
        most = [day.rules.max_moves if day.day_of[block] else day.spare_moves(k) for k in numbers]
        reach = np.where(made < most, [day.steps_allowed(k)[block] for k in numbers], -1)
        ranges = [
            np.append(
                np.flatnonzero(gang.distance(level, np.arange(len(gang.steps))) <= steps), level
            )
            for gang, level, steps in zip(day.gangs, last, reach, strict=True)
        ]
        low, high = (np.array([end(levels) for levels in ranges]) for end in (np.min, np.max))
        flow = flow_at(day.network, now.points[np.flatnonzero(day.block == block)[0]])
        batch = TapBatch(flow, np.zeros(0, int), q_limits=day.rules.q_limits)
        levels = now.levels.copy()
        levels[block:] = fittest(partial(_fitness, day, batch, last, penalty), low, high, random)
        now = day.solve(levels, now) or now
        progress(block + 1, len(day.starts))
    return now


def _fitness(day: Day, batch: TapBatch, last: Ints, penalty: float, population: Ints) -> Floats:
    distinct, places = np.unique(population, axis=0, return_inverse=True)
    errors = abs(batch.monitored(day.positions(distinct)) - day.targets)[:, day.weights > 0]
    switching = 1 + penalty * (distinct != last).mean(axis=1, keepdims=True)
    fitness = 1000 / (((errors * switching) ** 0.25).sum(axis=1) + 1e-12)
    return np.asarray(np.nan_to_num(fitness)[places.ravel()])

"""Takes back as little of a change to a schedule as will make it safe again."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from opsbus.analysis.taps.day import Day, Outcome
from opsbus.analysis.taps.slopes import Slopes
from opsbus.arrays import Floats, Ints

MOST_TRACED = 200  # elements in one round


def made_safe(
    day: Day, safe: Outcome, levels: Ints, tried: Outcome | None, slopes: Slopes
) -> Outcome:
    """`tried` is those levels, if they solve. A harm that stays takes twice as many gangs back."""
    matrix, levels = slopes.matrix(len(day.targets)).tocsc(), levels.copy()
    counts = np.ones(len(day.targets) + len(day.block), int)  # by element, then by period
    while (changed := np.flatnonzero((levels != safe.levels).any(axis=0))).size:
        if tried and day.is_safe(tried):
            return tried
        blamed = changed[len(changed) // 2 :]
        if tried:
            harms, blame = _blame(day, safe, tried, matrix, changed)
            ranks = np.argsort(np.argsort(-blame, axis=0, kind="stable"), axis=0)
            blamed = changed[(ranks < counts[harms]).any(axis=1)]
            counts[harms] = np.minimum(2 * counts[harms], len(changed))
        levels[:, blamed] = safe.levels[:, blamed]
        tried = day.solve(levels.copy(), tried or safe)
    return safe


def _blame(
    day: Day, safe: Outcome, tried: Outcome, matrix: sp.csc_array, changed: Ints
) -> tuple[Ints, Floats]:
    """The harms, and each changed gang's part in each: by its slope, or else by its nearness."""
    steps = [day.gangs[k].steps for k in changed]
    moved = np.array(
        [s[tried.levels[:, k]] - s[safe.levels[:, k]] for s, k in zip(steps, changed, strict=True)]
    )[:, day.block]
    is_harmed, effects = day.is_harmed(tried.values), matrix[changed]
    elements = np.flatnonzero(is_harmed.any(axis=0))[:MOST_TRACED]
    when = is_harmed[:, elements].argmax(axis=0)
    rise = np.sign((tried.values - safe.values)[when, elements]) / day.limits.scale[elements]
    by_slope = (effects[:, elements].toarray() * moved[:, when] * rise).clip(min=0)
    nearness = 1e-3 * (moved[:, when] != 0) * 0.5 ** _hops(day, elements, changed)

    periods = np.flatnonzero(day.deviation(tried.values) > day.deviation_before)
    pulls = np.sign(tried.values[periods] - day.targets) * day.weights
    on_deviation = (effects @ pulls.T) * moved[:, periods]
    harms = np.append(elements, len(day.targets) + periods)
    return harms, np.hstack([by_slope + nearness, on_deviation])


def _hops(day: Day, elements: Ints, gangs: Ints) -> Floats:
    """By gang and element."""
    branches, size, live = day.network.branches, len(day.network.buses), day.topology.in_service
    graph = sp.csr_array(
        (np.ones(live.sum()), (branches.from_bus[live], branches.to_bus[live])), (size, size)
    )
    places = np.append(branches.to_bus, np.arange(size))[elements]
    watched = day.devices.watched[[day.gangs[k].members[0] for k in gangs]]
    return np.asarray(dijkstra(graph, False, places, unweighted=True, limit=12))[:, watched].T

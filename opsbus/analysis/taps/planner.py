"""Plans the day as a whole.

A pass gives each gang in turn its best path through the day, by dynamic programming on the slopes,
within a few steps of the last. True power flows then judge it. Where they show harm, the gangs to
blame go back to their last paths, until it is safe. So every schedule on the way is safe.
"""

from collections.abc import Callable

import numpy as np

from opsbus.analysis.taps.day import Day, Outcome
from opsbus.analysis.taps.paths import cheapest_path
from opsbus.analysis.taps.polish import polished
from opsbus.analysis.taps.retreat import made_safe
from opsbus.analysis.taps.slopes import Slopes, find_slopes
from opsbus.arrays import Floats, Ints

# In steps, by pass. Short ones share the work out; long ones let a path change its shape.
REACHES = (2, 2, 2, 2, 2, 2, 12, 12, 2, 1, 1, 1)
MOST_GANGS_FAR = 200  # with more, long passes cost much, and their errors add up
FRESH_SLOPES = 3  # passes
MARGIN = 3e-3  # of a limit's scale
PENALTY = 100.0  # pu·h of deviation, for a limit's whole scale or for 0.1 pu more in a period


def plan_day(day: Day, seed: int, progress: Callable[[int, int], None]) -> Outcome:
    best = day.alone
    if not day.gangs:
        return best
    low, high = day.bounds(MARGIN)
    for done, reach in enumerate(REACHES):
        if done % FRESH_SLOPES == 0:
            slopes = find_slopes(day, best)
        levels = _Pass(day, best, slopes, low, high).improved(
            reach if len(day.gangs) <= MOST_GANGS_FAR else min(reach, 2)
        )
        tried = day.solve(levels, best)
        if tried:  # where the slopes misled, later passes keep further off
            is_harmed, error = day.is_harmed(tried.values), abs(tried.values - best.values) / 2
            low = np.where(is_harmed & (tried.values < best.values), low + error, low)
            high = np.where(is_harmed & (tried.values > best.values), high - error, high)
        best = min(best, made_safe(day, best, levels, tried, slopes), key=day.merit)
        progress(done + 1, len(REACHES) + 1)
    best = polished(day, best, slopes, seed)
    progress(1, 1)
    return best


class _Pass:
    def __init__(self, day: Day, now: Outcome, slopes: Slopes, low: Floats, high: Floats) -> None:
        """What is past its aim may stay where it is, since that is safe."""
        self.day, self.slopes = day, slopes
        self.levels, self.values = now.levels.copy(), now.values.copy()
        self.low, self.high = np.minimum(low, now.values), np.maximum(high, now.values)
        self.spare = day.deviation_before - day.deviation(now.values)

    def improved(self, reach: int) -> Ints:
        for gang in range(len(self.day.gangs)):
            self._improve(gang, reach)
        return self.levels

    def _improve(self, number: int, reach: int) -> None:
        day, gang, felt = self.day, self.day.gangs[number], self.slopes.elements[number]
        now, periods = self.levels[:, number], np.arange(len(day.block))
        near = (now[:, None] + np.arange(-reach, reach + 1)).clip(0, len(gang.steps) - 1)
        moves = (gang.steps[near] - gang.steps[now, None])[day.block]
        values = self.values[:, None, felt] + moves[:, :, None] * self.slopes.of(number)[:, None]
        added = abs(values - day.targets[felt]) @ day.weights[felt]
        added -= added[:, reach, None]
        excess = np.maximum(values - self.high[:, None, felt], self.low[:, None, felt] - values)
        harm = excess.clip(min=0) @ (1 / day.limits.scale[felt])
        # A little lenient, or the slopes' error would bar the way back to where it began.
        harm += 10 * (0.9 * added - self.spare[:, None]).clip(min=0)
        costs = np.zeros(near.shape)
        np.add.at(costs, day.block, day.hours[:, None] * (added + PENALTY * harm))
        chosen = cheapest_path(day, number, near, costs)
        self.levels[:, number] = near[np.arange(len(near)), chosen]
        self.values[:, felt] = values[periods, chosen[day.block]]
        self.spare -= added[periods, chosen[day.block]]

"""Gauss-Newton in a trust region, with a multidimensional filter (Gould, Leyffer and Toint).

It minimises f = ‖r(x)‖² within bounds on x, where r is how far each of some values is outside its
range. A step is the dogleg from the Cauchy point towards the Gauss-Newton point, projected onto the
bounds. It is taken if f falls by a fair share of what the linear model promised, or if against each
entry of the filter it improves some residual.

Where r has no zero, the Jacobian is singular at the least f, and the plain dogleg stalls short of
it. So the Gauss-Newton point is damped, the more the further it lay outside the region.

Unknowns and values come in pairs, and the Jacobian in 2×2 blocks.
"""

from collections import deque
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from opsbus.arrays import Floats, Ints
from opsbus.numerics.least_squares import Gain, lay_out

POOR, GOOD = 0.25, 0.75  # the fall in f, as a share of the model's
FILTER_MARGIN, FILTER_CEILING = 1e-3, 4.0  # of an entry's norm; times the least f so far
LEAST_DAMPING = 1e-7
ROUNDING, AT_BOUND = 1e-14, 100.0  # more damping, as shares of a column's squared norm
STALLED_AFTER, STALLED_GAIN = 5, 0.01  # iterations that together take less than this off f
MOST_PASSES = 30

Range = tuple[Floats, Floats]


class Shape:
    """A square pattern of blocks. Below it the least squares have a row for each damping."""

    def __init__(self, start: Ints, column: Ints) -> None:
        self.start, self.column, self.size = start, column, len(start) - 1
        each, blocks = np.arange(self.size), len(column)
        stored_at = np.append(np.arange(blocks), np.full(self.size, blocks))
        starts = np.append(start, blocks + 1 + each)
        self.layout = lay_out(starts, np.append(column, each), stored_at, self.size)


class Function(Protocol):
    shape: Shape

    def values(self, x: Floats) -> Floats: ...

    def jacobian(self, x: Floats) -> Floats:
        """Its blocks."""


class Closest(NamedTuple):
    x: Floats
    residuals: Floats
    iterations: int


def least_residuals(
    function: Function,
    ranges: Range,
    start: Floats,
    bounds: Range,
    tolerance: float,
    most_iterations: int,
) -> Closest:
    """Ends when no residual is above `tolerance`, or when f no longer falls."""
    x = start.clip(*bounds)
    r = _outside(function.values(x), ranges)
    best, history = Closest(x, r, 0), deque([r @ r], maxlen=STALLED_AFTER + 1)
    radius, damping = max(1.0, np.sqrt(len(x)) / 10), LEAST_DAMPING
    entries: list[Floats] = []
    model, iterations = None, 0
    while iterations < most_iterations and not abs(best.residuals).max() < tolerance:
        model, iterations = model or _Model(function, ranges, x, bounds), iterations + 1
        target = model.gauss_newton(damping)
        trial = (x + model.dogleg(target, radius, damping)).clip(*bounds)
        found, promised = _outside(function.values(trial), ranges), model.fall(trial - x)
        ratio = (r @ r - found @ found) / promised if promised > 0 else -1.0

        length = float(np.linalg.norm(trial - x))
        if not ratio >= POOR:
            radius = min(radius, length) / 4
        elif ratio > GOOD and length > radius / 2:
            radius *= 2
        damping = model.damping_for(target, radius, damping)

        is_filtered = found @ found < FILTER_CEILING * history[-1] and _passes(entries, abs(found))
        if is_filtered and not ratio >= POOR:
            entries.append(abs(found) - FILTER_MARGIN * np.linalg.norm(found))
        if is_filtered or ratio >= POOR:
            x, r, model = trial, found, None
        if r @ r < history[-1]:
            best = Closest(x, r, iterations)
        history.append(best.residuals @ best.residuals)
        has_stalled = not history[-1] < (1 - STALLED_GAIN) * history[0]
        if not radius > 0 or (len(history) > STALLED_AFTER and has_stalled):
            break
    return best._replace(iterations=iterations)


def _outside(values: Floats, ranges: Range) -> Floats:
    return np.asarray(values - values.clip(*ranges))


def _passes(entries: list[Floats], sizes: Floats) -> bool:
    return all((sizes < entry).any() for entry in entries)


class _Model:
    """How far values + J·step are outside their ranges."""

    def __init__(self, function: Function, ranges: Range, x: Floats, bounds: Range) -> None:
        self.shape, self.ranges, self.values = function.shape, ranges, function.values(x)
        self.room, column = (bounds[0] - x, bounds[1] - x), self.shape.column
        blocks = function.jacobian(x) * (bounds[0] < bounds[1]).reshape(-1, 1, 2)[column]
        self.matrix = sp.bsr_array((blocks, column, self.shape.start), shape=(len(x), len(x)))
        self.blocks, self.r = np.append(blocks, np.eye(2)), _outside(self.values, ranges)
        self.downhill = -(self.matrix.T @ self.r)
        self.downhill *= np.where(self.downhill > 0, self.room[1], self.room[0]) != 0
        squares = (blocks[:, 0] ** 2 + blocks[:, 1] ** 2).T
        self.norms = np.column_stack([np.bincount(column, part) for part in squares]).ravel()

    def fall(self, step: Floats) -> float:
        after = _outside(self.values + self.matrix @ step, self.ranges)
        return float((self.r - after) @ (self.r + after))

    def dogleg(self, target: Floats, radius: float, damping: float) -> Floats:
        if not target @ target > radius**2:
            return target
        slope, change = self.downhill @ self.downhill, self.matrix @ self.downhill
        cauchy = (self.downhill * (slope / (change @ change + damping * slope))).clip(*self.room)
        if (near := cauchy @ cauchy) >= radius**2:
            return np.asarray(cauchy * (radius / np.sqrt(near)))
        leg = target - cauchy
        along, length = cauchy @ leg, leg @ leg
        share = (np.sqrt(along**2 + length * (radius**2 - near)) - along) / length
        return np.asarray(cauchy + share * leg)

    def damping_for(self, target: Floats, radius: float, damping: float) -> float:
        """That which would bring the target to the region's edge, if f had one curvature."""
        reach = np.linalg.norm(target)
        curvature = max(damping, self.fall(target) / reach**2)
        return float(max(LEAST_DAMPING, damping / 100, damping + curvature * (reach / radius - 1)))

    def gauss_newton(self, damping: float) -> Floats:
        """The model's damped minimum. Each pass weighs the ranges and bounds that are passed."""
        dampings, stiffness = damping + ROUNDING * self.norms, AT_BOUND * (1 + self.norms)
        is_equality, step = self.ranges[0] == self.ranges[1], np.zeros(len(self.r))
        values, last = self.values, None

        def pull(step: Floats) -> Floats:
            return dampings * step + stiffness * _outside(step, self.room)

        for _ in range(MOST_PASSES):
            r = _outside(values, self.ranges)
            active = np.append(is_equality | (r != 0), _outside(step, self.room) != 0)
            if last is not None and (active == last).all():
                break
            on_rows, on_bounds = np.split(active, 2)
            weights = dampings + stiffness * on_bounds
            gain = Gain(self.shape.layout, self.blocks, np.append(on_rows, weights))
            move = -gain.step(self.blocks, np.append(r, pull(step) / weights)).ravel()
            change = self.matrix @ move

            low, share = 0.0, 1.0  # the slope along the move rises, so bisection finds its zero
            for trial in range(13):
                middle = (low + share) / 2 if trial else 0.999
                slope = change @ _outside(values + middle * change, self.ranges)
                is_past = slope + move @ pull(step + middle * move) > 0
                if not (trial or is_past):
                    break
                low, share = (low, middle) if is_past else (middle, share)
            step, values, last = step + share * move, values + share * change, active
        return step.clip(*self.room)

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

from opsbus.arrays import Floats, Ints
from opsbus.numerics.blocks import get_block, get_pair, minus_times, set_pair
from opsbus.numerics.compiling import kernel
from opsbus.numerics.least_squares import Gain, gradient, lay_out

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
    r = _outside(values := function.values(x), ranges)
    best, history = Closest(x, r, 0), deque([r @ r], maxlen=STALLED_AFTER + 1)
    radius, damping = max(1.0, np.sqrt(len(x)) / 10), LEAST_DAMPING
    entries: list[Floats] = []
    model, gain, iterations = None, None, 0
    while iterations < most_iterations and not abs(best.residuals).max() < tolerance:
        model, iterations = model or _Model(function, ranges, x, values, bounds), iterations + 1
        target, gain = model.gauss_newton(damping, gain)
        trial = _inside(x + model.dogleg(target, radius, damping), bounds)
        there, promised = function.values(trial), model.fall(trial - x)
        found = _outside(there, ranges)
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
            x, values, r, model = trial, there, found, None
        if r @ r < history[-1]:
            best = Closest(x, r, iterations)
        history.append(best.residuals @ best.residuals)
        has_stalled = not history[-1] < (1 - STALLED_GAIN) * history[0]
        if not radius > 0 or (len(history) > STALLED_AFTER and has_stalled):
            break
    return best._replace(iterations=iterations)


def _outside(values: Floats, ranges: Range) -> Floats:
    return np.asarray(values - _inside(values, ranges))


def _inside(values: Floats, ranges: Range) -> Floats:
    return np.minimum(np.maximum(values, ranges[0]), ranges[1])  # `clip` has more overhead


def _passes(entries: list[Floats], sizes: Floats) -> bool:
    return all((sizes < entry).any() for entry in entries)


class _Model:
    """How far values + J·step are outside their ranges."""

    def __init__(
        self, function: Function, ranges: Range, x: Floats, values: Floats, bounds: Range
    ) -> None:
        self.shape, self.ranges, self.values = (shape := function.shape), ranges, values
        self.room, self.r = (bounds[0] - x, bounds[1] - x), _outside(values, ranges)
        self.blocks, self.norms = np.append(function.jacobian(x), np.eye(2)), np.zeros(len(x))
        _keep_columns(shape.column, 1.0 * (bounds[0] < bounds[1]), self.blocks, self.norms)
        downhill = gradient(shape.layout, self.blocks, np.append(-self.r, 0 * x))
        self.downhill = shape.layout.in_given_order(downhill).ravel()
        self.downhill *= np.where(self.downhill > 0, self.room[1], self.room[0]) != 0

    def change(self, step: Floats) -> Floats:
        """J·step."""
        _multiply(
            self.shape.start, self.shape.column, self.blocks, step, out := np.empty_like(step)
        )
        return out

    def fall(self, step: Floats) -> float:
        after = _outside(self.values + self.change(step), self.ranges)
        return float((self.r - after) @ (self.r + after))

    def dogleg(self, target: Floats, radius: float, damping: float) -> Floats:
        if not target @ target > radius**2:
            return target
        slope, change = self.downhill @ self.downhill, self.change(self.downhill)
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

    def gauss_newton(self, damping: float, gain: Gain | None) -> tuple[Floats, Gain | None]:
        """The model's damped minimum. Each pass weighs the ranges and bounds that are passed."""
        dampings, stiffness = damping + ROUNDING * self.norms, AT_BOUND * (1 + self.norms)
        is_equality, step = self.ranges[0] == self.ranges[1], np.zeros(len(self.r))
        values, last, shape = self.values, None, self.shape
        for _ in range(MOST_PASSES):
            r, past = _outside(values, self.ranges), _outside(step, self.room)
            active = on_rows, on_bounds = is_equality | (r != 0), past != 0
            if last and all(map(np.array_equal, active, last)):
                break
            weights, pull = dampings + stiffness * on_bounds, dampings * step + stiffness * past
            gain = Gain(shape.layout, self.blocks, np.append(on_rows, weights), gain)
            move = -gain.step(self.blocks, np.append(r, pull / weights)).ravel()
            change, damped = self.change(move), dampings * move
            rows = _Springs(values, change, *self.ranges, np.ones(len(move)))
            springs = rows, _Springs(step, move, *self.room, stiffness)
            share = _lowest_along(springs, float(damped @ step), float(damped @ move))
            step, values, last = step + share * move, values + share * change, active
        return _inside(step, self.room), gain


class _Springs(NamedTuple):
    """Each pulls its value, start + share·move, back into its range."""

    start: Floats
    move: Floats
    low: Floats
    high: Floats
    stiffness: Floats


@kernel
def _lowest_along(springs: tuple[_Springs, _Springs], slope: float, curvature: float) -> float:
    """The slope along the move rises, so bisection finds its zero."""
    low, share = 0.0, 1.0
    for trial in range(13):
        middle = (low + share) / 2 if trial else 0.999
        total = slope + middle * curvature
        for start, move, least, most, stiffness in springs:
            for k in range(len(start)):
                value = start[k] + middle * move[k]
                total += stiffness[k] * move[k] * (value - min(max(value, least[k]), most[k]))
        if not (trial or total > 0):
            break
        low, share = (low, middle) if total > 0 else (middle, share)
    return share


@kernel
def _keep_columns(column: Ints, is_free: Floats, blocks: Floats, norms: Floats) -> None:
    """Clear the columns of the constants, and add up each column's squares."""
    for entry in range(4 * len(column)):
        unknown = 2 * column[entry // 4] + entry % 2
        blocks[entry] *= is_free[unknown]
        norms[unknown] += blocks[entry] ** 2


@kernel
def _multiply(start: Ints, column: Ints, blocks: Floats, x: Floats, out: Floats) -> None:
    for row in range(len(start) - 1):
        total = 0.0, 0.0
        for entry in range(start[row], start[row + 1]):
            total = minus_times(total, get_block(blocks, entry), get_pair(x, column[entry]))
        set_pair(out, row, (-total[0], -total[1]))

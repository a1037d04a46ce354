"""Sparse weighted least squares, with residuals and unknowns in pairs.

The Jacobian H is made of 2×2 blocks on a fixed pattern. The gain G = Hᵀ·W·H is factorised by
`block_lu`. A fitted value's variance h·G⁻¹·hᵀ needs G⁻¹ only where G has entries, and Takahashi's
recurrence gives those from the factors at the cost of one more factorisation.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from opsbus.arrays import Floats, Ints
from opsbus.numerics import block_lu
from opsbus.numerics.block_lu import Pattern
from opsbus.numerics.blocks import (
    Block,
    add_product,
    get_block,
    get_pair,
    product,
    set_pair,
    times,
    transposed,
)
from opsbus.numerics.compiling import inline, kernel
from opsbus.numerics.lanes import load


class Rows(NamedTuple):
    """H's pattern, by pair of residuals."""

    start: Ints
    column: Ints  # in the order of elimination
    stored_at: Ints  # where each block is among H's values; rows may share blocks
    target_start: Ints
    target: Ints  # the block of G for each two blocks of a row


class Layout(NamedTuple):
    rows: Rows
    pattern: Pattern
    place: Ints  # each unknown pair's place in the order of elimination

    def in_given_order(self, x: Floats) -> Floats:
        return x.reshape(-1, 2).take(self.place, axis=0)


def lay_out(start: Ints, column: Ints, stored_at: Ints, size: int) -> Layout:
    """For an H whose row k has blocks in the columns `column[start[k] : start[k + 1]]`."""
    shape = sp.csr_array((np.ones(len(column)), column, start), shape=(len(start) - 1, size))
    links = sp.triu(shape.T @ shape, 1).tocoo()
    order, pattern = block_lu.analyse(size, links.row, links.col)
    place, width = np.argsort(order), np.diff(start)
    target_start = np.append(0, np.cumsum(width**2))
    row = np.repeat(np.arange(len(width)), width**2)
    first, second = np.divmod(np.arange(len(row)) - target_start[row], width[row])
    placed = place[column]
    target = pattern.blocks(placed[start[row] + first], placed[start[row] + second])
    return Layout(Rows(start, placed, stored_at, target_start, target), pattern, place)


def gradient(layout: Layout, jacobian: Floats, weighted: Floats) -> Floats:
    """Hᵀ·r, in the order of elimination."""
    total = np.zeros(2 * len(layout.place))
    _add_gradient(layout.rows, jacobian.ravel(), weighted, total)
    return total


class Gain:
    """The factors of G for one Jacobian and one set of weights. Arrays have a row for each pair."""

    def __init__(
        self, layout: Layout, jacobian: Floats, weights: Floats, spent: "Gain | None" = None
    ) -> None:
        """It takes over the memory of a `spent` one, which is quicker than asking for more."""
        self.layout, self.jacobian, self.weights = layout, jacobian.ravel(), weights.ravel()
        values = spent.factors.own if spent else np.empty(4 * layout.pattern.block_count)
        first_upper = len(layout.place) + len(layout.pattern.later)
        values[: 4 * first_upper] = 0
        self.factors: block_lu.Factors = block_lu.Factors(
            values, values, np.ones(len(layout.place), bool)
        )
        _add_gain(layout.rows, self.jacobian, self.weights, first_upper, values)
        block_lu.factorise_symmetric(layout.pattern, values)

    def step(self, jacobian: Floats, residuals: Floats) -> Floats:
        """G⁻¹·Hᵀ·W·r. With a newer Jacobian than G's, it still leads to the exact optimum."""
        x = gradient(self.layout, jacobian, self.weights * residuals.ravel())
        block_lu.solve(self.layout.pattern, self.factors, x)
        return self.layout.in_given_order(x)

    def fitted_change(self, change: Floats) -> Floats:
        """H·G⁻¹·Hᵀ·W·e: how the fitted values of all rows follow a change in the measured ones."""
        x = gradient(self.layout, self.jacobian, self.weights * change.ravel())
        block_lu.solve(self.layout.pattern, self.factors, x)
        fitted = np.empty_like(self.weights)
        _multiply(self.layout.rows, self.jacobian, x, fitted)
        return fitted.reshape(-1, 2)

    def fitted_variances(self, wanted: Floats | None = None) -> Floats:
        """For the rows with a weight, or those that are `wanted`; zero for the others."""
        rows = self.weights if wanted is None else wanted.ravel()
        inverse = np.zeros_like(self.factors.own)
        variances = np.zeros_like(self.weights)
        block_lu.invert_on_pattern(self.layout.pattern, self.factors.own, inverse)
        _find_variances(self.layout.rows, self.jacobian, rows, inverse, variances)
        return variances.reshape(-1, 2)


@inline
def _blocks(rows: Rows, row: int) -> range:
    return range(load(rows.start, row), load(rows.start, row + 1))


@inline
def _block(rows: Rows, jacobian: Floats, block: int) -> Block:
    return get_block(jacobian, load(rows.stored_at, block))


@inline
def _is_used(weights: Floats, row: int) -> bool:
    first, second = get_pair(weights, row)
    return bool(first != 0 or second != 0)


@kernel
def _add_gain(
    rows: Rows, jacobian: Floats, weights: Floats, first_upper: int, gain: Floats
) -> None:
    for row in range(len(rows.start) - 1):
        first, second = get_pair(weights, row)
        if _is_used(weights, row):
            target = load(rows.target_start, row)
            for i in _blocks(rows, row):
                a, b, c, d = _block(rows, jacobian, i)
                weighted = a * first, c * second, b * first, d * second
                for j in _blocks(rows, row):
                    block = load(rows.target, target)
                    if block < first_upper:
                        add_product(gain, block, weighted, jacobian, load(rows.stored_at, j))
                    target += 1


@kernel
def _add_gradient(rows: Rows, jacobian: Floats, weighted: Floats, out: Floats) -> None:
    for row in range(len(rows.start) - 1):
        if not _is_used(weighted, row):
            continue
        for i in _blocks(rows, row):
            column = load(rows.column, i)
            a, b = times(transposed(_block(rows, jacobian, i)), get_pair(weighted, row))
            c, d = get_pair(out, column)
            set_pair(out, column, (a + c, b + d))


@kernel
def _multiply(rows: Rows, jacobian: Floats, x: Floats, out: Floats) -> None:
    for row in range(len(rows.start) - 1):
        first = 0.0
        second = 0.0
        for i in _blocks(rows, row):
            a, b = times(_block(rows, jacobian, i), get_pair(x, load(rows.column, i)))
            first += a
            second += b
        set_pair(out, row, (first, second))


@kernel
def _find_variances(
    rows: Rows, jacobian: Floats, weights: Floats, inverse: Floats, out: Floats
) -> None:
    for row in range(len(rows.start) - 1):
        if not _is_used(weights, row):
            continue
        target, first, second = load(rows.target_start, row), 0.0, 0.0
        for i in _blocks(rows, row):
            for j in _blocks(rows, row):
                left = product(
                    _block(rows, jacobian, i), get_block(inverse, load(rows.target, target))
                )
                whole = product(left, transposed(_block(rows, jacobian, j)))
                first, second, target = first + whole[0], second + whole[3], target + 1
        set_pair(out, row, (first, second))

"""Sparse LU factors of a matrix of 2×2 blocks, on a fixed symmetric pattern.

Pivot k owns its diagonal block, the column of L below it and the row of U to its right:

    L_ik = A_ik·A_kk⁻¹        A_ij -= L_ik·A_kj        for all i, j > k that touch k

So a change in the matrix reaches only the pivots on the way from it to the root of the
elimination tree. Lanes that differ from a shared matrix in a few rows get their own values for
those pivots, and read all others from the shared factors.
"""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from opsbus.arrays import Bools, Floats, Ints
from opsbus.numerics.blocks import (
    add_block,
    add_product,
    get_block,
    get_pair,
    inverted,
    minus_times,
    product,
    scaled,
    set_block,
    set_pair,
    times,
    transposed,
)
from opsbus.numerics.compiling import inline, kernel
from opsbus.numerics.lanes import load


class Pattern(NamedTuple):
    """With n pivots and m links, the blocks are: diagonal k, then L n + e, then U n + m + e."""

    start: Ints  # pivot k has links start[k] to start[k + 1]
    later: Ints  # the later pivot at the other end of each link, ascending
    target_start: Ints
    target: Ints  # for each pivot, the block that each pair of its links updates

    @property
    def block_count(self) -> int:
        return len(self.start) - 1 + 2 * len(self.later)

    def blocks(self, rows: Ints, columns: Ints) -> Ints:
        """The block numbers of entries of the matrix."""
        size, links = len(self.start) - 1, len(self.later)
        keys = np.repeat(np.arange(size), np.diff(self.start)) * size + self.later
        link = np.searchsorted(keys, np.minimum(rows, columns) * size + np.maximum(rows, columns))
        return np.where(rows == columns, rows, size + link + links * (rows < columns))


class Factors(NamedTuple):
    shared: Floats
    own: Floats
    is_own: Bools  # by pivot


def analyse(size: int, first: Ints, second: Ints) -> tuple[Ints, Pattern]:
    """A minimum-degree order for a graph with these edges, and the pattern in that order."""
    edges = sp.coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    dominant = sp.diags_array(np.full(size, 2.0 * len(first) + 1)) - edges - edges.T
    lower, _, order = qdldl.Solver(sp.csc_matrix(dominant)).factors()
    lower = sp.csc_array(lower).sorted_indices()
    start, later = lower.indptr.astype(np.int32), lower.indices.astype(np.int32)

    target_start = np.append(0, np.cumsum(np.diff(start).astype(np.int64) ** 2))
    pattern = Pattern(start, later, target_start, np.empty(target_start[-1], np.int32))
    _find_targets(pattern)
    return np.asarray(order, np.int64), pattern


@kernel
def _find_targets(pattern: Pattern) -> None:
    for pivot in range(len(pattern.start) - 1):
        first, count = pattern.start[pivot], len(_links(pattern, pivot))
        targets = pattern.target[pattern.target_start[pivot] :]
        for i in range(count):
            targets[i * count + i] = pattern.later[first + i]
            link = pattern.start[pattern.later[first + i]]
            for j in range(i + 1, count):
                while pattern.later[link] != pattern.later[first + j]:
                    link += 1
                targets[j * count + i] = _lower(pattern, link)
                targets[i * count + j] = _upper(pattern, link)


@inline
def _links(pattern: Pattern, pivot: int) -> range:
    return range(load(pattern.start, pivot), load(pattern.start, pivot + 1))


@inline
def _lower(pattern: Pattern, link: int) -> int:
    return len(pattern.start) - 1 + link


@inline
def _upper(pattern: Pattern, link: int) -> int:
    return _lower(pattern, link) + len(pattern.later)


@inline
def _update_later(
    pattern: Pattern, pivot: int, source: Floats, values: Floats, sign: float, half: bool
) -> None:
    """values_ij += sign·L_ik·U_kj, for the pivot k; if `half`, only for i ≥ j."""
    update, links = load(pattern.target_start, pivot), _links(pattern, pivot)
    for row in links:
        lower = scaled(get_block(source, _lower(pattern, row)), sign)
        for column in range(links.start, row + 1 if half else links.stop):
            target = load(pattern.target, update + column - links.start)
            add_product(values, target, lower, source, _upper(pattern, column))
        update += links.stop - links.start


@inline
def _eliminate(pattern: Pattern, pivot: int, values: Floats, half: bool) -> None:
    inverse = inverted(get_block(values, pivot))
    set_block(values, pivot, inverse)
    for link in _links(pattern, pivot):
        lower = _lower(pattern, link)
        set_block(values, lower, product(get_block(values, lower), inverse))
    _update_later(pattern, pivot, values, values, -1.0, half)


@kernel
def factorise(pattern: Pattern, factors: Factors) -> None:
    """Turn the own pivots' blocks into factors, in place. Diagonal blocks are left inverted."""
    for pivot in range(len(factors.is_own)):
        if load(factors.is_own, pivot):
            _eliminate(pattern, pivot, factors.own, False)


@kernel
def factorise_symmetric(pattern: Pattern, values: Floats) -> None:
    """The same factors for half the work, from what is on and below the diagonal alone."""
    for pivot in range(len(pattern.start) - 1):
        a, _, c, d = get_block(values, pivot)
        set_block(values, pivot, (a, c, c, d))
        for link in _links(pattern, pivot):
            mirrored = transposed(get_block(values, _lower(pattern, link)))
            set_block(values, _upper(pattern, link), mirrored)
        _eliminate(pattern, pivot, values, True)


@kernel
def unwind(pattern: Pattern, is_own: Bools, exact: Floats, left: Floats) -> None:
    """Undo the elimination of the pivots marked as own, and of their ancestors, which it marks.

    `left` gets what was left of the matrix before them. `exact` is its factors.
    """
    size = len(is_own)
    for pivot in range(size):
        if load(is_own, pivot) and len(_links(pattern, pivot)):
            is_own[pattern.later[pattern.start[pivot]]] = True
    for pivot in range(size - 1, -1, -1):
        if load(is_own, pivot):
            diagonal = inverted(get_block(exact, pivot))
            set_block(left, pivot, diagonal)
            for link in _links(pattern, pivot):
                lower, upper = _lower(pattern, link), _upper(pattern, link)
                set_block(left, lower, product(get_block(exact, lower), diagonal))
                set_block(left, upper, get_block(exact, upper))
            _update_later(pattern, pivot, exact, left, 1.0, False)


@kernel
def spread(pattern: Pattern, factors: Factors, left: Floats) -> None:
    """Give each lane the own pivots' blocks, ready to be changed and factorised."""
    for pivot in range(len(factors.is_own)):
        if load(factors.is_own, pivot):
            set_block(factors.own, pivot, get_block(left, pivot))
            for link in _links(pattern, pivot):
                for block in (_lower(pattern, link), _upper(pattern, link)):
                    set_block(factors.own, block, get_block(left, block))


def reopen(pattern: Pattern, factors: Factors, exact: Floats, scratch: Floats) -> None:
    unwind(pattern, factors.is_own, exact, scratch)
    spread(pattern, factors, scratch)


@inline
def _forward(pattern: Pattern, values: Floats, pivot: int, x: Floats) -> None:
    known = get_pair(x, pivot)
    for link in _links(pattern, pivot):
        row, lower = load(pattern.later, link), get_block(values, _lower(pattern, link))
        set_pair(x, row, minus_times(get_pair(x, row), lower, known))


@inline
def _backward(pattern: Pattern, values: Floats, pivot: int, x: Floats) -> None:
    total = get_pair(x, pivot)
    for link in _links(pattern, pivot):
        upper = get_block(values, _upper(pattern, link))
        total = minus_times(total, upper, get_pair(x, load(pattern.later, link)))
    set_pair(x, pivot, times(get_block(values, pivot), total))


@kernel
def solve(pattern: Pattern, factors: Factors, x: Floats) -> None:
    """x ← A⁻¹·x."""
    size = len(factors.is_own)
    for pivot in range(size):
        if load(factors.is_own, pivot):
            _forward(pattern, factors.own, pivot, x)
        else:
            _forward(pattern, factors.shared, pivot, x)
    for pivot in range(size - 1, -1, -1):
        if load(factors.is_own, pivot):
            _backward(pattern, factors.own, pivot, x)
        else:
            _backward(pattern, factors.shared, pivot, x)


@kernel
def solve_transposed(pattern: Pattern, values: Floats, x: Floats) -> None:
    """x ← A⁻ᵀ·x, for a complete set of factors."""
    size = len(pattern.start) - 1
    for pivot in range(size):
        known = times(transposed(get_block(values, pivot)), get_pair(x, pivot))
        set_pair(x, pivot, known)
        for link in _links(pattern, pivot):
            row, upper = load(pattern.later, link), get_block(values, _upper(pattern, link))
            set_pair(x, row, minus_times(get_pair(x, row), transposed(upper), known))
    for pivot in range(size - 1, -1, -1):
        total = get_pair(x, pivot)
        for link in _links(pattern, pivot):
            lower = transposed(get_block(values, _lower(pattern, link)))
            total = minus_times(total, lower, get_pair(x, load(pattern.later, link)))
        set_pair(x, pivot, total)


@kernel
def invert_on_pattern(pattern: Pattern, values: Floats, inverse: Floats) -> None:
    """The blocks of Z = A⁻¹ on the factors' pattern, for a symmetric A. `inverse` starts at zero.

    Z_ik = -Σ_j Z_ij·L_jk        Z_kk = A_kk⁻¹ - Σ_i Z_ki·L_ik        for i, j > k that touch k
    """
    for pivot in range(len(pattern.start) - 2, -1, -1):
        set_block(inverse, pivot, get_block(values, pivot))
        known = load(pattern.target_start, pivot)
        for row in _links(pattern, pivot):
            lower = _lower(pattern, row)
            for column in _links(pattern, pivot):
                later = get_block(inverse, load(pattern.target, known))
                add_block(
                    inverse, lower, product(later, get_block(values, _lower(pattern, column))), -1.0
                )
                known += 1
            upper = transposed(get_block(inverse, lower))
            set_block(inverse, _upper(pattern, row), upper)
            add_block(inverse, pivot, product(upper, get_block(values, lower)), -1.0)
        # Rounding leaves a skew part, which the recurrence would amplify.
        a, b, c, d = get_block(inverse, pivot)
        set_block(inverse, pivot, (a, 0.5 * (b + c), 0.5 * (b + c), d))

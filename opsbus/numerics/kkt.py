"""The Newton system of an interior-point method, on a fixed pattern.

    ⎡ H + Jᵀ·W·J + δ·I    Eᵀ ⎤ ⎡dx⎤
    ⎣ E                   0  ⎦ ⎣dy⎦

J is the Jacobian of all rows, W weighs the inequalities among them, and E is the equalities'
rows. The zeros on the diagonal rule out pivots of one entry, so each equality shares a 2×2 pivot
with the variable that it mainly determines. The signs of the pivots' eigenvalues tell whether the
step leads downhill; δ grows until it does.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from opsbus.arrays import Floats, Ints
from opsbus.numerics import block_lu
from opsbus.numerics.compiling import kernel
from opsbus.numerics.lanes import load, store

SHIFT = 1e-12  # keeps a pivot that has no partner away from zero
FIRST_DELTA, LARGEST_DELTA = 1e-4, 1e12
MAX_REFINEMENTS = 5


class _Terms(NamedTuple):
    """Where the matrix comes from: H, each pair of slopes in an inequality's row, and E."""

    first: Ints
    second: Ints
    row: Ints
    of_equalities: Ints
    slots: Ints  # the entry that each adds to


class KktSystem:
    """`partners` has a variable for each equality, or -1 to have one chosen."""

    def __init__(
        self, hessian: tuple[Ints, Ints], jacobian: sp.csr_array, equalities: Ints, partners: Ints
    ) -> None:
        self.variables = jacobian.shape[1]
        size = self.variables + len(equalities)
        entry_row = np.repeat(np.arange(jacobian.shape[0]), np.diff(jacobian.indptr))
        unknown = np.full(jacobian.shape[0], -1)
        unknown[equalities] = np.arange(self.variables, size)
        equal = np.flatnonzero(unknown[entry_row] >= 0)

        # Jᵀ·W·J has a term for each pair of entries in an inequality's row.
        entries = np.flatnonzero(unknown[entry_row] < 0)
        followers = jacobian.indptr[entry_row[entries] + 1] - entries
        first = np.repeat(entries, followers)
        rank = np.arange(len(first)) - np.repeat(followers.cumsum() - followers, followers)
        second = first + rank

        column, diagonal = jacobian.indices.astype(int), np.arange(size)
        rows = np.concatenate([diagonal, hessian[0], column[first], column[equal]])
        columns = np.concatenate([diagonal, hessian[1], column[second], unknown[entry_row[equal]]])
        keys = np.minimum(rows, columns) * size + np.maximum(rows, columns)
        keys, slots = np.unique(keys, return_inverse=True)
        self._diagonal, terms = slots[:size], (first, second, entry_row[first], equal, slots[size:])
        self._terms = _Terms(*(array.astype(np.uint32) for array in terms))
        rows, columns = np.divmod(keys, size)
        starts = np.searchsorted(rows, np.arange(size + 1))
        self._upper = sp.csr_array((np.zeros(len(keys)), columns, starts), shape=(size, size))
        self._lay_out(rows, columns, _completed(partners, jacobian[equalities]))
        self._last_delta = 0.0

    def _lay_out(self, rows: Ints, columns: Ints, partners: Ints) -> None:
        """Variables take the first place in a pivot, equalities the second."""
        alone = partners < 0
        pivots = self.variables + int(alone.sum())
        pivot = np.append(np.arange(self.variables), partners)
        pivot[self.variables :][alone] = np.arange(self.variables, pivots)
        order, self._pattern = block_lu.analyse(pivots, pivot[rows], pivot[columns])
        pivot = np.argsort(order)[pivot]
        place = (np.arange(len(pivot)) >= self.variables).astype(int)
        self._position = 2 * pivot + place
        in_order = self._position[rows] > self._position[columns]
        i, j = np.where(in_order, rows, columns), np.where(in_order, columns, rows)
        self._targets = 4 * self._pattern.blocks(pivot[i], pivot[j]) + 2 * place[i] + place[j]
        self._blank = np.zeros(4 * (pivots + len(self._pattern.later)))  # up to the diagonal
        self._blank[: 4 * pivots] = np.tile([1, 0, 0, -1], pivots)  # for the places left empty
        values = np.zeros(4 * self._pattern.block_count)
        self._factors = block_lu.Factors(values, values, np.ones(pivots, bool))

    def factorise(
        self, hessian: Floats, jacobian: sp.csr_array, weights: Floats, damping: float
    ) -> bool:
        """With δ ≥ damping. False if no δ gives a step that leads downhill."""
        data: Any = self._upper.data
        values = self._factors.own
        _assemble(self._terms, hessian, jacobian.data, weights, data)
        on_variables, on_equalities = np.split(self._diagonal, [self.variables])
        data[on_equalities] = -SHIFT
        unshifted = data[on_variables] + damping

        delta = 0.0
        while delta < LARGEST_DELTA and np.isfinite(data).all():
            data[on_variables] = unshifted + delta + SHIFT
            values[: len(self._blank)] = self._blank
            values[self._targets] = data
            block_lu.factorise_symmetric(self._pattern, values)
            if self._has_saddle_inertia():
                self._last_delta = delta or self._last_delta
                return True
            delta = 8 * delta or self._last_delta / 3 or FIRST_DELTA
        return False

    def _has_saddle_inertia(self) -> bool:
        """As many positive eigenvalues as negative ones, counting the empty places."""
        a, b, c, d = self._factors.own[: 4 * len(self._factors.is_own)].reshape(-1, 4).T
        determinant = a * d - b * c
        return bool(np.isfinite(determinant).all() and np.sign(a + d) @ (determinant > 0) == 0)

    def solve(self, right: Floats, accuracy: float) -> Floats:
        """Refines the solution until its residual is below `accuracy`, or stops falling."""
        upper: Any = self._upper
        best, least, residual = 0 * right, np.inf, right
        for _ in range(MAX_REFINEMENTS):
            work = np.zeros(2 * len(self._factors.is_own))
            work[self._position] = residual
            block_lu.solve(self._pattern, self._factors, work)
            trial: Floats = best + work[self._position]
            if accuracy == np.inf:
                return trial
            _subtract_product(
                upper.indptr, upper.indices, upper.data, trial, residual := right.copy()
            )
            error = abs(residual).max()
            stalled = not error < least / 2
            if not error >= least:
                best, least = trial, error
            if stalled or error < accuracy:
                break
        return best


@kernel
def _assemble(
    terms: _Terms, hessian: Floats, slopes: Floats, weights: Floats, data: Floats
) -> None:
    data[:], slots = 0, terms.slots
    for k in range(len(hessian)):
        data[slots[k]] += hessian[k]
    slots = slots[len(hessian) :]
    for k in range(len(terms.row)):
        data[slots[k]] += weights[terms.row[k]] * slopes[terms.first[k]] * slopes[terms.second[k]]
    slots = slots[len(terms.row) :]
    for k in range(len(slots)):
        data[slots[k]] += slopes[terms.of_equalities[k]]


@kernel
def _subtract_product(start: Ints, column: Ints, upper: Floats, x: Floats, out: Floats) -> None:
    """For a symmetric matrix. Each row of its upper half begins on the diagonal."""
    for row in range(len(x)):
        total = load(upper, start[row]) * x[row]
        for entry in range(start[row] + 1, start[row + 1]):
            other, value = load(column, entry), load(upper, entry)
            total += value * load(x, other)
            store(out, other, load(out, other) - value * x[row])
        out[row] -= total


def _completed(partners: Ints, equalities: sp.csr_array) -> Ints:
    """Give each equality without a partner a spare variable from its row, if it has one."""
    partners, taken = partners.copy(), set(partners.tolist())
    for row in np.flatnonzero(partners < 0):
        in_row = equalities.indices[equalities.indptr[row] : equalities.indptr[row + 1]].tolist()
        partners[row] = next((column for column in in_row if column not in taken), -1)
        taken.add(partners[row])
    return partners

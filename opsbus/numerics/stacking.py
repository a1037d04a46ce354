"""Flattens a problem into one vector of free variables and one vector of rows."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from opsbus.arrays import Floats, Ints
from opsbus.numerics.problem import Constraint, Linear, Optimum, Problem, Selection, Values

NARROWEST = 1e-9  # a variable whose bounds are closer is a constant


class Stacked:
    """Rows are the constraints, then the variables' bounds, then the objective's terms."""

    def __init__(
        self, problem: Problem, freed: Iterable[Selection] = (), earlier: "Stacked | None" = None
    ) -> None:
        """The `freed` are variables even where their bounds are equal.

        If an `earlier` problem has the same structure, this one shares its patterns.
        """
        self._variables, self._typical_slope = problem.variables, problem.typical_slope
        ends = np.cumsum([0, *map(len, self._variables)])
        self._span = dict(zip(self._variables, map(slice, ends[:-1], ends[1:]), strict=True))
        low, high, start = (
            np.concatenate([getattr(v, name) for v in self._variables])
            for name in ("low", "high", "start")
        )
        self._free = high - low > NARROWEST
        for variables, positions in freed:
            self._free[self._span[variables]][positions] = True
        self._all = np.where(self._free, start, low)
        self.size = int(self._free.sum())
        self._column = np.where(self._free, self._free.cumsum() - 1, -1)
        self.start, self.x_low, self.x_high = start[self._free], low[self._free], high[self._free]

        soft = [term for term in problem.objective if isinstance(term, Constraint)]
        smooth = [Constraint("", f) for f in problem.objective if not isinstance(f, Constraint)]
        bounds = list(self._bounds())
        self._parts = [*problem.constraints, *soft, *bounds, *smooth]
        x = self.named(self.start)
        ends = np.cumsum([0, *(len(part.function.values(x)) for part in self._parts)])
        self.rows = dict(zip(self._parts, map(slice, ends[:-1], ends[1:]), strict=True))
        self.low, self.high, self.penalty = map(self._by_row, ("low", "high", "penalty"))
        self.in_objective = np.arange(ends[-1]) >= ends[len(self._parts) - len(smooth)]
        self.is_bound = np.repeat([part in bounds for part in self._parts], np.diff(ends))
        self.determined = np.full(ends[-1], -1)
        for part, rows in self.rows.items():
            self.determined[rows] = self.columns(part.determines) if part.determines else -1
        self._find_patterns(x, earlier)

    def _bounds(self) -> Iterable[Constraint]:
        for variables in self._variables:
            low, high = variables.low, variables.high
            at = np.flatnonzero(
                self._free[self._span[variables]] & (np.isfinite(low) | np.isfinite(high))
            )
            yield Constraint(variables.name, Linear.of(variables.at(at)), low[at], high[at])

    def _by_row(self, name: str) -> Floats:
        sizes = ((part, rows.stop - rows.start) for part, rows in self.rows.items())
        return _joined(np.broadcast_to(getattr(part, name), size) for part, size in sizes)

    def columns(self, selections: Iterable[Selection]) -> Ints:
        """-1 for a constant."""
        return np.concatenate(
            [self._column[:0], *(self._column[self._span[v]][at] for v, at in selections)]
        )

    def _find_patterns(self, x: Values, earlier: "Stacked | None") -> None:
        slopes = [(r.start, s) for part, r in self.rows.items() for s in part.function.slopes(x)]
        rows = _joined(first + slope.rows for first, slope in slopes).astype(int)
        columns, shape = self.columns(slope.by for _, slope in slopes), (len(self.low), self.size)
        # Slopes by constants go to one spare entry, after the others.
        self._keys: Ints = np.where(columns >= 0, rows * self.size + columns, shape[0] * self.size)
        self.jacobian_pattern: sp.csr_array
        self._slope_entry: Ints
        if (
            earlier
            and earlier.jacobian_pattern.shape == shape
            and np.array_equal(earlier._keys, self._keys)
        ):
            self.jacobian_pattern, self._slope_entry = (
                earlier.jacobian_pattern,
                earlier._slope_entry,
            )
        else:
            keys, self._slope_entry = np.unique(self._keys, return_inverse=True)
            rows, columns = np.divmod(keys[keys < shape[0] * self.size], self.size)
            starts = np.searchsorted(rows, np.arange(shape[0] + 1))
            self.jacobian_pattern = sp.csr_array((np.ones(len(rows)), columns, starts), shape=shape)

        curvatures = [
            curvature
            for part, span in self.rows.items()
            for curvature in part.function.curvatures(x, np.ones(span.stop - span.start))
        ]
        first = self.columns(curvature.first for curvature in curvatures)
        second = self.columns(curvature.second for curvature in curvatures)
        self._curvature_kept = np.flatnonzero((first >= 0) & (second >= 0))
        self.hessian_pattern = first[self._curvature_kept], second[self._curvature_kept]

    def named(self, x: Floats) -> Values:
        everything = self._all.copy()
        everything[self._free] = x
        return {variables: everything[span] for variables, span in self._span.items()}

    def objective_scale(self, jacobian: sp.csr_array) -> float:
        """The factor that brings the objective's slope near 1."""
        steepest = abs(jacobian.T @ self.in_objective).max(initial=0)
        return float(1 / (self._typical_slope or steepest or 1.0))

    def optimum(self, x: Floats, iterations: int, multipliers: Floats) -> Optimum:
        by_part = {part: multipliers[rows] for part, rows in self.rows.items()}
        return Optimum(self.named(x), iterations, by_part)

    def values(self, x: Values) -> Floats:
        return _joined(part.function.values(x) for part in self._parts)

    def jacobian(self, x: Values) -> sp.csr_array:
        entries = _joined(s.values for part in self._parts for s in part.function.slopes(x))
        pattern = self.jacobian_pattern
        data = np.bincount(self._slope_entry, entries, pattern.nnz)[: pattern.nnz]
        return sp.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)

    def hessian(self, x: Values, weights: Floats) -> Floats:
        """The second derivatives of Σ weights·rows, at the places of `hessian_pattern`."""
        return _joined(
            curvature.values
            for part, rows in self.rows.items()
            for curvature in part.function.curvatures(x, weights[rows])
        )[self._curvature_kept]


def _joined(arrays: Iterable[Floats | Ints]) -> Floats:
    return np.concatenate([np.zeros(0), *arrays])

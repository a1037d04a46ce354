"""A linear program for the least weighted change, to which rows can be added between solves.

    minimise  Σ weight·|x - origin| + Σ penalty·excess        slopes·(x - now) ≤ most + excess

The simplex method ends at a vertex, where no more variables have moved than limits are binding.
"""

from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from opsbus.arrays import Floats, Ints
from opsbus.errors import NoSolutionError


class LeastChange:
    """There is one excess for each of `penalties`, and several rows may share it."""

    def __init__(
        self,
        origin: Floats,
        now: Floats,
        bounds: tuple[Floats, Floats],
        weights: Floats,
        penalties: Floats,
    ) -> None:
        self._origin, self._moved, self._excesses = origin, now - origin, len(penalties)
        self._weights = weights
        low, high = bounds[0] - origin, bounds[1] - origin
        # Columns: each variable's move up, its move down, then the excesses.
        costs = np.concatenate([weights, weights, penalties])
        least = np.concatenate([low, -high, np.zeros(len(penalties))]).clip(min=0)
        most = np.concatenate([high, -low, np.full(len(penalties), np.inf)]).clip(min=0)
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in (("output_flag", False), ("presolve", "off")):
            self._highs.setOptionValue(option, value)
        self._highs.addVars(len(costs), least, most)
        self._highs.changeColsCost(
            len(costs), np.arange(len(costs), dtype=np.int32), costs.tolist()
        )

    def add_rows(self, slopes: Floats, most: Floats, excess: Ints) -> None:
        """slopes·(x - now) ≤ most + excess."""
        rows = np.arange(len(most))
        relief = sp.csr_array(
            (np.ones(len(rows)), (rows, excess)), shape=(len(rows), self._excesses)
        )
        moves = sp.csr_array(slopes)
        matrix = sp.csr_array(sp.hstack([moves, -moves, -relief], format="csr"))
        unbounded, most = np.full(len(rows), -np.inf), most + moves @ self._moved
        self._highs.addRows(
            len(rows), unbounded, most, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )

    def limit_change(self, most: float) -> None:
        """Σ weight·|x - origin| ≤ most."""
        weights = np.tile(self._weights, 2)
        self._highs.addRow(
            -np.inf, most, len(weights), np.arange(len(weights), dtype=np.int32), weights
        )

    def solve(self) -> tuple[Floats, Floats]:
        """The variables, and the excesses."""
        self._highs.run()
        if (status := self._highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise NoSolutionError(f"the linear program ended as {status.name}")
        size = len(self._origin)
        up, down, excess = np.split(np.array(self._highs.getSolution().col_value), [size, 2 * size])
        return self._origin + up - down, excess

"""A linear program for the least weighted change, to which rows can be added between solves.

    minimise  Σ weight·|x - origin| + Σ penalty·excess        slopes·(x - now) ≤ most + excess

The simplex method ends at a vertex, where no more variables have moved than limits are binding.
"""

from typing import Any

import highspy
import numpy as np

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
        relief = np.arange(self._excesses) == excess[:, None]
        rows, columns = (matrix := np.hstack([slopes, -slopes, -1.0 * relief])).nonzero()
        starts, unbounded = np.searchsorted(rows, np.arange(len(most))), np.full(len(most), -np.inf)
        entries = (
            len(rows),
            starts.astype(np.int32),
            columns.astype(np.int32),
            matrix[rows, columns],
        )
        self._highs.addRows(len(most), unbounded, most + slopes @ self._moved, *entries)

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

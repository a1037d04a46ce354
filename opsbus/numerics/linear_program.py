"""A linear program for the least weighted move, of which only a few columns are ever needed.

    minimise  Σ cost·|x| + Σ penalty·excess        slopes·x ≤ room + excess,  low ≤ x ≤ high

Several rows may share an excess. A variable is held at zero until it is admitted. The duals price
the others, so the solver works on tens of columns where there are thousands.
"""

from typing import Any, NamedTuple

import highspy
import numpy as np

from opsbus.arrays import Floats, Ints
from opsbus.errors import NoSolutionError

ADMITTED_AT_ONCE = 6  # in each direction
ZERO = 1e-7

Interval = tuple[float, float]


class Solution(NamedTuple):
    objective: float
    x: Floats
    excess: Floats
    duals: Floats  # by row; not negative

    @property
    def moved(self) -> list[int]:
        moved: list[int] = np.flatnonzero(self.x).tolist()
        return moved


class LeastMove:
    def __init__(
        self, slopes: Floats, room: Floats, excess_of: Ints, penalties: Floats, cost: Floats
    ) -> None:
        self.slopes = slopes
        self.cost = cost
        self.bounds: dict[int, tuple[float, float]] = {}  # of the admitted, which may move
        self._column: dict[int, int] = {}  # its move up; the next is its move down
        self._excesses = len(penalties)
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in (("output_flag", False), ("presolve", "off")):
            self._highs.setOptionValue(option, value)
        self._highs.addVars(
            len(penalties), np.zeros(len(penalties)), np.full(len(penalties), np.inf)
        )
        self.set_penalties(penalties)
        count = len(room)
        entries = (
            count,
            np.arange(count, dtype=np.int32),
            excess_of.astype(np.int32),
            -np.ones(count),
        )
        self._highs.addRows(count, np.full(count, -np.inf), room.astype(float), *entries)

    def set_penalties(self, penalties: Floats) -> None:
        self._highs.changeColsCost(
            len(penalties), np.arange(len(penalties), dtype=np.int32), penalties
        )

    def admit(self, variable: int, low: float, high: float) -> None:
        if variable not in self._column:
            self._column[variable] = self._excesses + 2 * len(self._column)
            rows = np.flatnonzero(abs(self.slopes[:, variable]) > 1e-9).astype(np.int32)
            for sign in (1, -1):
                slopes = sign * self.slopes[rows, variable]
                self._highs.addCol(self.cost[variable], 0, 0, len(rows), rows, slopes)
        self.bounds[variable] = low, high
        self._bound(variable, low, high)

    def dismiss(self, variable: int) -> None:
        del self.bounds[variable]
        self._bound(variable, 0, 0)

    def admit_only(self, bounds: dict[int, tuple[float, float]]) -> None:
        for variable in self.bounds.keys() - bounds.keys():
            self.dismiss(variable)
        for variable, pair in bounds.items():
            if self.bounds.get(variable) != pair:
                self.admit(variable, *pair)

    def _bound(self, variable: int, low: float, high: float) -> None:
        column = self._column[variable]
        self._highs.changeColBounds(column, max(low, 0), max(high, 0))
        self._highs.changeColBounds(column + 1, max(-high, 0), max(-low, 0))

    def solve(self) -> Solution:
        """With the variables that are admitted."""
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._highs.clearSolver()  # a warm start can stall on penalties this far apart
            self._highs.run()
        if (status := self._highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise NoSolutionError(f"the linear program ended as {status.name}")
        found = self._highs.getSolution()
        values = np.array(found.col_value)
        x = np.zeros(len(self.cost))
        x[list(self._column)] = values[self._excesses :: 2] - values[self._excesses + 1 :: 2]
        x[abs(x) < ZERO] = 0
        excess = values[: self._excesses]
        return Solution(self._highs.getObjectiveValue(), x, excess, -np.array(found.row_dual))

    def promising(
        self, solution: Solution, low: Floats, high: Floats, count: int = ADMITTED_AT_ONCE
    ) -> list[int]:
        """Of the variables that are not admitted, the best to raise and the best to lower."""
        binding = np.flatnonzero(solution.duals)
        gain = -(solution.duals[binding] @ self.slopes[binding])
        found = []
        for sign, room in ((1, high), (-1, -low)):
            worth = (sign * gain - self.cost * (1 + 1e-6)) * np.sqrt(room.clip(min=0))
            worth[list(self.bounds)] = 0
            best = np.argsort(-worth, kind="stable")[:count]
            found += best[worth[best] > ZERO].tolist()
        return found

    def solve_with_any(self, low: Floats, high: Floats) -> Solution:
        """The optimum over all the variables, by admitting those that would improve it."""
        while True:
            solution = self.solve()
            count = max(ADMITTED_AT_ONCE, len(self.bounds) // 4)
            promising = self.promising(solution, low, high, count)
            if not promising:
                return solution
            for variable in promising:
                self.admit(variable, low[variable], high[variable])

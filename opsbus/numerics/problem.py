"""A nonlinear program, assembled from named variables and constraints.

    minimise    Σ objective(x) + Σ penalty·(distance of a soft row from its range)
    subject to  low ≤ function(x) ≤ high  for every hard row, and the variables' bounds

Soft rows also express costs that are not smooth: |x - a|, and the kinks of a piecewise cost.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from opsbus.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Variables:
    """A vector of unknowns. One whose bounds are equal is a constant."""

    name: str
    start: Floats
    low: Floats
    high: Floats

    def __len__(self) -> int:
        return len(self.start)

    def at(self, index: Ints | None = None) -> "Selection":
        return Selection(self, np.arange(len(self)) if index is None else index)


class Selection(NamedTuple):
    variables: Variables
    positions: Ints


Values = Mapping[Variables, Floats]


class Slope(NamedTuple):
    """∂row/∂variable, entry by entry. Entries for the same place add up."""

    rows: Ints
    by: Selection
    values: Floats


class Curvature(NamedTuple):
    """∂²/∂first∂second, entry by entry. Give each mixed derivative once, in either order."""

    first: Selection
    second: Selection
    values: Floats


class Function(Protocol):
    """A vector function. Its derivatives must have the same entries at every point."""

    def values(self, x: Values) -> Floats: ...

    def slopes(self, x: Values) -> Sequence[Slope]: ...

    def curvatures(self, x: Values, weights: Floats) -> Sequence[Curvature]:
        """The second derivatives of Σ weights·values."""


@dataclass(frozen=True, eq=False)
class Constraint:
    name: str
    function: Function
    low: Floats | float = -np.inf
    high: Floats | float = np.inf
    penalty: Floats | float = np.inf  # finite for a soft row
    # For equalities: the variable that each row mainly determines, for a stable factorisation.
    determines: Sequence[Selection] = ()


@dataclass(frozen=True)
class Problem:
    variables: Sequence[Variables]
    constraints: Sequence[Constraint]
    # All rows add up; a constraint must be soft. Keep rows short: one fills in as a dense block.
    objective: Sequence[Function | Constraint]
    typical_slope: float = 0.0  # of the objective, to scale it; by default its steepest smooth one


@dataclass(frozen=True)
class Optimum:
    x: Values
    iterations: int
    # The rise in the objective for each unit by which a row's function is raised.
    multipliers: dict[Constraint, Floats]


@dataclass(frozen=True)
class Linear:
    """`size` rows, each a weighted sum of variables."""

    size: int
    terms: Sequence[Slope]

    @classmethod
    def of(cls, selection: Selection) -> "Linear":
        """The selected variables themselves."""
        count = len(selection.positions)
        return cls(count, [Slope(np.arange(count), selection, np.ones(count))])

    def values(self, x: Values) -> Floats:
        total = np.zeros(self.size)
        for rows, (variables, positions), weights in self.terms:
            total += np.bincount(rows, weights * x[variables][positions], self.size)
        return total

    def slopes(self, x: Values) -> Sequence[Slope]:
        return self.terms

    def curvatures(self, x: Values, weights: Floats) -> Sequence[Curvature]:
        return []


@dataclass(frozen=True)
class Sum:
    """Of functions that have the same rows."""

    parts: Sequence[Function]

    def values(self, x: Values) -> Floats:
        return np.asarray(np.sum([part.values(x) for part in self.parts], axis=0))

    def slopes(self, x: Values) -> Sequence[Slope]:
        return [slope for part in self.parts for slope in part.slopes(x)]

    def curvatures(self, x: Values, weights: Floats) -> Sequence[Curvature]:
        return [curvature for part in self.parts for curvature in part.curvatures(x, weights)]


@dataclass(frozen=True)
class Polynomials:
    """A polynomial in each variable's distance from `origin`."""

    variables: Variables
    coefficients: Floats  # a column for each variable, lowest power first
    origin: Floats | float = 0.0

    def _derivative(self, x: Values, order: int) -> Floats:
        terms = np.polynomial.polynomial.polyder(self.coefficients, order)
        offset = x[self.variables] - self.origin
        return np.asarray(np.polynomial.polynomial.polyval(offset, terms, tensor=False))

    def values(self, x: Values) -> Floats:
        return self._derivative(x, 0)

    def slopes(self, x: Values) -> Sequence[Slope]:
        each = self.variables.at()
        return [Slope(each.positions, each, self._derivative(x, 1))]

    def curvatures(self, x: Values, weights: Floats) -> Sequence[Curvature]:
        each = self.variables.at()
        return [Curvature(each, each, weights * self._derivative(x, 2))]

"""The units' capability curves, and the three costs of their reactive power.

    armature  P² + Q² ≤ A²        field  P² + (Q + o)² ≤ F²        angle  P ≤ (Q + o)·tan δ

The opportunity cost of Q is C(top) - C(reach), where `reach` is the most active power that the
curve allows beside Q. The reach is a variable inside the same curve, which that cost pushes out.
"""

from dataclasses import dataclass

import numpy as np

from opsbus.analysis.opf.model import Model
from opsbus.analysis.opf.objectives import cost_terms
from opsbus.arrays import Floats
from opsbus.errors import InputError
from opsbus.grid.costs import Cost
from opsbus.grid.market import Market
from opsbus.numerics.problem import (
    Constraint,
    Function,
    Linear,
    Polynomials,
    Slope,
    Sum,
    Values,
    Variables,
)

Terms = list[Function | Constraint]


@dataclass(frozen=True)
class Curves:
    """By unit. One that does not run, or has no curve, has infinite radii."""

    armature: Floats
    field: Floats
    offset: Floats
    tan_delta: Floats

    @classmethod
    def of(cls, market: Market, model: Model) -> "Curves":
        columns = np.repeat([[np.inf], [np.inf], [0], [np.inf]], len(model.p), axis=1)
        for unit, *values in market.curves:
            if model.topology.running[unit]:
                columns[:, unit] = values
        return cls(*columns)

    def enclosing(self, p: Variables, q: Variables) -> list[Constraint]:
        square = np.outer([0.0, 0, 1], np.ones(len(p)))

        def circle(name: str, offset: Floats | float, radius: Floats) -> Constraint:
            squares = Sum([Polynomials(p, square), Polynomials(q, square, origin=-offset)])
            return Constraint(name, squares, high=radius**2)

        rows, offset = np.arange(len(p)), np.where(np.isfinite(self.armature), self.offset, np.inf)
        slopes = [Slope(rows, p.at(), 1 / self.tan_delta), Slope(rows, q.at(), -np.ones(len(p)))]
        return [
            circle("armature", 0.0, self.armature),
            circle("field", self.offset, self.field),
            Constraint("load angle", Linear(len(p), slopes), high=offset),
        ]


class Offers:
    """The part of a problem that is about the units' reactive power."""

    def __init__(self, market: Market, model: Model) -> None:
        self.model, curves, generators = model, Curves.of(market, model), model.network.generators
        self.variables: list[Variables] = []
        self.constraints = curves.enclosing(model.p, model.q) if market.curves else []
        self.priced, self.costs = model.q, [Cost()] * len(generators)
        self.objective: Terms = []
        if market.reactive_cost == "quadratic":
            self.costs = list(generators.q_cost or map(_quadratic, generators.p_cost))
            self.objective = cost_terms(model, model.q, self.costs)
        elif market.reactive_cost == "opportunity":
            if not market.curves:
                raise InputError("the opportunity cost needs capability curves (--capability)")
            self._price_the_reach(curves)

    def _price_the_reach(self, curves: Curves) -> None:
        model, base = self.model, self.model.network.base_mva
        generators = model.network.generators
        top = np.where(
            np.isfinite(curves.armature), np.minimum(curves.armature, generators.p_max), 0
        )
        top = top.clip(min=0)
        self.priced = reach = Variables("reach", 0.9 * top, 0 * top, top)
        self.costs = list(map(_forgone, generators.p_cost, top * base))
        self.variables = [reach]
        self.constraints += curves.enclosing(reach, model.q)
        self.objective = cost_terms(model, reach, self.costs)

    def cost_by_unit(self, x: Values) -> Floats:
        amounts = x[self.priced] * self.model.network.base_mva
        spent = [cost(amount) for cost, amount in zip(self.costs, amounts.tolist(), strict=True)]
        return np.asarray(spent * self.model.topology.running)


def _quadratic(active: Cost) -> Cost:
    """Without reactive costs in the case, Q has the squared term of P."""
    squared = active.coefficients[-3] if len(active.coefficients) > 2 else 0.0
    return Cost((squared, 0.0, 0.0))


def _forgone(active: Cost, top_mw: float) -> Cost:
    """C(top) - C(reach). A piecewise cost goes by its slope just below the top."""
    if active.points:
        slope = (active(top_mw) - active(top_mw - 1e-3)) / 1e-3
        return Cost((-slope, slope * top_mw))
    *higher, constant = (-c for c in active.coefficients or (0.0,))
    return Cost((*higher, constant + active(top_mw)))

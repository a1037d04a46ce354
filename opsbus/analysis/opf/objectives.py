"""What an optimal power flow can minimise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from opsbus.analysis.opf.model import Model
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Floats
from opsbus.errors import InputError
from opsbus.grid.costs import Cost
from opsbus.numerics.problem import (
    Constraint,
    Curvature,
    Function,
    Linear,
    Polynomials,
    Slope,
    Values,
    Variables,
)

# Rounded breakpoints often bend a piecewise cost slightly the wrong way. Share of its range.
_CONVEXITY_TOLERANCE = 1e-3


def fuel_cost(model: Model) -> list[Function | Constraint]:
    q_cost = model.network.generators.q_cost
    return active_cost(model) + (cost_terms(model, model.q, q_cost) if q_cost else [])


def active_cost(model: Model) -> list[Function | Constraint]:
    generators = model.network.generators
    if not generators.p_cost:
        raise InputError(
            f"{model.network.name} has no generator costs to minimise; "
            "give them in mpc.gencost, or in a table with --supplement"
        )
    return cost_terms(model, model.p, generators.p_cost)


@dataclass(frozen=True)
class BranchLosses:
    """A row for each end of a branch: the active power that enters there."""

    model: Model

    def values(self, x: Values) -> Floats:
        return self.model.power(x).value.real

    def slopes(self, x: Values) -> Sequence[Slope]:
        model, rows = self.model, np.arange(len(self.model.terminals.near))
        derivatives = zip(model.terminal_variables(), model.power(x).derivatives, strict=True)
        return [Slope(rows, by, derivative.real) for by, derivative in derivatives]

    def curvatures(self, x: Values, weights: Floats) -> Sequence[Curvature]:
        return self.model.terminal_curvatures(x, weights.astype(complex))


def cost_of(flow: PowerFlow) -> float | None:
    """The running units' cost in $/h, if the case has costs."""
    generators, base = flow.network.generators, flow.network.base_mva
    if not generators.p_cost:
        return None
    priced = (generators.p_cost, flow.point.gen_p), (generators.q_cost, flow.point.gen_q)
    running = np.flatnonzero(flow.topology.running)
    return float(sum(costs[k](out[k] * base) for costs, out in priced if costs for k in running))


def cost_terms(
    model: Model, output: Variables, costs: Sequence[Cost]
) -> list[Function | Constraint]:
    """A piecewise cost is its first line, plus a penalty past each kink: the rise in slope."""
    terms = max(2, *(len(cost.coefficients) for cost in costs))
    coefficients, kinks = np.zeros((terms, len(costs))), []
    for unit in np.flatnonzero(model.topology.running).tolist():
        cost = costs[unit]
        if cost.points:
            hull = _convex(cost, unit)
            slopes = hull.slopes()
            coefficients[:2, unit] = hull(0), slopes[0]
            kinks += [
                (unit, x, rise)
                for (x, _), rise in zip(hull.points[1:], np.diff(slopes), strict=False)
            ]
        else:
            coefficients[: len(cost.coefficients), unit] = cost.coefficients[::-1]
    base = model.network.base_mva
    units, at_mw, rises = np.array(kinks).reshape(-1, 3).T
    past_kinks = Linear.of(output.at(units.astype(int)))
    return [
        Polynomials(output, coefficients * base ** np.arange(terms)[:, None]),
        Constraint("cost kink", past_kinks, high=at_mw / base, penalty=rises * base),
    ]


def _convex(cost: Cost, unit: int) -> Cost:
    hull, heights = cost.lower_hull(), [y for _, y in cost.points]
    if max(y - hull(x) for x, y in cost.points) > _CONVEXITY_TOLERANCE * np.ptp(heights) + 1e-9:
        raise InputError(
            f"the piecewise cost of gen.{unit + 1} is not convex, so it cannot be minimised"
        )
    return hull

"""Why an optimal power flow is infeasible.

The problem is solved again with every limit soft, for the least total excess. The limits that are
then passed, or that press hard on those, are the ones in conflict.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opsbus.analysis.opf.balance import power_balance
from opsbus.analysis.opf.constraints import angle_limits, branch_ratings, limited_angles, rated_ends
from opsbus.analysis.opf.model import Model
from opsbus.analysis.powerflow.feasibility import ANY_VOLTAGE
from opsbus.arrays import Floats, Ints
from opsbus.errors import NoSolutionError
from opsbus.grid.findings import Conflict
from opsbus.numerics.interior_point import minimise
from opsbus.numerics.problem import Constraint, Linear, Optimum, Polynomials, Problem, Variables

PER_VOLTAGE = 10.0  # 0.01 pu counts as 10 MW on a base of 100 MVA
PASSED, PRESSING = 1e-5, 0.1  # per unit; of a limit's penalty
MOST_LISTED, MOST_NAMED = 200, 3


class _Soft(NamedTuple):
    constraint: Constraint
    elements: Sequence[str]
    unit: float  # of its values, for people


def find_conflicts(model: Model, *, of_branches: bool) -> list[Conflict]:
    """Those that are passed first, worst first. Empty if none is, or if even this has no answer."""
    network, topology, base = model.network, model.topology, model.network.base_mva
    live, running = np.flatnonzero(topology.energised), np.flatnonzero(topology.running)
    free = replace(
        model,
        vm=_widened(model.vm, live, *ANY_VOLTAGE),
        p=_widened(model.p, running, -np.inf, np.inf),
        q=_widened(model.q, running, -np.inf, np.inf),
    )

    def band(name: str, old: Variables, new: Variables, at: Ints, penalty: float) -> Constraint:
        return Constraint(name, Linear.of(new.at(at)), old.low[at], old.high[at], penalty)

    buses, units = [f"bus.{n}" for n in network.buses.id[live]], [f"gen.{k + 1}" for k in running]
    rated = model.terminals.branch[rated_ends(model, network.branches.rate_a)]
    rating = network.branches.rate_a[rated]
    ratings = _Soft(
        replace(branch_ratings(free), name="rating", penalty=rating), _names(rated), base
    )
    angles = replace(angle_limits(free), name="angle", penalty=PER_VOLTAGE)
    limits = [
        *([ratings, _Soft(angles, _names(limited_angles(model)), np.degrees(1))] * of_branches),
        _Soft(band("voltage", model.vm, free.vm, live, PER_VOLTAGE), buses, 1),
        # A little dearer, so that a unit is blamed only where the network cannot be.
        _Soft(band("active output", model.p, free.p, running, 3), units, base),
        _Soft(band("reactive output", model.q, free.q, running, 1), units, base),
    ]
    steady = Polynomials(free.vm, np.outer([0, 0, 1e-4], topology.energised), origin=1.0)
    constraints = [power_balance(free), *(limit.constraint for limit in limits)]
    try:
        optimum = minimise(Problem(free.variables, constraints, [steady], typical_slope=1.0))
    except NoSolutionError:
        return []
    end_vm = optimum.x[free.vm][model.terminals.near[rated_ends(model, network.branches.rate_a)]]
    allowed = np.where(network.branches.rating_is_current[rated], end_vm**2, 1)
    found = [
        pair
        for limit in limits
        for pair in _conflicts(limit, optimum, rating if limit is ratings else None, allowed)
    ]
    found.sort(key=lambda pair: (not pair[1].passed, -round(pair[0], 6)))
    distinct = {(one.kind, one.element): one for _, one in reversed(found)}
    ranked = [one for _, one in found if distinct[one.kind, one.element] is one]
    return ranked[:MOST_LISTED] if ranked and ranked[0].passed else []


def in_words(model: Model, conflicts: list[Conflict]) -> str:
    def some(chosen: list[Conflict]) -> str:
        more = len(chosen) - MOST_NAMED
        named = [one.in_words(model.network.describe) for one in chosen[:MOST_NAMED]]
        return "; ".join(named) + (f"; and {more} more" if more > 0 else "")

    passed, pressing = ([c for c in conflicts if c.passed == side] for side in (True, False))
    against = f", with these at their limits: {some(pressing)}" if pressing else ""
    return f"the limits are in conflict. At the closest point found, {some(passed)}{against}"


def _conflicts(
    soft: _Soft, optimum: Optimum, rating: Floats | None, allowed: Floats
) -> list[tuple[float, Conflict]]:
    """Each with its weight. A rating's row is (|S|² / rating² - allowed) / 2."""
    constraint, values = soft.constraint, soft.constraint.function.values(optimum.x)
    pressure = optimum.multipliers[constraint] / constraint.penalty
    limit = np.where(pressure > 0, constraint.high, constraint.low)
    excess = np.where(pressure > 0, values - limit, limit - values)
    weight = np.where(excess > PASSED, excess * constraint.penalty, abs(pressure))
    if rating is not None:
        values, limit = rating * np.sqrt(abs(2 * values / allowed + 1)), rating
    shown = (values * soft.unit).tolist(), (limit * soft.unit).tolist(), (excess > PASSED).tolist()
    return [
        (
            float(weight[k]),
            Conflict(constraint.name, soft.elements[k], *(part[k] for part in shown)),
        )
        for k in np.flatnonzero(abs(pressure) > PRESSING).tolist()
    ]


def _names(branches: Ints) -> list[str]:
    return [f"branch.{k + 1}" for k in branches]


def _widened(variables: Variables, at: Ints, low: float, high: float) -> Variables:
    lows, highs = variables.low.copy(), variables.high.copy()
    lows[at], highs[at] = np.minimum(lows[at], low), np.maximum(highs[at], high)
    return replace(variables, low=lows, high=highs)

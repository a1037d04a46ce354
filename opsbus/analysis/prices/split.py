"""The parts of a nodal price.

Energy is the price at the island's slack. Were no rating, band or angle limit binding, the
multipliers λ of the balance g would satisfy

    (∂g/∂x)ᵀ·λ = 0        for the angles and the voltages x that a power flow solves for,

given the P price at the slack and the Q price where units hold a voltage. What that λ adds to
energy is the cost of losses, active and reactive. The rest of the price is congestion.
"""

import numpy as np

from opsbus.analysis.opf.solve import Solved
from opsbus.arrays import Floats
from opsbus.numerics.problem import Problem


def split_price(solved: Solved) -> Floats:
    from opsbus.numerics.reduced_gradient import Reduced  # scipy.optimize loads slowly

    model, problem, prices = solved.model, solved.problem, solved.prices.ravel()
    dependent, topology = model.dependent(), model.topology
    reduced = Reduced(Problem(problem.variables, problem.constraints[:1], []), dependent)
    jacobian = reduced.stacked.jacobian(solved.optimum.x)
    given = (jacobian[reduced.balance].T @ prices[reduced.balance])[reduced.dependent]
    given[: sum(len(voltages.positions) for voltages in dependent[:2])] = 0
    free = np.zeros_like(prices)
    free[reduced.balance] = reduced.factors(jacobian).solve(given, "T")  # type: ignore[call-overload]

    price, uncongested = prices[: len(model.vm)], free[: len(model.vm)]
    by_island = np.zeros(topology.island.max() + 1)
    by_island[topology.island[topology.slack]] = price[topology.slack]
    energy = by_island[topology.island]
    return np.array([energy, uncongested - energy, price - uncongested])

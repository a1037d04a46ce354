"""The cheapest dispatch within the limits of the intact grid."""

from dataclasses import dataclass

import numpy as np

from opsbus.analysis.opf.constraints import angle_limits, branch_ratings, power_balance
from opsbus.analysis.opf.model import Model, cold_start
from opsbus.analysis.opf.objectives import cost_of, fuel_cost
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Floats
from opsbus.errors import NoSolutionError
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.topology import find_topology
from opsbus.numerics.interior_point import minimise
from opsbus.numerics.problem import Problem


@dataclass(frozen=True, eq=False)
class OptimalFlow:
    flow: PowerFlow
    objective: float
    price_p: Floats  # the cost of one more MW of load at each bus, $/MWh
    price_q: Floats  # likewise, $/Mvarh


def cheapest_dispatch(model: Model) -> Problem:
    return Problem(
        variables=model.variables,
        constraints=[power_balance(model), branch_ratings(model), angle_limits(model)],
        objective=fuel_cost(model),
    )


def solve_opf(
    network: Network, point: OperatingPoint, caps: Floats | float = np.inf
) -> OptimalFlow:
    """Solve for the point's loads, switching and taps, from a cold start."""
    topology = find_topology(network, point)
    outputs = network.generators.output_range(point.gen_p, caps)
    model = Model.within_limits(topology, cold_start(topology, point), outputs)
    problem = cheapest_dispatch(model)
    try:
        optimum = minimise(problem)
    except NoSolutionError as error:
        raise NoSolutionError(
            f"the optimal power flow has no answer: {_cause(model, error)}"
        ) from None
    flow = model.state(optimum.x, optimum.iterations)
    prices = optimum.multipliers[problem.constraints[0]].reshape(2, -1) / network.base_mva
    return OptimalFlow(flow, cost_of(flow) or 0.0, *prices)


def _cause(model: Model, error: NoSolutionError) -> str:
    base = model.network.base_mva
    load = model.point.load_p - model.network.buses.link_p
    demand, capacity = load[model.topology.energised].sum(), model.p.high.sum()
    if demand > capacity:
        return (
            f"{demand * base:.1f} MW of load exceeds the {capacity * base:.1f} MW of running units"
        )
    return f"{error}; the limits may be in conflict"

"""The least load that must be cut for the grid to keep within its limits."""

from dataclasses import replace

import numpy as np

from opsbus.analysis.opf.constraints import angle_limits, branch_ratings, power_balance
from opsbus.analysis.opf.model import Model
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Floats
from opsbus.grid.network import OperatingPoint
from opsbus.grid.topology import Topology
from opsbus.numerics.interior_point import minimise
from opsbus.numerics.problem import Polynomials, Problem, Variables

LEAST_SHED = 1e-4  # per unit; less than this at a bus is the solver's rounding


def least_shedding(
    topology: Topology, start: OperatingPoint, outputs: tuple[Floats, Floats]
) -> PowerFlow:
    """The state, with the loads that are left. Their power factors hold. Raises NoSolutionError."""
    sheddable = (start.load_p > 0) & topology.energised
    shed = Variables("share of load cut", 0.01 * sheddable, 0.0 * sheddable, 1.0 * sheddable)
    model = replace(Model.within_limits(topology, start, outputs), shed=shed)
    problem = Problem(
        variables=model.variables,
        constraints=[power_balance(model), branch_ratings(model), angle_limits(model)],
        objective=[Polynomials(shed, np.array([0 * start.load_p, start.load_p]))],
    )
    optimum = minimise(problem)
    flow = model.state(optimum.x, optimum.iterations)
    kept = 1 - np.where(optimum.x[shed] * start.load_p > LEAST_SHED, optimum.x[shed], 0)
    point = replace(flow.point, load_p=start.load_p * kept, load_q=start.load_q * kept)
    return replace(flow, point=point)

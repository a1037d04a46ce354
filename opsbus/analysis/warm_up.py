"""Runs every kernel once, so that compiling or loading them delays no real job."""

from dataclasses import replace

from opsbus.analysis.contingency.kernels import add_at_buses
from opsbus.analysis.contingency.study import assess
from opsbus.analysis.estimation.readings import true_readings
from opsbus.analysis.estimation.solve import estimate
from opsbus.analysis.opf.solve import solve_opf
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.powerflow.tracking import Tracker
from opsbus.analysis.redispatch.sensitivities import Adjoint
from opsbus.grid.network import Network
from opsbus.grid.outages import Criteria
from opsbus.grid.points import Accuracy, Points
from opsbus.numerics.compiling import is_cached


def warm_up(network: Network) -> None:
    """`network` must be small, have reactive limits and costs, and solve."""
    flow = solve_power_flow(network, network.point, q_limits=True)
    tracker = Tracker(network, q_limits=True)
    tracker.solve(replace(tracker.solve(flow.point).point, load_p=1.01 * flow.point.load_p))
    solve_power_flow(network, network.point, q_limits=True, method="trust-region")
    solve_opf(network, network.point)
    adjoint = Adjoint(flow, q_limits=True)
    adjoint.slopes(adjoint.injection(0).terms)
    points = Points(network)
    readings = true_readings(points, flow)
    readings[points.span["branch.p_from"].start] += network.base_mva  # a bad meter has its kernels
    estimate(network, flow.point, readings, points.usual_sigma(Accuracy()))
    assess(flow, Criteria())


def kernels_are_cached() -> bool:
    """Whether an earlier run has compiled the last kernel that `warm_up` needs."""
    return is_cached(add_at_buses)

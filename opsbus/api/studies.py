"""One function a study. Each raises InputError for bad input, and NoSolutionError for no answer."""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from opsbus.analysis.contingency.study import assess
from opsbus.analysis.estimation import solve as estimation
from opsbus.analysis.opf.solve import solve_opf
from opsbus.analysis.powerflow.controls import solve_with_controls
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.redispatch.search import Effort
from opsbus.analysis.redispatch.solve import Objective, solve_redispatch, uncovered
from opsbus.api.cases import Case, network_of
from opsbus.api.reports import (
    ContingencyReport,
    EstimateReport,
    OpfReport,
    PowerFlowReport,
    RedispatchReport,
    device_rows,
    grid_fields,
    notices,
)
from opsbus.errors import InputError
from opsbus.formats.cases import read_outage_list
from opsbus.formats.point_table import load_point_table, read_measurements
from opsbus.grid.network import Network
from opsbus.grid.outages import Criteria, Outage
from opsbus.grid.points import Accuracy
from opsbus.numerics.compiling import solver_clock
from opsbus.runtime.pool import Pool, load_kernels

# A standard list's name, a file, or the outages: each an element's name, or several lost together.
Outages = str | Path | Iterable[str | Iterable[str]]


def power_flow(case: Case, *, q_limits: bool = True, controls: bool = False) -> PowerFlowReport:
    """The AC power flow, started from the case's own voltages."""
    network = network_of(case)
    started = solver_clock()
    flow = solve_with_controls(network, network.point, q_limits=q_limits, controls=controls)
    return PowerFlowReport(
        solve_s=solver_clock() - started,
        iterations=flow.iterations,
        devices=device_rows(flow) if controls else [],
        **grid_fields(flow, controls=controls),
    )


def estimate(
    case: Case, measurements: str | Path, *, points: str | Path | None = None
) -> EstimateReport:
    """The state that fits a table of measurements, without those that the others contradict."""
    network = network_of(case)
    table = load_point_table(points, network, Accuracy())
    values, sigma, dropped = read_measurements(Path(measurements), table, Accuracy())
    started = solver_clock()
    found = estimation.estimate(network, network.point, values, sigma)
    solve_s = solver_clock() - started
    report = EstimateReport(
        solve_s=solve_s,
        iterations=found.iterations,
        measurements=found.measurements,
        bad_points=[bad.point for bad in found.bad],
        removed=found.bad,
        unobservable=network.buses.id[found.unobservable].tolist(),
        wrong_status=[branch + 1 for branch in found.wrong_status],
        **grid_fields(PowerFlow.at(network, found.point)),
    )
    report.notices += dropped
    return report


def contingencies(
    case: Case,
    outages: Outages = "all",
    *,
    q_limits: bool = True,
    controls: bool = False,
    band_widening_pu: float = 0.0,
    workers: int = 1,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> ContingencyReport:
    """A full AC power flow after each outage, worst first."""
    network = network_of(case)
    criteria = replace(_criteria(network, outages, q_limits, band_widening_pu), controls=controls)
    with _executor(network, workers) as executor:
        started = solver_clock()
        base = solve_with_controls(network, network.point, q_limits=q_limits, controls=controls)
        assessment = assess(base, criteria, executor=executor, progress=progress)
        ranked = assessment.ranked()
        solve_s = solver_clock() - started
    return ContingencyReport(
        solve_s=solve_s,
        notices=notices(base, controls=controls),
        secure=assessment.secure,
        checked=len(ranked),
        insecure=assessment.insecure,
        violations=base.violations(),
        contingencies=ranked,
    )


def opf(case: Case) -> OpfReport:
    """The cheapest dispatch within the limits of the intact grid, with nodal prices."""
    network = network_of(case)
    started = solver_clock()
    optimum = solve_opf(network, network.point)
    return OpfReport(
        solve_s=solver_clock() - started,
        iterations=optimum.flow.iterations,
        objective=optimum.objective,
        **grid_fields(optimum.flow, optimum.price_p, optimum.price_q),
    )


def redispatch(
    case: Case,
    objective: Objective = "moves",
    outages: Outages = "all",
    *,
    q_limits: bool = True,
    band_widening_pu: float = 0.0,
    margin_pct: float = 0.0,
    time_limit_s: float = math.inf,
    workers: int = 1,
) -> RedispatchReport:
    """A dispatch that survives the outages, as far as one can, verified by a contingency run."""
    network = network_of(case)
    criteria = _criteria(network, outages, q_limits, band_widening_pu)
    if not 0 <= margin_pct <= 50:
        raise InputError(f"the margin must be from 0 to 50%, not {margin_pct}")
    with _executor(network, workers) as executor:
        started, effort = solver_clock(), Effort(margin_pct / 100, time_limit_s, executor)
        plan = solve_redispatch(network, network.point, criteria, objective, effort)
        solve_s = solver_clock() - started
    return RedispatchReport(
        solve_s=solve_s,
        secure=plan.after.secure,
        cost=plan.cost,
        cost_of_security=plan.cost_of_security,
        checked=len(plan.after.outages),
        insecure_before=plan.before.insecure,
        setpoints=plan.setpoints(),
        uncovered=uncovered(plan.after, plan.before),
        **grid_fields(plan.after.base),
    )


def _criteria(
    network: Network, outages: Outages, q_limits: bool, band_widening_pu: float
) -> Criteria:
    if not 0 <= band_widening_pu <= 1:
        raise InputError(f"the band's widening must be from 0 to 1 pu, not {band_widening_pu}")
    if isinstance(outages, str | Path):
        return Criteria(read_outage_list(outages, network), q_limits, band_widening_pu)
    listed = tuple(
        Outage.of(network, lost.split("+") if isinstance(lost, str) else lost) for lost in outages
    )
    if not all(outage.id for outage in listed):
        raise InputError("an outage must name at least one element")
    return Criteria(listed, q_limits, band_widening_pu)


@contextmanager
def _executor(network: Network, workers: int) -> Iterator[Executor | None]:
    """One worker is this process."""
    if workers < 1:
        raise InputError(f"the number of workers must be 1 or more, not {workers}")
    if workers == 1:
        yield None
        return
    load_kernels()  # here first, so that the workers do not all compile them
    with Pool(network, workers) as pool:
        pool.wait_until_ready()
        yield pool

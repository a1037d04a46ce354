"""The state estimate of one scan."""

from pathlib import Path

from msgspec.structs import astuple

from opsbus.analysis.estimation import solve as estimation
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.api.cases import Case, network_of
from opsbus.api.reports import EstimatedBranchRow, EstimatedBusRow, EstimateReport, grid_fields
from opsbus.formats.point_table import load_point_table, read_measurements
from opsbus.grid.caveats import doubtful_buses
from opsbus.grid.points import Accuracy
from opsbus.numerics.compiling import solver_clock


def estimate(
    case: Case, measurements: str | Path, *, points: str | Path | None = None
) -> EstimateReport:
    """The state that fits a table of measurements, without those that the others contradict."""
    network = network_of(case)
    table = load_point_table(points, network, Accuracy())
    scan = read_measurements(Path(measurements), table, Accuracy())
    started = solver_clock()
    found = estimation.estimate(
        network, network.point, scan.values, scan.sigma, repeats=scan.repeats
    )
    solve_s = solver_clock() - started

    fields = grid_fields(PowerFlow.at(network, found.point))
    buses = zip(fields["buses"], found.vm_sigma.tolist(), strict=True)
    branches = zip(fields["branches"], (found.flow_sigma * network.base_mva).tolist(), strict=True)
    fields["buses"] = [EstimatedBusRow(*(*astuple(row), sigma)) for row, sigma in buses]
    fields["branches"] = [EstimatedBranchRow(*(*astuple(row), sigma)) for row, sigma in branches]
    report = EstimateReport(
        solve_s=solve_s,
        bad_points=[bad.point for bad in found.bad],
        removed=found.bad,
        **found.findings(),
        **fields,
    )
    report.notices += scan.dropped
    report.caveats += doubtful_buses(len(network.buses), report.unobservable, report.suspect_buses)
    return report

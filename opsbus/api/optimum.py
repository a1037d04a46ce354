"""The optimal power flows."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opsbus.analysis.opf.problems import AimName
from opsbus.analysis.opf.solve import OptimalFlow, solve_opf
from opsbus.api.cases import Case, network_of
from opsbus.api.reports import OpfReport, device_rows, grid_fields
from opsbus.arrays import Floats
from opsbus.formats.cases import example_file
from opsbus.formats.tap_table import with_taps
from opsbus.grid.loads import shedding_between
from opsbus.grid.network import Network
from opsbus.numerics.compiling import solver_clock


def opf(
    case: Case,
    objective: AimName = "cost",
    method: str = "interior-point",
    *,
    controls: bool = False,
    taps: str | Path | None = None,
    free_load_mvar: bool = False,
) -> OpfReport:
    """The best dispatch within the limits of the intact grid, with nodal prices."""
    network = with_free_devices(network_of(case), controls=controls, taps=taps)
    if free_load_mvar:
        free = np.ones(len(network.generators), bool)
        network = replace(network, generators=replace(network.generators, free_power_factor=free))
    started = solver_clock()
    optimum = solve_opf(network, network.point, objective=objective, method=method, controls=True)
    report = OpfReport(solve_s=solver_clock() - started, **opf_fields(optimum))
    if objective == "shedding":
        report.shedding = shedding_between(network, network.point, optimum.flow.point)
    elif objective in ("loadability", "collapse"):
        report.load_scale = optimum.objective
    return report


def with_free_devices(network: Network, *, controls: bool, taps: str | Path | None) -> Network:
    """Its tap changers and switched shunts are only those that may move."""
    if not controls:
        network = replace(network.with_fixed_shunts(), tap_changers=())
    return with_taps(network, example_file(taps)) if taps else network


def opf_fields(optimum: OptimalFlow, *price_parts: Floats) -> dict[str, Any]:
    """Those of an OpfReport, but for its time."""
    return grid_fields(optimum.flow, optimum.price_p, optimum.price_q, *price_parts) | {
        "iterations": optimum.flow.iterations,
        "objective": optimum.objective,
        "devices": device_rows(optimum.flow),
    }

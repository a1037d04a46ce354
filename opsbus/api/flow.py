"""The power flow."""

from dataclasses import replace
from typing import get_args

import numpy as np

from opsbus.analysis.powerflow.controls import solve_with_controls
from opsbus.analysis.powerflow.solve import Method, solve_with_free_voltages
from opsbus.api.cases import Case, network_of
from opsbus.api.reports import (
    PowerFlowReport,
    device_rows,
    grid_fields,
)
from opsbus.errors import InputError
from opsbus.grid.network import BusKind
from opsbus.grid.outages import Criteria
from opsbus.numerics.compiling import solver_clock


def power_flow(
    case: Case,
    *,
    q_limits: bool = True,
    controls: bool = False,
    method: Method | None = None,
    free_voltages: bool = False,
    flat_start: bool = False,
    unlimited_slack: bool = False,
) -> PowerFlowReport:
    """The AC power flow, started from the case's own voltages."""
    network = network_of(case)
    if method not in (None, *get_args(Method)):
        raise InputError(f"unknown method {method!r}; use newton or trust-region")
    if free_voltages and (method == "newton" or controls):
        raise InputError("free voltages go with the trust-region method, and not with controls")
    started, point = solver_clock(), network.point
    if flat_start:
        slack_angle = point.va[network.buses.kind == BusKind.SLACK][:1].sum()
        point = replace(point, vm=np.ones_like(point.vm), va=np.full_like(point.va, slack_angle))
    if free_voltages:
        flow = solve_with_free_voltages(network, point, q_limits=q_limits)
    else:
        flow = solve_with_controls(
            network, point, q_limits=q_limits, controls=controls, method=method or "newton"
        )
    criteria = Criteria(q_limits=q_limits, controls=controls, unlimited_slack=unlimited_slack)
    return PowerFlowReport(
        solve_s=solver_clock() - started,
        iterations=flow.iterations,
        devices=device_rows(flow) if controls else [],
        **grid_fields(flow, criteria=criteria),
    )

"""The stability study."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.stability.correction_table import correction_table
from opsbus.analysis.stability.study import Progress, Stability, assess_stability
from opsbus.api.cases import Case, network_of
from opsbus.api.reports import StabilityReport, notices
from opsbus.api.workers import executor_for
from opsbus.errors import InputError
from opsbus.grid.dynamics import CLEARING_S, HORIZON_S
from opsbus.grid.findings import SwingCurves
from opsbus.numerics.compiling import solver_clock
from opsbus.runtime.dynamic_criteria import load_dynamic_criteria


def stability(
    case: Case,
    dynamics: str | Path,
    faults: str | Path | None = None,
    *,
    cct: bool = False,
    fc: Iterable[float] = (),
    curves: int = 0,
    clearing_s: float = CLEARING_S,
    horizon_s: float = HORIZON_S,
    simplify: bool = False,
    like_andes: bool = False,
    q_limits: bool = True,
    workers: int = 1,
    progress: Progress = lambda done, total: None,
) -> StabilityReport:
    """Simulates each fault, and keeps the swing curves of the worst `curves` of them."""
    network, shares = network_of(case), list(fc)
    if not all(0 <= share <= 1 for share in shares):
        raise InputError("a correction factor must be from 0 to 1 (100%)")
    dynamic = load_dynamic_criteria(
        network,
        dynamics,
        faults,
        clearing_s=clearing_s,
        horizon_s=horizon_s,
        simplify=simplify,
        like_andes=like_andes,
    )
    with executor_for(network, workers) as executor:
        started = solver_clock()
        flow = solve_power_flow(network, network.point, q_limits=q_limits)
        found = assess_stability(flow, dynamic, cct=cct, executor=executor, progress=progress)
        corrections = correction_table(found, dynamic, shares) if shares else []
        solve_s = solver_clock() - started
    return StabilityReport(
        solve_s=solve_s,
        notices=[*notices(flow), *dynamic.notices, *found.bench.system.notices],
        stable=found.stable,
        unstable=sum(one.outcome == "unstable" for one in found.outcomes),
        failed=sum(one.outcome == "failed" for one in found.outcomes),
        faults=found.outcomes,
        corrections=corrections,
        curves=[_curves(found, k) for k in found.worst_first()[:curves]],
    )


def _curves(found: Stability, number: int) -> SwingCurves:
    system, fault = found.bench.system, found.faults[number]
    machines, swing = system.machines, found.bench.simulator.swing(fault)
    angle = swing.angle.copy()
    for label in np.unique(machines.island):
        here = machines.island == label
        inertia = machines.inertia[here] * np.isfinite(angle[:, here])
        centre = np.nansum(angle[:, here] * inertia, axis=1) / inertia.sum(axis=1).clip(min=1e-30)
        angle[:, here] -= centre[:, None]
    order = np.argsort(machines.unit)
    columns = np.degrees(angle), (1 + swing.speed) * system.flow.network.frequency_hz
    angle_deg, frequency_hz = (np.where(np.isnan(c), None, c).T[order].tolist() for c in columns)  # type: ignore[call-overload]
    units = (machines.unit[order] + 1).tolist()
    return SwingCurves(fault.id, swing.time_s.tolist(), units, angle_deg, frequency_hz)

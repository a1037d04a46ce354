"""The stability study."""

from collections.abc import Iterable
from pathlib import Path

from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.stability.correction_table import correction_table
from opsbus.analysis.stability.curves import swing_curves
from opsbus.analysis.stability.study import Progress, assess_stability
from opsbus.api.cases import Case, network_of
from opsbus.api.reports import StabilityReport, notices
from opsbus.api.workers import executor_for
from opsbus.errors import InputError
from opsbus.grid.dynamics import CLEARING_S, HORIZON_S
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
    cluster: str | None = None,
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
    with executor_for(network, workers, cluster) as executor:
        started = solver_clock()
        flow = solve_power_flow(network, network.point, q_limits=q_limits)
        found = assess_stability(flow, dynamic, cct=cct, executor=executor, progress=progress)
        corrections = correction_table(found, dynamic, shares) if shares else []
        solve_s = solver_clock() - started
    return StabilityReport(
        solve_s=solve_s,
        notices=[*notices(flow), *dynamic.notices, *found.bench.system.notices],
        stable=found.stable,
        unstable=found.unstable,
        failed=found.without_verdict,
        caveats=found.caveats,
        faults=found.outcomes,
        corrections=corrections,
        curves=[swing_curves(found, k) for k in found.worst_first()[:curves]],
    )

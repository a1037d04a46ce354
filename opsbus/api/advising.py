"""Preventive redispatch."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from opsbus.analysis.redispatch.effort import Effort
from opsbus.analysis.redispatch.solve import Objective
from opsbus.analysis.redispatch.stabilising import recommend
from opsbus.api.cases import Case, network_of
from opsbus.api.reports import (
    RedispatchReport,
    grid_fields,
)
from opsbus.api.studies import Outages, with_outages
from opsbus.api.workers import executor_for
from opsbus.errors import InputError
from opsbus.formats.monitoring import load_monitoring
from opsbus.grid.dynamics import CLEARING_S, HORIZON_S
from opsbus.grid.outages import MAX_LOST_LOAD_PCT, Criteria
from opsbus.numerics.compiling import solver_clock
from opsbus.runtime.dynamic_criteria import load_dynamic_criteria


def redispatch(
    case: Case,
    objective: Objective = "moves",
    outages: Outages = "all",
    *,
    q_limits: bool = True,
    band_widening_pu: float = 0.0,
    unlimited_slack: bool = False,
    max_lost_load_pct: float = MAX_LOST_LOAD_PCT,
    monitor: str | Path | None = None,
    area: Iterable[int] = (),
    min_kv: float | None = None,
    known: str | Path | None = None,
    max_actions: int | None = None,
    min_move_mw: float | None = None,
    margin_pct: float = 0.0,
    time_limit_s: float = math.inf,
    workers: int = 1,
    cluster: str | None = None,
    dynamics: str | Path | None = None,
    faults: str | Path | None = None,
    clearing_s: float = CLEARING_S,
    horizon_s: float = HORIZON_S,
    simplify: bool = False,
    like_andes: bool = False,
) -> RedispatchReport:
    """A dispatch that survives the outages and the faults, as far as one can, and is verified."""
    network = network_of(case)
    rules = Criteria((), q_limits, band_widening_pu, False, unlimited_slack, max_lost_load_pct)
    monitoring = load_monitoring(network, monitor=monitor, area=area, min_kv=min_kv, known=known)
    rules = replace(rules, monitoring=monitoring)
    criteria = with_outages(network, outages, rules, has_faults=bool(dynamics))
    if not 0 <= margin_pct <= 50:
        raise InputError(f"the margin must be from 0 to 50%, not {margin_pct}")
    if objective == "cost" and dynamics and (max_actions is not None or min_move_mw):
        raise InputError("with --dynamics, --max-actions and --min-move-mw need --objective moves")
    if max_actions is not None and max_actions < 1:
        raise InputError(f"the most actions must be at least 1, not {max_actions}")
    if min_move_mw is not None and not 0 <= min_move_mw < math.inf:
        raise InputError(f"the least move must be 0 MW or more, not {min_move_mw}")
    if faults and not dynamics:
        raise InputError("faults can be simulated only with dynamic data; give --dynamics too")
    dynamic = None
    if dynamics:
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
        effort = Effort(
            margin_pct / 100,
            time_limit_s,
            executor,
            max_actions=max_actions or math.inf,
            min_move_mw=min_move_mw,
        )
        started = solver_clock()
        advice = recommend(network, network.point, criteria, objective, effort, dynamic)
        solve_s = solver_clock() - started
    plan = advice.plan
    report = RedispatchReport(
        solve_s=solve_s,
        secure=advice.secure,
        cost=plan.cost,
        cost_of_security=advice.cost_of_security,
        checked=len(plan.after.outages),
        known_count=plan.after.known_count,
        insecure_before=plan.before.insecure,
        setpoints=plan.setpoints(),
        uncovered=advice.uncovered(),
        cost_of_n1=advice.for_outages.cost_of_security,
        cost_of_stability=advice.cost_of_stability,
        caps=advice.caps(),
        next_actions=plan.actions.next_actions if plan.actions else None,
        harm=plan.actions.harm if plan.actions else "",
        shedding=advice.shedding(),
        **grid_fields(plan.after.base, criteria=criteria),
    )
    report.caveats = plan.after.caveats()
    if dynamic and advice.stability and advice.stability_before:
        report.faults = advice.stability.outcomes
        report.caveats = list(dict.fromkeys([*report.caveats, *advice.stability.caveats]))
        report.unstable_before = sum(not one.stable for one in advice.stability_before.outcomes)
        report.notices += [*dynamic.notices, *advice.stability.bench.system.notices]
    return report

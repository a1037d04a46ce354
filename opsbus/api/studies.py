"""One function a study. Each raises InputError for bad input, and NoSolutionError for no answer."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from opsbus.analysis.contingency.study import assess
from opsbus.analysis.opf.corrective import Correction, corrective_plans
from opsbus.analysis.powerflow.controls import solve_with_controls
from opsbus.analysis.redispatch.search import Effort
from opsbus.analysis.redispatch.solve import Objective
from opsbus.analysis.redispatch.stabilising import recommend
from opsbus.api.cases import Case, network_of
from opsbus.api.reports import (
    ContingencyReport,
    RedispatchReport,
    grid_fields,
    notices,
)
from opsbus.api.workers import executor_for
from opsbus.errors import InputError
from opsbus.formats.cases import read_outage_list
from opsbus.grid.dynamics import CLEARING_S, HORIZON_S
from opsbus.grid.network import Network
from opsbus.grid.outages import MAX_LOST_LOAD_PCT, Criteria, Outage, require_outages
from opsbus.grid.topology import find_topology
from opsbus.numerics.compiling import solver_clock
from opsbus.runtime.dynamic_criteria import load_dynamic_criteria

# A standard list's name, a file, or the outages: each an element's name, or several lost together.
Outages = str | Path | Iterable[str | Iterable[str]]


def contingencies(
    case: Case,
    outages: Outages = "all",
    *,
    q_limits: bool = True,
    controls: bool = False,
    band_widening_pu: float = 0.0,
    unlimited_slack: bool = False,
    max_lost_load_pct: float = MAX_LOST_LOAD_PCT,
    workers: int = 1,
    cluster: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    corrective: bool = False,
    objective: str = "moves",
    method: str = "interior-point",
) -> ContingencyReport:
    """A full AC power flow after each outage, worst first. `corrective` adds an OPF for each."""
    network = network_of(case)
    rules = Criteria((), q_limits, band_widening_pu, controls, unlimited_slack, max_lost_load_pct)
    criteria = _with_outages(network, outages, rules)
    how, plans = Correction(criteria, objective, method), []
    with executor_for(network, workers, cluster) as executor:
        started = solver_clock()
        base = solve_with_controls(network, network.point, q_limits=q_limits, controls=controls)
        assessment = assess(base, criteria, executor=executor, progress=progress)
        ranked = assessment.ranked()
        if corrective:
            worst_first = [assessment.outages[k] for k in assessment.worst_first()]
            for plan in corrective_plans(base, worst_first, how, executor):
                plans.append(plan)
                progress(len(plans), len(ranked))
        solve_s = solver_clock() - started
    return ContingencyReport(
        solve_s=solve_s,
        notices=notices(base, controls=controls),
        secure=assessment.secure,
        checked=len(ranked),
        insecure=assessment.insecure,
        violations=assessment.intact_violations,
        caveats=assessment.caveats(),
        contingencies=ranked,
        corrective=plans,
    )


def redispatch(
    case: Case,
    objective: Objective = "moves",
    outages: Outages = "all",
    *,
    q_limits: bool = True,
    band_widening_pu: float = 0.0,
    unlimited_slack: bool = False,
    max_lost_load_pct: float = MAX_LOST_LOAD_PCT,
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
    criteria = _with_outages(network, outages, rules, has_faults=bool(dynamics))
    if not 0 <= margin_pct <= 50:
        raise InputError(f"the margin must be from 0 to 50%, not {margin_pct}")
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
        started, effort = solver_clock(), Effort(margin_pct / 100, time_limit_s, executor)
        advice = recommend(network, network.point, criteria, objective, effort, dynamic)
        solve_s = solver_clock() - started
    plan = advice.plan
    report = RedispatchReport(
        solve_s=solve_s,
        secure=advice.secure,
        cost=plan.cost,
        cost_of_security=advice.cost_of_security,
        checked=len(plan.after.outages),
        insecure_before=plan.before.insecure,
        setpoints=plan.setpoints(),
        uncovered=advice.uncovered(),
        cost_of_n1=advice.for_outages.cost_of_security,
        cost_of_stability=advice.cost_of_stability,
        caps=advice.caps(),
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


def _with_outages(
    network: Network, outages: Outages, rules: Criteria, *, has_faults: bool = False
) -> Criteria:
    if not 0 <= rules.band_widening_pu <= 1:
        raise InputError(
            f"the band's widening must be from 0 to 1 pu, not {rules.band_widening_pu}"
        )
    if not 0 <= rules.max_lost_load_pct <= 100:
        raise InputError(
            f"the most lost load must be from 0 to 100%, not {rules.max_lost_load_pct}"
        )
    if isinstance(outages, str | Path):
        wanted = read_outage_list(outages, network)
    else:
        wanted = tuple(
            Outage.of(network, lost.split("+") if isinstance(lost, str) else lost)
            for lost in outages
        )
        if not all(outage.id for outage in wanted):
            raise InputError("an outage must name at least one element")
    if wanted or not has_faults:
        require_outages(find_topology(network, network.point), wanted)
    return replace(rules, outages=wanted)

"""One function a study. Each raises InputError for bad input, and NoSolutionError for no answer."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from opsbus.analysis.contingency.study import assess
from opsbus.analysis.opf.corrective import Correction, corrective_plans
from opsbus.analysis.powerflow.controls import solve_with_controls
from opsbus.api.cases import Case, network_of
from opsbus.api.known import known_rows
from opsbus.api.reports import (
    ContingencyReport,
    notices,
)
from opsbus.api.workers import executor_for
from opsbus.errors import InputError
from opsbus.formats import known_table
from opsbus.formats.cases import read_outage_list
from opsbus.formats.monitoring import load_monitoring
from opsbus.formats.table_writer import check_output
from opsbus.grid.network import Network
from opsbus.grid.outages import MAX_LOST_LOAD_PCT, Criteria, Outage, require_outages
from opsbus.grid.topology import find_topology
from opsbus.numerics.compiling import solver_clock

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
    monitor: str | Path | None = None,
    area: Iterable[int] = (),
    min_kv: float | None = None,
    known: str | Path | None = None,
    write_known: str | Path | None = None,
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
    monitoring = load_monitoring(network, monitor=monitor, area=area, min_kv=min_kv, known=known)
    criteria = with_outages(network, outages, replace(rules, monitoring=monitoring))
    if write_known:
        check_output(Path(write_known))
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
    if write_known:
        interfaces = monitoring.interfaces
        earlier = known_table.read_known(Path(known), network, interfaces) if known else []
        rows = known_rows(assessment.intact_violations, ranked, earlier)
        known_table.write_known(Path(write_known), network, rows)
    return ContingencyReport(
        solve_s=solve_s,
        notices=notices(base, controls=controls),
        secure=assessment.secure,
        checked=len(ranked),
        insecure=assessment.insecure,
        violations=assessment.intact_violations,
        caveats=assessment.caveats(),
        known_count=assessment.known_count,
        contingencies=ranked,
        corrective=plans,
    )


def with_outages(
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

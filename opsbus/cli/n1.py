from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

import opsbus
from opsbus.cli.options import (
    AllRows,
    Area,
    AsJson,
    BandWidening,
    Case,
    Cluster,
    Controls,
    KnownFile,
    MaxLostLoad,
    Method,
    MinKv,
    Monitor,
    NoQLimits,
    Outages,
    Output,
    Supplement,
    UnlimitedSlack,
    Workers,
    check_known_output,
)
from opsbus.cli.study import (
    answer,
    default_workers,
    first,
    print_json,
    seconds,
    security,
    show_caveats,
    show_violations,
)
from opsbus.cli.terminal import complain, counted, number, plain, progress_bar, say, table
from opsbus.grid.findings import Contingency, CorrectivePlan

if TYPE_CHECKING:
    from opsbus.api.reports import ContingencyReport
    from opsbus.grid.network import Network

LEAST_ROWS, SHORT_MW = 10, 0.05


def n1(
    case: Case,
    outages: Outages = "all",
    no_q_limits: NoQLimits = False,
    controls: Controls = False,
    band_widening_pu: BandWidening = 0.0,
    unlimited_slack: UnlimitedSlack = False,
    max_lost_load_pct: MaxLostLoad = 20.0,
    monitor: Monitor = None,
    area: Area = None,
    min_kv: MinKv = None,
    known: KnownFile = None,
    write_known: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write today's violations as a table, for --known."),
    ] = None,
    corrective: Annotated[
        bool, Option("--corrective", help="Give each outage its own OPF: what to do if it happens.")
    ] = False,
    objective: Annotated[
        Literal["moves", "cost", "losses", "voltage"], Option(help="What each of those minimises.")
    ] = "moves",
    method: Method = "interior-point",
    workers: Workers = None,
    cluster: Cluster = None,
    supplement: Supplement = None,
    output: Output = None,
    as_json: AsJson = False,
    every: AllRows = False,
) -> None:
    """Solve the AC power flow after each outage, and rank the outages."""
    check_known_output(write_known, known)
    network = opsbus.read_case(case, supplement or ())

    def solve() -> "ContingencyReport":
        with progress_bar("outages") as progress:
            return opsbus.contingencies(
                network,
                outages,
                q_limits=not no_q_limits,
                controls=controls,
                band_widening_pu=band_widening_pu,
                unlimited_slack=unlimited_slack,
                max_lost_load_pct=max_lost_load_pct,
                monitor=monitor,
                area=area or (),
                min_kv=min_kv,
                known=known,
                write_known=write_known,
                cluster=cluster,
                workers=workers or default_workers(network),
                progress=progress,
                corrective=corrective,
                objective=objective,
                method=method,
            )

    report = answer(network, solve, output, as_json=as_json)
    if write_known:
        complain(f"wrote {write_known}; use it with --known {write_known}", "note")
    if as_json:
        print_json(report)
    else:
        _show(network, report, every=every)
        if corrective:
            _show_plans(network, report.corrective, objective, every=every)


def _show(network: "Network", report: "ContingencyReport", *, every: bool) -> None:
    show_violations("Violations before any outage", network, report.violations, every=every)
    ranked = report.contingencies
    shown, _ = first(ranked if every else ranked[: max(report.insecure, LEAST_ROWS)], every=every)
    rows = [
        (
            network.describe(c.id),
            number(c.max_loading_pct),
            number(c.vm_min_pu, 3),
            number(c.vm_max_pu, 3),
            plain(_effect(c), "red" * c.insecure),
        )
        for c in shown
    ]
    columns = ["outage", ">max % of rate A", ">min pu", ">max pu", "effect"]
    table("Outages, worst first", columns, rows, len(ranked) - len(shown))
    diverged = sum(c.outcome == "diverged" and not c.known for c in ranked)
    islanded = sum(c.islanded for c in ranked)
    say(f"\n{network.name} is ", security(report.secure, report.caveats), ".")
    say(
        f"{counted(report.checked, 'outage')} checked in {seconds(report.solve_s)}. "
        f"Insecure: {report.insecure:,}, of which {diverged:,} diverged. "
        f"Splitting the grid: {islanded:,}."
    )
    if report.violations:
        known = sum(violation.known for violation in report.violations)
        of_which = f", {known:,} of them known" * bool(known)
        say(f"It has {counted(len(report.violations), 'violation')} before any outage{of_which}.")
    if not report.secure:
        show_caveats(report.caveats)


def _show_plans(
    network: "Network", plans: list[CorrectivePlan], objective: str, *, every: bool
) -> None:
    needed = [p for p in plans if every or p.setpoints or p.shedding or not p.solved]
    shown, left_out = first(needed, every=every)
    rows = [
        (
            network.describe(plan.id),
            plan.outcome.replace("_", " "),
            number(plan.objective, 6 if objective == "voltage" else 2),
            plain(plan.in_words(str), "red" * (bool(plan.shedding) or not plan.solved)),
        )
        for plan in shown
    ]
    unit = {"moves": "MW moved", "cost": "$/h", "losses": "MW lost", "voltage": "Σ(V - 1)²"}
    table("Corrective plans", ["outage", "outcome", f">{unit[objective]}", "plan"], rows, left_out)
    counts = Counter(plan.outcome for plan in plans)
    say(
        f"\nOptimal: {counts['optimal']:,}. Islanded: {counts['islanded']:,}, of which "
        f"{sum(p.solved for p in plans) - counts['optimal']:,} have a plan for what lives on. "
        f"Diverged: {counts['diverged']:,}. OPF not converged: {counts['not_converged']:,}."
    )


def _effect(outage: Contingency) -> str:
    effects = [outage.trouble] if outage.insecure or outage.known else []
    known = [one for one in outage.violations if one.known and not one.existing]
    if known:
        effects.append(counted(len(known), "known violation"))
    kinds = {violation.kind for violation in outage.violations}
    if outage.live_islands:
        effects.append(f"splits the grid, and {outage.live_islands + 1} parts live on")
    if outage.lost_load_mw and "lost_load" not in kinds:
        effects.append(f"cuts off {outage.lost_load_mw:.1f} MW of load")
    if outage.islanded and not (outage.live_islands or outage.lost_load_mw):
        effects.append("splits the grid")
    if outage.shortfall_mw > SHORT_MW and "reserve" not in kinds:
        effects.append(f"{outage.shortfall_mw:.1f} MW more than the reserve")
    return "; ".join(effects)

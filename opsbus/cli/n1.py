from typing import TYPE_CHECKING

from rich.progress import Progress

import opsbus
from opsbus.cli.options import (
    AllRows,
    AsJson,
    BandWidening,
    Case,
    Controls,
    NoQLimits,
    Outages,
    Output,
    Supplement,
    Workers,
)
from opsbus.cli.study import answer, default_workers, first, print_json, seconds, show_violations
from opsbus.cli.terminal import counted, err, number, plain, say, table
from opsbus.grid.findings import Contingency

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
    workers: Workers = None,
    supplement: Supplement = None,
    output: Output = None,
    as_json: AsJson = False,
    every: AllRows = False,
) -> None:
    """Solve the AC power flow after each outage, and rank the outages."""
    network = opsbus.read_case(case, supplement or ())

    def solve() -> "ContingencyReport":
        with Progress(console=err, transient=True, disable=not err.is_terminal) as bar:
            task = bar.add_task("outages", total=None)
            return opsbus.contingencies(
                network,
                outages,
                q_limits=not no_q_limits,
                controls=controls,
                band_widening_pu=band_widening_pu,
                workers=workers or default_workers(network),
                progress=lambda done, total: bar.update(task, completed=done, total=total),
            )

    report = answer(network, solve, output, as_json=as_json)
    if as_json:
        print_json(report)
    else:
        _show(network, report, every=every)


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
    diverged, islanded = (
        sum(c.outcome == "diverged" for c in ranked),
        sum(c.islanded for c in ranked),
    )
    verdict = plain("secure", "bold green") if report.secure else plain("not secure", "bold red")
    say(
        f"\n{network.name} is ",
        verdict,
        f": {counted(report.checked, 'outage')} checked in {seconds(report.solve_s)}.",
    )
    say(
        f"Insecure: {report.insecure:,}, of which {diverged:,} diverged. "
        f"Cutting off part of the grid: {islanded:,}."
    )
    if short := sum(outage.shortfall_mw > SHORT_MW for outage in ranked):
        say(
            plain(
                f"After {counted(short, 'outage')}, only the slack's overload keeps the balance.",
                "yellow",
            )
        )


def _effect(outage: Contingency) -> str:
    effects = [outage.trouble] if outage.insecure else []
    if outage.islanded:
        effects.append(
            f"cuts off {outage.lost_load_mw:.1f} MW of load"
            if outage.lost_load_mw
            else "splits the grid"
        )
    if outage.shortfall_mw > SHORT_MW:
        effects.append(f"{outage.shortfall_mw:.1f} MW more than the reserve")
    return "; ".join(effects)

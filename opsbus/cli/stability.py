import re
from typing import TYPE_CHECKING, Annotated

from typer import Option

import opsbus
from opsbus.cli.options import (
    DYNAMICS_HELP,
    AllRows,
    AsJson,
    Case,
    ClearingTime,
    Cluster,
    CorrectionFactors,
    Faults,
    Horizon,
    LikeAndes,
    NoQLimits,
    Output,
    Plot,
    Simplify,
    Supplement,
    Workers,
)
from opsbus.cli.study import answer, first, print_json, seconds
from opsbus.cli.terminal import complain, counted, number, plain, progress_bar, say, table
from opsbus.errors import InputError

if TYPE_CHECKING:
    from opsbus.api.reports import StabilityReport
    from opsbus.grid.findings import CorrectionStep
    from opsbus.grid.network import Network

PLOTTED, POOL_PAYS_FROM = 20, 1000  # faults; buses
_STYLES = {"stable": "green", "unstable": "bold red", "undecided": "magenta", "failed": "magenta"}


def stability(
    case: Case,
    dynamics: Annotated[str, Option(metavar="FILE", help=DYNAMICS_HELP, show_default=False)],
    faults: Faults = None,
    cct: Annotated[bool, Option("--cct", help="Find each fault's critical clearing time.")] = False,
    fc: CorrectionFactors = None,
    plot: Plot = None,
    curves: Annotated[
        int, Option(min=0, metavar="N", help="Put the worst N faults' curves in JSON and tables.")
    ] = 0,
    clearing_s: ClearingTime = 0.1,
    horizon: Horizon = 3.0,
    simplify: Simplify = False,
    like_andes: LikeAndes = False,
    no_q_limits: NoQLimits = False,
    workers: Workers = None,
    cluster: Cluster = None,
    supplement: Supplement = None,
    output: Output = None,
    as_json: AsJson = False,
    every: AllRows = False,
) -> None:
    """Simulate faults, and find those after which the machines lose synchronism."""
    from opsbus.formats.swing_plot import write_swing_plot
    from opsbus.runtime.pool import workers_for

    network = opsbus.read_case(case, supplement or ())

    def solve() -> "StabilityReport":
        with progress_bar("faults") as progress:
            report = opsbus.stability(
                network,
                dynamics,
                faults,
                cct=cct,
                fc=factors(fc),
                curves=max(curves, PLOTTED if plot else 0),
                clearing_s=clearing_s,
                horizon_s=horizon,
                simplify=simplify,
                like_andes=like_andes,
                q_limits=not no_q_limits,
                cluster=cluster,
                workers=workers
                or (workers_for(network) if len(network.buses) > POOL_PAYS_FROM else 1),
                progress=progress,
            )
        if plot:
            outcomes = {outcome.id: outcome for outcome in report.faults}
            write_swing_plot(network, [(outcomes[one.id], one) for one in report.curves], plot)
            complain(f"wrote {plot}", "note")
        del report.curves[curves:]
        return report

    report = answer(network, solve, output, as_json=as_json)
    if as_json:
        print_json(report)
    else:
        _show(network, report, cct=cct, every=every)


def factors(texts: list[str] | None) -> list[float]:
    """`0.05,0.1`, `5%,10%` and `5,10` are the same. A lone `1` is 100%."""
    words = re.findall(r"[^\s,;]+", " ".join(texts or ()))
    try:
        values = [float(word.removesuffix("%")) for word in words]
    except ValueError:
        raise InputError("--fc takes factors such as 0,5%,10% or 0,0.05,0.1") from None
    in_percent = any(word.endswith("%") for word in words) or max(values, default=0) > 1
    return [value / 100 if in_percent else value for value in values]


def _show(network: "Network", report: "StabilityReport", *, cct: bool, every: bool) -> None:
    ranked = sorted(report.faults, key=lambda one: one.mildness)
    shown, left_out = first(ranked, every=every)
    rows = [
        (
            "" if one.id.startswith(f"bus.{one.fault_bus}") else one.id,
            network.describe(f"bus.{one.fault_bus}"),
            ", ".join(map(network.describe, one.tripped)),
            f"{one.clearing_s:.3f}",
            number(one.energy_margin, 2),
            plain(one.outcome, _STYLES[one.outcome]),
            number(one.max_angle_deg if one.stable else None, 0),
            number(one.lost_at_s, 2),
            number(one.cct_s, 3) or "none found" * (cct and one.stable is not None),
        )
        for one in shown
    ]
    columns = ["name", "fault at", "trips", ">clears s", ">margin", "outcome", ">swing °"]
    table("Faults, worst first", [*columns, ">lost at s", ">critical s"], rows, left_out)
    show_corrections(report.corrections)
    verdict = plain("stable", "bold green") if report.stable else plain("not stable", "bold red")
    if report.failed and not report.unstable:
        verdict = plain("not known to be stable", "bold magenta")
    caveats = "; ".join(report.caveats)
    if caveats:
        caveats = f", but {caveats}" if report.stable else f" ({caveats})"
    say(f"\n{network.name} is ", verdict, f"{caveats}.")
    undecided = [one for one in ranked if one.outcome == "undecided"]
    say(
        f"{counted(len(ranked), 'fault')} simulated in {seconds(report.solve_s)}. "
        f"Unstable: {report.unstable:,}. Undecided: {len(undecided):,}. "
        f"Numerical failures: {report.failed - len(undecided):,}."
    )
    for one in first(undecided, every=every)[0]:
        say(f"{one.id} is undecided: {one.reason}.")


def show_corrections(steps: list["CorrectionStep"]) -> None:
    if not steps:
        return
    caps = list(zip(*(step.caps for step in steps), strict=True))
    caps.sort(key=lambda unit: unit[-1].p_max_mw - unit[0].p_max_mw)
    rows = [
        *(
            [f"cap on gen.{unit[0].id}, MW", *(number(c.p_max_mw, 2) for c in unit)]
            for unit in caps[:12]
        ),
        ["load to shed, MW", *(number(step.shed_mw, 2) for step in steps)],
        ["feasible", *("yes" if step.feasible else "no" for step in steps)],
        ["least energy margin", *(number(step.energy_margin, 2) for step in steps)],
        ["faults not stable", *(number(step.not_stable, 0) for step in steps)],
        ["losses, MW", *(number(step.losses_mw, 2) for step in steps)],
        ["cost, $/h", *(number(step.cost, 2) for step in steps)],
    ]
    headings = ["fc", *(f">{100 * step.fc:g}%" for step in steps)]
    table("Correcting the worst fault", headings, rows, len(caps) - 12)

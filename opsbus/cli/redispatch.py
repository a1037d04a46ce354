import math
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

import opsbus
from opsbus.cli.options import (
    AllRows,
    AsJson,
    BandWidening,
    Case,
    NoQLimits,
    Outages,
    Output,
    Supplement,
    Workers,
    WriteCase,
)
from opsbus.cli.study import answer, default_workers, first, print_json, seconds
from opsbus.cli.terminal import counted, err, number, plain, say, table

if TYPE_CHECKING:
    from opsbus.api.reports import RedispatchReport
    from opsbus.grid.network import Network


def redispatch(
    case: Case,
    objective: Annotated[
        Literal["moves", "cost"], Option(help="The fewest MW moved, or the least cost.")
    ] = "moves",
    outages: Outages = "all",
    no_q_limits: NoQLimits = False,
    band_widening_pu: BandWidening = 0.0,
    margin_pct: Annotated[float, Option(help="Aim this far inside the limits.")] = 0.0,
    time_limit_s: Annotated[
        float | None,
        Option(min=0, help="Stop searching after this long, and verify the best so far."),
    ] = None,
    workers: Workers = None,
    write_case: WriteCase = None,
    supplement: Supplement = None,
    output: Output = None,
    as_json: AsJson = False,
    every: AllRows = False,
) -> None:
    """Find a dispatch that survives the outages, and verify it."""
    network = opsbus.read_case(case, supplement or ())

    def solve() -> "RedispatchReport":
        with err.status("searching"):
            return opsbus.redispatch(
                network,
                objective,
                outages,
                q_limits=not no_q_limits,
                band_widening_pu=band_widening_pu,
                margin_pct=margin_pct,
                time_limit_s=math.inf if time_limit_s is None else time_limit_s,
                workers=workers or default_workers(network),
            )

    report = answer(network, solve, output, as_json=as_json)
    if as_json:
        print_json(report)
    else:
        _show(network, report, every=every)
    if write_case:
        opsbus.write_case(opsbus.with_solution(network, report), write_case)


def _show(network: "Network", report: "RedispatchReport", *, every: bool) -> None:
    units, left_out = first(
        sorted(report.setpoints, key=lambda unit: -abs(unit.delta_mw)), every=every
    )
    rows = [
        (
            u.id,
            u.bus,
            number(u.p_mw),
            number(u.delta_mw, 1, "+"),
            number(u.vm_pu, 4),
            number(u.delta_vm_pu or None, 4, "+"),
        )
        for u in units
    ]
    table("Set-points", [">gen", ">bus", ">MW", ">change", ">V pu", ">change"], rows, left_out)
    left, left_out = first(report.uncovered, every=every)
    table(
        "Still uncovered",
        ["outage", "reason", ""],
        [(network.describe(u.id), plain(u.reason, "red"), "made worse" * u.worsened) for u in left],
        left_out,
    )

    verdict = plain("secure", "bold green") if report.secure else plain("not secure", "bold red")
    if report.setpoints:
        moved = sum(abs(unit.delta_mw) for unit in report.setpoints)
        say(
            f"\nWith {moved:,.1f} MW moved and {counted(len(report.setpoints), 'unit')} changed, "
            f"{network.name} is ",
            verdict,
            ".",
        )
    else:
        say(
            f"\n{network.name} is ",
            verdict,
            ", and needs no move." if report.secure else ", and no move was found that helps.",
        )
    still = sum(left.id != "base" for left in report.uncovered)
    say(
        f"Insecure outages: {report.insecure_before:,} before and {still:,} after, "
        f"of {report.checked:,} verified ({seconds(report.solve_s)})."
    )
    if worsened := sum(left.worsened for left in report.uncovered):
        say(plain(f"The moves make {counted(worsened, 'outage')} worse.", "bold red"))
    if report.cost is not None:
        say(
            f"Cost: {report.cost:,.2f} $/h, "
            f"of which security costs {number(report.cost_of_security, 2)} $/h."
        )

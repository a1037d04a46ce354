import math
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

import opsbus
from opsbus.cli.options import (
    AllRows,
    Area,
    AsJson,
    BandWidening,
    Case,
    ClearingTime,
    Cluster,
    CorrectionFactors,
    Dynamics,
    Faults,
    Horizon,
    KnownFile,
    LikeAndes,
    MaxLostLoad,
    MinKv,
    Monitor,
    NoQLimits,
    Outages,
    Output,
    Simplify,
    Supplement,
    UnlimitedSlack,
    Workers,
    WriteCase,
)
from opsbus.cli.stability import factors, show_corrections
from opsbus.cli.study import (
    answer,
    default_workers,
    first,
    print_json,
    seconds,
    security,
    show_caveats,
)
from opsbus.cli.terminal import counted, err, number, plain, say, table
from opsbus.errors import InputError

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
    unlimited_slack: UnlimitedSlack = False,
    max_lost_load_pct: MaxLostLoad = 20.0,
    monitor: Monitor = None,
    area: Area = None,
    min_kv: MinKv = None,
    known: KnownFile = None,
    max_actions: Annotated[int | None, Option(help="The most units to change.")] = None,
    min_move_mw: Annotated[
        float | None, Option(help="No unit is asked for less.", show_default="1, with moves")
    ] = None,
    margin_pct: Annotated[float, Option(help="Aim this far inside the limits.")] = 0.0,
    time_limit_s: Annotated[
        float | None,
        Option(min=0, help="Stop searching after this long, and verify the best so far."),
    ] = None,
    dynamics: Dynamics = None,
    faults: Faults = None,
    fc: CorrectionFactors = None,
    clearing_s: ClearingTime = 0.1,
    horizon: Horizon = 3.0,
    simplify: Simplify = False,
    like_andes: LikeAndes = False,
    workers: Workers = None,
    cluster: Cluster = None,
    write_case: WriteCase = None,
    supplement: Supplement = None,
    output: Output = None,
    as_json: AsJson = False,
    every: AllRows = False,
) -> None:
    """Find a dispatch that survives the outages and any faults, and verify it."""
    network = opsbus.read_case(case, supplement or ())
    if fc and not dynamics:
        raise InputError("--fc corrects an unstable fault, so it needs --dynamics")
    simulation: dict[str, Any] = {
        "faults": faults,
        "clearing_s": clearing_s,
        "horizon_s": horizon,
        "simplify": simplify,
        "like_andes": like_andes,
    }

    def solve() -> "RedispatchReport":
        with err.status("searching"):
            report = opsbus.redispatch(
                network,
                objective,
                outages,
                q_limits=not no_q_limits,
                band_widening_pu=band_widening_pu,
                unlimited_slack=unlimited_slack,
                max_lost_load_pct=max_lost_load_pct,
                monitor=monitor,
                area=area or (),
                min_kv=min_kv,
                known=known,
                max_actions=max_actions,
                min_move_mw=min_move_mw,
                margin_pct=margin_pct,
                time_limit_s=math.inf if time_limit_s is None else time_limit_s,
                cluster=cluster,
                workers=workers or default_workers(network),
                dynamics=dynamics,
                **simulation,
            )
            if fc and dynamics:
                report.corrections = opsbus.stability(
                    network, dynamics, fc=factors(fc), q_limits=not no_q_limits, **simulation
                ).corrections
        return report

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
            number(u.delta_mw or None, 1, "+"),
            number(u.vm_pu, 4),
            number(u.delta_vm_pu or None, 4, "+"),
            u.relieves.in_words(str) if u.relieves else "",
        )
        for u in units
    ]
    table(
        "Set-points", [">gen", ">bus", ">MW", ">change", ">V pu", ">change", "why"], rows, left_out
    )
    table(
        "Caps for stability",
        [">gen", ">bus", ">at most MW"],
        [(cap.id, cap.bus, number(cap.p_max_mw)) for cap in report.caps],
    )
    table(
        "Load to shed, as a last resort: the other units cannot take up what the caps remove",
        ["bus", ">MW"],
        [
            (network.describe(f"bus.{cut.bus}"), plain(number(cut.p_mw), "bold red"))
            for cut in report.shedding
        ],
    )
    show_corrections(report.corrections)
    left, left_out = first(report.uncovered, every=every)
    table(
        "Still uncovered",
        ["outage or fault" if report.faults else "outage", "reason", "why it is left", ""],
        [
            (network.describe(u.id), plain(u.reason, "red"), u.why, "made worse" * u.worsened)
            for u in left
        ],
        left_out,
    )

    verdict = security(report.secure, report.caveats)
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
            ". It needs no move." if report.secure else ", and no move was found that helps.",
        )
    if not report.secure:
        show_caveats(report.caveats)
    not_stable = sum(not fault.stable for fault in report.faults)
    still = sum(left.id != "base" for left in report.uncovered) - not_stable
    say(
        f"Insecure outages: {report.insecure_before:,} before and {still:,} after, "
        f"of {report.checked:,} verified ({seconds(report.solve_s)})."
    )
    if report.faults:
        say(
            f"Faults not stable: {report.unstable_before:,} before and {not_stable:,} after, "
            f"of {len(report.faults):,} simulated."
        )
    if report.shedding:
        say(
            plain(
                f"This sheds {sum(cut.p_mw for cut in report.shedding):,.1f} MW of load.",
                "bold red",
            )
        )
    worsened = sum(left.worsened for left in report.uncovered)
    if report.harm:
        say(plain(f"{report.harm[0].upper()}{report.harm[1:]}.", "bold red"))
    elif worsened:
        say(plain(f"The moves make {counted(worsened, 'outage')} worse.", "bold red"))
    if report.next_actions:
        say(f"By a linear estimate, {report.next_actions.in_words()}.")
    if report.cost_of_security is not None:
        say(
            f"Cost: {report.cost:,.2f} $/h, "
            f"of which security costs {number(report.cost_of_security, 2)} $/h."
        )
    if report.cost_of_stability is not None:
        parts = number(report.cost_of_n1, 2), number(report.cost_of_stability, 2)
        say("That is {} $/h for the outages, and {} $/h for stability.".format(*parts))

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

import opsbus
from opsbus.cli.options import (
    AllRows,
    AsJson,
    Case,
    NoQLimits,
    Output,
    Plot,
    Supplement,
    Taps,
    Workers,
)
from opsbus.cli.study import answer, first, print_json, seconds
from opsbus.cli.terminal import complain, counted, number, plain, progress_bar, say, table

if TYPE_CHECKING:
    from opsbus.api.tap_schedule import TapsReport
    from opsbus.grid.network import Network

PLOTTED = 20  # devices: those that step most


def taps(
    case: Case,
    taps: Taps = None,
    shunts: Annotated[
        str | None, Option(metavar="FILE", help="A table of switched capacitors and reactors.")
    ] = None,
    profile: Annotated[
        str | None, Option(metavar="FILE", help="Demand over time, by system, area or bus.")
    ] = None,
    target_pu: Annotated[float, Option(metavar="PU", help="The voltage to aim for.")] = 1.0,
    targets: Annotated[
        str | None, Option(metavar="FILE", help="Other voltages, by area or bus.")
    ] = None,
    max_moves: Annotated[
        int | None, Option(min=0, help="Operations of a device in a day.", show_default="4")
    ] = None,
    max_steps: Annotated[
        int | None, Option(min=0, help="Its steps in an hour; 0 is any.", show_default="4")
    ] = None,
    move_cost: Annotated[
        float | None,
        Option(help="The pu·h of error that an operation must save.", show_default="0.05"),
    ] = None,
    method: Annotated[
        Literal["planner", "genetic"], Option(help="Ours, or Leone Filho's genetic search.")
    ] = "planner",
    switching_penalty: Annotated[float, Option(help="The genetic search's η.")] = 0.6,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same plan.")] = 0,
    no_q_limits: NoQLimits = False,
    workers: Workers = None,
    supplement: Supplement = None,
    plot: Plot = None,
    output: Output = None,
    as_json: AsJson = False,
    every: AllRows = False,
) -> None:
    """Plan a day of taps, capacitors and reactors, with few operations."""
    network = opsbus.read_case(case, supplement or ())

    def solve() -> "TapsReport":
        with progress_bar("planning") as progress:
            return opsbus.taps(
                network,
                taps,
                profile,
                shunts=shunts,
                target_pu=target_pu,
                targets=targets,
                max_moves=max_moves,
                max_steps=max_steps,
                move_cost=move_cost,
                method=method,
                switching_penalty=switching_penalty,
                seed=seed,
                q_limits=not no_q_limits,
                workers=workers or 1,
                progress=progress,
            )

    report = answer(network, solve, output, as_json=as_json)
    if plot:
        _draw(network, report, plot)
    if as_json:
        print_json(report)
    else:
        _show(network, report, every=every)


def _clock(time_s: float) -> str:
    """A profile of hours has no date."""
    if time_s < 1e8:
        return f"{int(time_s // 3600):02}:{int(time_s % 3600 // 60):02}"
    return time.strftime("%m-%d %H:%M", time.gmtime(min(time_s, 2.5e11)))


def _show(network: "Network", report: "TapsReport", *, every: bool) -> None:
    moves, left_out = first(report.schedule, every=every)
    rows: list[tuple[object, ...]] = [
        (_clock(m.time), network.describe(m.element), f"{m.before:.5g}", f"{m.after:.5g}", m.steps)
        for m in moves
    ]
    table("Schedule: ratios, and Mvar", ["at", "device", ">from", ">to", ">steps"], rows, left_out)
    used = sorted(
        (one for one in report.devices if one.operations), key=lambda one: -one.operations
    )
    devices, left_out = first(used, every=every)
    rows = [(network.describe(one.element), one.operations, one.steps) for one in devices]
    table("Devices that move", ["device", ">operations", ">steps"], rows, left_out)
    periods, left_out = first(report.periods, every=every)
    rows = [
        (
            _clock(one.time),
            number(one.deviation_before_pu, 4),
            number(one.deviation_pu, 4),
            one.moves or "",
            plain(one.new_violations or "", "red"),
            plain("" if one.converged else "no solution", "red"),
        )
        for one in periods
    ]
    columns = ["at", ">left alone", ">planned", ">moves", ">new violations", ""]
    table("Sum of |V - target|, pu", columns, rows, left_out)
    solved = [one for one in report.periods if one.converged]
    before = sum(one.deviation_before_pu or 0 for one in solved) / len(solved)
    after = sum(one.deviation_pu or 0 for one in solved) / len(solved)
    change = report.mean_squared_error / (report.mean_squared_error_before or 1) - 1
    say(
        f"\n{network.name}: {counted(report.moves, 'operation')} of {counted(len(used), 'device')} "
        f"in {counted(len(report.periods), 'period')}, planned in {seconds(report.solve_s)}."
    )
    say(f"Deviation: {before:.4f} to {after:.4f} pu. Mean squared error: {change:+.1%}.")


def _draw(network: "Network", report: "TapsReport", path: Path) -> None:
    from opsbus.formats.tap_plot import write_tap_plot

    periods, busiest = report.periods, sorted(report.devices, key=lambda one: -one.steps)
    shown = {one.element for one in busiest[:PLOTTED] if one.steps}
    ratios: dict[str, list[float]] = {}
    mvar: dict[str, list[float]] = {}
    for period in periods:
        settings = [(ratios, f"branch.{tap.id}", tap.ratio) for tap in period.taps]
        settings += [(mvar, f"bus.{shunt.bus}", shunt.q_mvar) for shunt in period.shunts]
        for lines, name, value in settings:
            if name in shown:
                lines.setdefault(network.describe(name), []).append(value)
    errors = {
        "left alone": [one.deviation_before_pu for one in periods],
        "planned": [one.deviation_pu for one in periods],
    }
    hours = [(one.time - periods[0].time) / 3600 for one in periods]
    title = f"{network.name}: {counted(report.moves, 'operation')}"
    write_tap_plot(title, hours, {"Σ|V - target|, pu": errors, "ratio": ratios, "Mvar": mvar}, path)
    complain(f"wrote {path}", "note")

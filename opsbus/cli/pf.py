from typing import Annotated, Literal

from typer import Option

import opsbus
from opsbus.cli.options import AllRows, AsJson, Case, Controls, NoQLimits, Output, Supplement
from opsbus.cli.study import answer, effort, first, grid_summary, print_json, show_grid
from opsbus.cli.terminal import say, table


def pf(
    case: Case,
    method: Annotated[Literal["newton"], Option(help="The method.")] = "newton",
    no_q_limits: NoQLimits = False,
    controls: Controls = False,
    supplement: Supplement = None,
    output: Output = None,
    as_json: AsJson = False,
    every: AllRows = False,
) -> None:
    """Solve the AC power flow."""
    network = opsbus.read_case(case, supplement or ())
    report = answer(
        network,
        lambda: opsbus.power_flow(network, q_limits=not no_q_limits, controls=controls),
        output,
        as_json=as_json,
    )
    if as_json:
        return print_json(report)
    show_grid(network, report, every=every)
    moved, left_out = first([d for d in report.devices if d.after != d.before], every=every)
    rows = [
        (network.describe(d.element), d.watched_bus, f"{d.before:.5g}", f"{d.after:.5g}")
        for d in moved
    ]
    table(
        "Taps (ratio) and shunts (Mvar) that moved",
        ["at", ">for bus", ">from", ">to"],
        rows,
        left_out,
    )
    say(
        "\n" * bool(moved),
        f"{network.name} converged in {effort(report.iterations, report.solve_s)}.",
    )
    return say(grid_summary(report))

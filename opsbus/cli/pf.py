from typing import Annotated, Literal

from typer import Option

import opsbus
from opsbus.cli.options import (
    AllRows,
    AsJson,
    Case,
    Controls,
    NoQLimits,
    Output,
    Supplement,
    UnlimitedSlack,
)
from opsbus.cli.study import (
    answer,
    effort,
    grid_summary,
    print_json,
    show_devices,
    show_grid,
)
from opsbus.cli.terminal import say


def pf(
    case: Case,
    method: Annotated[
        Literal["newton", "trust-region"] | None, Option(help="The method.", show_default="newton")
    ] = None,
    free_voltages: Annotated[
        bool, Option("--free-voltages", help="Find any set-points that keep every voltage in band.")
    ] = False,
    flat_start: Annotated[
        bool, Option("--flat-start", help="Start from 1 pu, not from the file's voltages.")
    ] = False,
    no_q_limits: NoQLimits = False,
    controls: Controls = False,
    unlimited_slack: UnlimitedSlack = False,
    supplement: Supplement = None,
    output: Output = None,
    as_json: AsJson = False,
    every: AllRows = False,
) -> None:
    """Solve the AC power flow."""
    network = opsbus.read_case(case, supplement or ())
    report = answer(
        network,
        lambda: opsbus.power_flow(
            network,
            q_limits=not no_q_limits,
            controls=controls,
            method=method,
            free_voltages=free_voltages,
            flat_start=flat_start,
            unlimited_slack=unlimited_slack,
        ),
        output,
        as_json=as_json,
    )
    if as_json:
        return print_json(report)
    show_grid(network, report, every=every)
    show_devices(network, report.devices, every=every)
    say(f"{network.name} converged in {effort(report.iterations, report.solve_s)}.")
    return say(grid_summary(report))

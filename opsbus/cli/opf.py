from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

import opsbus
from opsbus.cli.options import AllRows, AsJson, Case, Method, Output, Supplement, Taps, WriteCase
from opsbus.cli.study import (
    answer,
    effort,
    first,
    grid_summary,
    print_json,
    show_devices,
    show_grid,
)
from opsbus.cli.terminal import number, plain, say, table

if TYPE_CHECKING:
    from opsbus.api.reports import OpfReport
    from opsbus.grid.network import Network


def opf(
    case: Case,
    objective: Annotated[
        Literal["cost", "losses", "shedding", "loadability", "collapse", "voltage"],
        Option(help="Least cost, losses, shedding or voltage deviation; or most load."),
    ] = "cost",
    method: Method = "interior-point",
    controls: Annotated[
        bool, Option("--controls", help="Optimise the case's taps and switched shunts too.")
    ] = False,
    taps: Taps = None,
    free_load_mvar: Annotated[
        bool,
        Option(
            "--free-load-mvar", help="Free dispatchable loads of their power factor, as in PGLib."
        ),
    ] = False,
    write_case: WriteCase = None,
    supplement: Supplement = None,
    output: Output = None,
    as_json: AsJson = False,
    every: AllRows = False,
) -> None:
    """Find the best dispatch of the intact grid, and its nodal prices."""
    network = opsbus.read_case(case, supplement or ())
    report = answer(
        network,
        lambda: opsbus.opf(
            network, objective, method, controls=controls, taps=taps, free_load_mvar=free_load_mvar
        ),
        output,
        as_json=as_json,
    )
    if as_json:
        print_json(report)
    else:
        show_grid(network, report, every=every, priced=objective == "cost")
        show_devices(network, report.devices, every=every)
        cuts, left_out = first(sorted(report.shedding, key=lambda cut: -cut.p_mw), every=every)
        rows = [(network.describe(f"bus.{c.bus}"), plain(number(c.p_mw, 2), "red")) for c in cuts]
        table("Load to shed", ["bus", ">MW"], rows, left_out)
        found, taken = (
            _finding(network, report, objective),
            effort(report.iterations, report.solve_s),
        )
        say("\n" * bool(rows), f"{network.name} {found}, found in {taken}.")
        say(grid_summary(report))
    if write_case:
        opsbus.write_case(opsbus.with_solution(network, report), write_case)


def _finding(network: "Network", report: "OpfReport", objective: str) -> str:
    value = report.objective
    more_mw = (value - 1) * network.point.load_p.sum() * network.base_mva
    carries = f"can carry {value:.4f} times its load ({more_mw:+,.1f} MW)"
    return {
        "cost": f"costs {value:,.2f} $/h at its optimum",
        "losses": f"loses {value:,.2f} MW at the least",
        "shedding": f"must shed {value:,.2f} MW" if value else "need shed no load",
        "loadability": f"{carries} within its limits",
        "collapse": f"{carries} before its voltages collapse",
        "voltage": f"has a least sum of (V - 1)² of {value:.6g}",
    }[objective]

from typing import Annotated, Literal

from typer import Option

import opsbus
from opsbus.cli.options import AllRows, AsJson, Case, Output, Supplement, WriteCase
from opsbus.cli.study import answer, effort, grid_summary, print_json, show_grid
from opsbus.cli.terminal import say


def opf(
    case: Case,
    objective: Annotated[Literal["cost"], Option(help="What to minimise.")] = "cost",
    method: Annotated[Literal["interior-point"], Option(help="The method.")] = "interior-point",
    write_case: WriteCase = None,
    supplement: Supplement = None,
    output: Output = None,
    as_json: AsJson = False,
    every: AllRows = False,
) -> None:
    """Find the cheapest dispatch of the intact grid, and its nodal prices."""
    network = opsbus.read_case(case, supplement or ())
    report = answer(network, lambda: opsbus.opf(network), output, as_json=as_json)
    if as_json:
        print_json(report)
    else:
        show_grid(network, report, every=every)
        taken = effort(report.iterations, report.solve_s)
        say(f"{network.name} costs {report.objective:,.2f} $/h at its optimum, found in {taken}.")
        say(grid_summary(report))
    if write_case:
        opsbus.write_case(opsbus.with_solution(network, report), write_case)

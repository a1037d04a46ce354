from pathlib import Path
from typing import Annotated

from typer import Argument

import opsbus
from opsbus.cli.options import AllRows, AsJson, Case, Output, PointsFile, Supplement
from opsbus.cli.study import answer, effort, print_json, show_grid
from opsbus.cli.terminal import counted, number, plain, say, table


def estimate(
    case: Case,
    measurements: Annotated[
        Path, Argument(help="A table with the columns point, value and sigma.")
    ],
    points: PointsFile = None,
    supplement: Supplement = None,
    output: Output = None,
    as_json: AsJson = False,
    every: AllRows = False,
) -> None:
    """Estimate the grid's state from one scan of measurements, and find the bad ones."""
    network = opsbus.read_case(case, supplement or ())
    report = answer(
        network,
        lambda: opsbus.estimate(network, measurements, points=points),
        output,
        as_json=as_json,
    )
    if as_json:
        return print_json(report)
    show_grid(network, report, every=every, filled=report.unobservable)
    rows = [
        (plain(bad.point, "red"), f"{bad.value:g}", number(bad.residual)) for bad in report.removed
    ]
    table("Bad points, left out", ["point", ">value", ">sigmas"], rows)
    for branch in report.wrong_status:
        say(
            plain(
                f"The flows overrule the status of {network.describe(f'branch.{branch}')}.",
                "red",
            )
        )
    taken = effort(report.iterations, report.solve_s)
    say(f"Estimated from {counted(report.measurements, 'measurement')} in {taken}.")
    filled = counted(len(report.unobservable), "bus", "buses")
    return say(
        f"Bad points: {len(report.removed)}. Unobservable, and filled in from the case: {filled}."
    )

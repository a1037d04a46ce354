from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

import opsbus
from opsbus.cli.options import AllRows, AsJson, Case, Output, PointsFile, Supplement
from opsbus.cli.study import answer, effort, print_json, show_grid
from opsbus.cli.terminal import counted, number, plain, say, table

if TYPE_CHECKING:
    from opsbus.api.reports import EstimateReport

MOST_NAMED = 10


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
    show_grid(
        network, report, every=every, filled=report.unobservable, suspect=report.suspect_buses
    )
    rows = [
        (plain(bad.point, "red"), f"{bad.value:g}", number(bad.residual)) for bad in report.removed
    ]
    table("Bad points, left out", ["point", ">value", ">sigmas"], rows)
    for finding in _findings(report, network.describe):
        say(plain(f"{finding[0].upper()}{finding[1:]}.", "red"))
    if report.critical_points:
        say(f"No other measurement can check {_listed(report.critical_points, every=every)}.")
    taken = effort(report.iterations, report.solve_s)
    say(f"Estimated from {counted(report.measurements, 'measurement')} in {taken}.")
    filled = counted(len(report.unobservable), "bus", "buses")
    return say(
        f"Bad points: {len(report.removed)}. Unobservable, and filled in from the case: {filled}."
    )


def _findings(report: "EstimateReport", describe: Callable[[str], str]) -> Iterator[str]:
    for branch in report.wrong_status:
        yield f"the flows overrule the status of {describe(f'branch.{branch}')}"
    yield from (tap.as_tap(describe) for tap in report.wrong_taps)
    yield from (shunt.as_shunt(describe) for shunt in report.wrong_shunts)
    if report.suspect_buses:
        buses = _listed([f"bus.{bus}" for bus in report.suspect_buses], every=False)
        yield f"the cause of a misfit cannot be told, so no limit is known to be met at {buses}"
    if report.noise_ratio > 1:
        yield f"the meters' noise is {report.noise_ratio:.1f} times what their sigmas state"


def _listed(names: list[str], *, every: bool) -> str:
    shown = names if every else names[:MOST_NAMED]
    return ", ".join(shown) + f" and {len(names) - len(shown):,} more" * (len(shown) < len(names))

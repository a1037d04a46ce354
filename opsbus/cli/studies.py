from itertools import groupby
from typing import Annotated

from typer import Option

from opsbus.cli.options import AsJson
from opsbus.cli.study import print_json
from opsbus.cli.terminal import complain, table


def studies(
    cases: Annotated[
        str | None, Option(metavar="DIR", help="Where MATPOWER's case14.m and case_ieee30.m are.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run the five source studies again, and print our figures beside the published ones."""
    from opsbus.api.published import published_studies

    report = published_studies(cases)
    for notice in report.notices:
        complain(notice, "warning")
    if as_json:
        return print_json(report)
    for study, figures in groupby(report.figures, lambda figure: figure.study):
        rows = [(f.figure, *map(_shown, (f.ours, f.published, f.checked))) for f in figures]
        table(study, ["figure", ">opsbus", ">published", ">checked"], rows)
    return None


def _shown(value: float | None) -> str:
    return "-" if value is None else f"{round(value, 4 if value < 20 else 2):.10g}"

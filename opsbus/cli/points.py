import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from opsbus.cli.options import Case, Config


def points(
    case: Case,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="A .csv or .xlsx file. By default, CSV is printed.",
        ),
    ] = None,
    config: Config = None,
) -> None:
    """Write a starting point table, to fill in with your own tags."""
    from opsbus.formats.cases import read_case
    from opsbus.formats.point_table import HEADER, point_table_rows
    from opsbus.formats.table_writer import csv_text, write_tables
    from opsbus.grid.points import PointTable
    from opsbus.runtime.settings import load_settings

    rows = point_table_rows(PointTable.usual(read_case(case), load_settings(config).accuracy))
    if output:
        write_tables(output, {"points": (HEADER, rows)})
    else:
        sys.stdout.buffer.write(csv_text(HEADER, rows).encode())

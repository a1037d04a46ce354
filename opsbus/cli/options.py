"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

CASE_HELP = (
    "A MATPOWER, PSS/E RAW, ANAREDE PWF or IEEE CDF file, "
    "or an example: demo30, wscc9, ieee30_market or brazil107."
)
OUTAGES_HELP = "all, branches, meshed, generators, or a file that lists them."


def _writable(path: Path | None) -> Path | None:
    """A wrong name is refused before a long study, not after it."""
    if path:
        from opsbus.formats.table_writer import check_output

        check_output(path)
    return path


Case = Annotated[str, Argument(metavar="CASE", help=CASE_HELP, show_default=False)]
AsJson = Annotated[bool, Option("--json", help="Print JSON in place of tables.")]
AllRows = Annotated[bool, Option("--all", help="Print every row of long tables.")]
NoQLimits = Annotated[
    bool, Option("--no-q-limits", help="Do not enforce the units' reactive limits.")
]
Controls = Annotated[
    bool, Option("--controls", help="Let tap changers and switched shunts regulate their voltages.")
]
Supplement = Annotated[
    list[str] | None,
    Option(metavar="FILE", help="A table of costs, ramps, ratings or limits. It can be repeated."),
]
Output = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        metavar="FILE",
        callback=_writable,
        help="Also write the results as tables: FILE.xlsx or FILE.csv.",
    ),
]
Outages = Annotated[str, Option(metavar="LIST", help=OUTAGES_HELP)]
BandWidening = Annotated[float, Option(metavar="PU", help="Widen the voltage bands after outages.")]
Workers = Annotated[
    int | None,
    Option(
        min=1, max=256, help="Processes for the outages. By default, chosen by the grid's size."
    ),
]
WriteCase = Annotated[
    Path | None, Option(metavar="OUT.m", help="Write the case at its new dispatch.")
]

# These default to None, so that a variable or the settings file can decide.
Grid = Annotated[
    str | None, Option(metavar="NAME", help="The grid's name in subjects.", show_default="main")
]
Nats = Annotated[str | None, Option(metavar="URL", help="The NATS server to use.")]
Port = Annotated[
    int | None, Option(help="Of the embedded NATS server; 0 takes a free one.", show_default="4222")
]
HttpPort = Annotated[
    int | None, Option(help="For metrics and the API; 0 takes a free one.", show_default="8080")
]
LiveOutages = Annotated[str | None, Option(metavar="LIST", help=OUTAGES_HELP, show_default="all")]
Config = Annotated[Path | None, Option(metavar="FILE", help="A TOML file of settings.")]
PointsFile = Annotated[
    str | None, Option(metavar="FILE", help="A point table, which maps your tags to points.")
]

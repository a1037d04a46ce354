"""Arguments and options that several commands share."""

import glob
import os
import re
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option
from typer.core import TyperCommand

from opsbus.errors import InputError

CASE_HELP = (
    "A MATPOWER, PSS/E RAW, ANAREDE PWF or IEEE CDF file, "
    "or an example: demo30, wscc9, ieee30_market, brazil107 or brazil107_losses."
)
OUTAGES_HELP = "all, branches, meshed, generators, or a file that lists them."


class Command(TyperCommand):
    """Takes `--area 1 2` and `--area 1,2` as `--area 1 --area 2`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spelled_out: list[str] = []
        for word in args:
            is_joined = word.startswith("--area=")
            numbers = word.removeprefix("--area=")
            is_first = spelled_out[-1:] == ["--area"]
            follows = is_joined or is_first or spelled_out[-2:-1] == ["--area"]
            if follows and re.fullmatch(r"\d+(?:[, ]+\d+)*,?", numbers):
                del spelled_out[len(spelled_out) - is_first :]
                for number in re.findall(r"\d+", numbers):
                    spelled_out += ["--area", number]
            else:
                spelled_out.append(word)
        return super().parse_args(ctx, spelled_out)


def _writable(path: Path | None) -> Path | None:
    """A wrong name is refused before a long study, not after it."""
    if path:
        from opsbus.formats.table_writer import check_output

        check_output(path)
        _refuse_an_input(path)
    return path


def check_known_output(path: Path | None, known: str | None) -> None:
    """It may replace the table that it starts from, but no other input."""
    if not (path and known and path.resolve() == Path(known).resolve()):
        _writable(path)


def _writable_case(path: Path | None) -> Path | None:
    if path:
        if path.suffix.lower() != ".m":
            raise InputError(f"cannot write {path}: a MATPOWER file's name must end in .m")
        _refuse_an_input(path)
    return path


def _writable_plot(path: Path | None) -> Path | None:
    if path and (path.suffix.lower() not in (".html", ".htm") or not path.parent.is_dir()):
        raise InputError(f"cannot write {path}: it must end in .html, in a folder that exists")
    return path


def _refuse_an_input(output: Path) -> None:
    """A file that the command line names twice is an input too. So may a further CSV table be."""
    named = [os.path.realpath(word.rpartition("=")[2]) for word in sys.argv[1:]]
    target = output.resolve()
    beside = target.parent.glob(f"{glob.escape(target.stem)}.*.csv")
    for path in [target, *(beside if target.suffix.lower() == ".csv" else ())]:
        if named.count(str(path)) > (path == target):
            raise InputError(f"writing {output} could replace the input {path.name}; rename it")


def listed_numbers(texts: list[str] | None, flag: str) -> list[float]:
    """From an option that can be repeated, and can hold several."""
    words = " ".join(texts or ()).replace(",", " ").split()
    try:
        return list(map(float, words))
    except ValueError:
        raise InputError(f"{flag} takes numbers such as 0.9,1, not {','.join(words)!r}") from None


Case = Annotated[str, Argument(metavar="CASE", help=CASE_HELP, show_default=False)]
AsJson = Annotated[bool, Option("--json", help="Print JSON in place of tables.")]
AllRows = Annotated[bool, Option("--all", help="Print every row of long tables.")]
NoQLimits = Annotated[
    bool, Option("--no-q-limits", help="Do not enforce the units' reactive limits.")
]
UnlimitedSlack = Annotated[
    bool, Option("--unlimited-slack", help="Give the slack no limits, as most other tools do.")
]
LOST_LOAD_HELP = "The most that an outage may cut off, in % of the demand."
MaxLostLoad = Annotated[float, Option(help=LOST_LOAD_HELP)]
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
Plot = Annotated[
    Path | None, Option(metavar="FILE.html", callback=_writable_plot, help="Also draw the results.")
]
Taps = Annotated[
    str | None, Option(metavar="FILE", help="A table of the taps that may move, with their ranges.")
]
Method = Annotated[
    Literal["interior-point", "reduced-gradient", "sqp"], Option(help="The OPF's method.")
]
Capability = Annotated[
    str | None, Option(metavar="FILE", help="A table of the units' capability curves.")
]
Compensators = Annotated[
    str | None, Option(metavar="FILE", help="A table of reactive compensators, with their costs.")
]
Outages = Annotated[str, Option(metavar="LIST", help=OUTAGES_HELP)]
BandWidening = Annotated[float, Option(metavar="PU", help="Widen the voltage bands after outages.")]
Workers = Annotated[
    int | None,
    Option(
        min=1,
        max=256,
        help="Processes for outages and faults. By default, chosen by the grid's size.",
    ),
]
Cluster = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="A Dask scheduler, to use in place of local workers."),
]
WriteCase = Annotated[
    Path | None,
    Option(metavar="OUT.m", callback=_writable_case, help="Write the case at its new dispatch."),
]
Monitor = Annotated[
    str | None,
    Option(metavar="FILE", help="What to watch, and interfaces: a table, or a PSS/E .mon file."),
]
Area = Annotated[
    list[int] | None, Option(metavar="N...", help="Watch only these areas, and their ties.")
]
MinKv = Annotated[
    float | None, Option(metavar="KV", help="Watch only what is at or above this voltage level.")
]
KnownFile = Annotated[
    str | None,
    Option(metavar="FILE", help="A table of known violations, from `n1 --write-known`."),
]

DYNAMICS_HELP = "A PSS/E DYR file, or a table of classical machines."
Dynamics = Annotated[str | None, Option(metavar="FILE", help=DYNAMICS_HELP)]
Faults = Annotated[
    str | None,
    Option(metavar="FILE", help="A table of faults. By default, at every bus and branch end."),
]
ClearingTime = Annotated[float, Option(metavar="S", help="For faults that give no clearing time.")]
Horizon = Annotated[float, Option(metavar="S", help="How long each fault is simulated.")]
Simplify = Annotated[
    bool, Option("--simplify", help="Leave out the dynamic models that are not supported.")
]
LikeAndes = Annotated[
    bool, Option("--like-andes", help="Follow ANDES where its models depart from the standard.")
]
CorrectionFactors = Annotated[
    list[str] | None,
    Option(metavar="LIST", help="Tabulate these shares of the correction, such as 0,5%,10%."),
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
HttpHost = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Any but loopback needs tokens.", show_default="127.0.0.1"),
]
Coordinates = Annotated[
    str | None, Option(metavar="FILE", help="A table of where to draw the buses.")
]
LiveOutages = Annotated[str | None, Option(metavar="LIST", help=OUTAGES_HELP, show_default="all")]
Config = Annotated[Path | None, Option(metavar="FILE", help="A TOML file of settings.")]
PointsFile = Annotated[
    str | None, Option(metavar="FILE", help="A point table, which maps your tags to points.")
]

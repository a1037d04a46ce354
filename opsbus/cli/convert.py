from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import opsbus
from opsbus.cli.options import Case, NoQLimits, Supplement
from opsbus.cli.terminal import complain, say
from opsbus.errors import InputError


def convert(
    case: Case,
    target: Annotated[
        Path | None,
        Argument(metavar="[OUT.m]", help="By default, the case's name with .m, in this folder."),
    ] = None,
    output: Annotated[Path | None, Option("--output", "-o", hidden=True)] = None,
    supplement: Supplement = None,
    no_q_limits: NoQLimits = False,
) -> None:
    """Write a case as a MATPOWER file."""
    network = opsbus.read_case(case, supplement or ())
    path = target or output or Path(f"{network.name}.m")
    if path.suffix.lower() != ".m":
        raise InputError(f"{path}: only MATPOWER files are written, so the name must end in .m")
    if path.exists() and not (target or output):
        raise InputError(f"{path} exists; to replace it, give its name after the case's")
    if path.exists() and Path(case).exists() and path.samefile(case):
        raise InputError(f"{path} is the case itself; give another name")
    for notice in (*network.notices, *network.caveats):
        complain(notice, "warning")
    opsbus.write_case(network, path, q_limits=not no_q_limits)
    say(f"Wrote {path}.")

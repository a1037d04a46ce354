"""The list of commands, their common options, and the exit status of an error."""

import re
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from opsbus.cli import (
    check,
    convert,
    demo,
    estimate,
    iec104,
    load,
    n1,
    operate,
    opf,
    pf,
    points,
    prices,
    record,
    redispatch,
    replay,
    run,
    secrets,
    simulate,
    stability,
    studies,
    taps,
    up,
    watch,
)
from opsbus.cli.options import Command
from opsbus.cli.terminal import complain, show_log
from opsbus.errors import InputError, NoSolutionError, ServiceError

app = typer.Typer(
    help="Real-time security assessment and redispatch advice for transmission grids. "
    "Try: opsbus demo",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for panel, commands in {
    "Live": (demo.demo, up.up, run.run, load.load, simulate.simulate, watch.watch, secrets.secrets),
    "Operating": (
        operate.alarms,
        operate.history,
        operate.acknowledge,
        operate.shelve,
        operate.unshelve,
        operate.accept,
        operate.dismiss,
    ),
    "Data": (
        check.check,
        convert.convert,
        iec104.iec104,
        points.points,
        record.record,
        replay.replay,
    ),
    "Studies": (
        pf.pf,
        estimate.estimate,
        n1.n1,
        opf.opf,
        prices.prices,
        stability.stability,
        redispatch.redispatch,
        taps.taps,
        studies.studies,
    ),
}.items():
    for command in commands:
        app.command(cls=Command, rich_help_panel=panel)(command)  # type: ignore[type-var]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"opsbus {version('opsbus')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    show_log()
    if any(re.search(r"(nats|tls)://[^/]*@", argument) for argument in sys.argv[1:]):
        advice = "put it in OPSBUS_NATS, or use OPSBUS_NATS_USER and OPSBUS_NATS_PASSWORD_FILE"
        complain(f"every user of this machine can read a password in --nats; {advice}", "warning")


def dispatch() -> None:
    try:
        app(prog_name="opsbus")
    except (InputError, NoSolutionError, ServiceError) as error:
        complain(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)

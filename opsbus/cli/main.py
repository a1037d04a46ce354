"""The `opsbus` command. It imports next to nothing until it is ready for Ctrl-C."""

import gc
import io
import os
import sys

from opsbus.cli import interrupts

LONG_RUNNING = "demo", "iec104", "record", "replay", "run", "simulate", "up", "watch"


def main() -> None:
    if len(sys.argv) > 1 and sys.argv[1] in LONG_RUNNING:
        interrupts.listen()
    # The work is spread over processes; threads inside each would only fight over the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing the solvers makes many objects and no garbage; collecting would add a third.
    gc.set_threshold(100_000)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not crash a terminal that lacks it
        sys.stdout.reconfigure(errors="replace")
    try:
        from opsbus.cli.commands import dispatch

        dispatch()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # nor is there any point in collecting them on the way out


def __getattr__(name: str) -> object:
    if name == "app":
        from opsbus.cli.commands import app

        return app
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

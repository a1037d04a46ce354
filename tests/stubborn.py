"""`opsbus`, with something that resists a stop:  stubborn.py HOW ARGS

It prints a line when the moment for a signal has come.
"""

import asyncio
import os
import sys
import threading
import time

from opsbus.cli import interrupts
from opsbus.cli.main import main


def add_duty(duty):
    from opsbus_services.alarms.service import AlarmService

    usual = AlarmService.duties
    AlarmService.duties = lambda service: [*usual(service), duty]


def swallows():
    """As `wait_for` does when its result and a cancellation arrive together."""

    async def duty():
        try:
            await asyncio.Future()
        except asyncio.CancelledError:
            print("swallowed", flush=True)
        await asyncio.Future()

    add_duty(duty)


def fails():
    async def duty():
        try:
            await asyncio.Future()
        except asyncio.CancelledError:
            raise TimeoutError from None

    add_duty(duty)


def blocks():
    """The event loop never runs again, and the workers are never dismissed."""

    async def duty():
        try:
            await asyncio.Future()
        finally:
            time.sleep(2 * interrupts.ECHO_S)
            print("blocked", flush=True)
            threading.Event().wait()

    add_duty(duty)


def loads():
    """The fork server never finishes loading."""
    from opsbus.runtime import pool

    pool.kernels_are_cached = lambda: True
    pool.preload(["endless_import"])


def imports():
    class Finder:
        def find_spec(self, name, *_):
            if name == "typer":
                print("importing", flush=True)
                threading.Event().wait()

    sys.meta_path.insert(0, Finder())


if __name__ == "__main__":
    # So that the deadline cannot end what the test expects something else to end.
    interrupts.STOP_S = float(os.environ.pop("OPSBUS_TEST_STOP_S", 3600))
    interrupts.TIDY_S = 10.0  # on a busy machine too, the tests want to see it tidy up
    listen = interrupts.listen
    resist = globals()[sys.argv.pop(1)]

    def listen_and_resist():
        listen()
        resist()

    interrupts.listen = listen_and_resist
    main()

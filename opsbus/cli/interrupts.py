"""Signals to stop. The first asks, with a deadline; a second ends the process at once.

A thread of its own hears them. Python's handlers wait for the main thread, which may be in compiled
code, and asyncio's are gone by the time that the interpreter waits for its threads.
"""

import atexit
import os
import signal
import sys
import threading
import time
from collections.abc import Callable

STOP_S = 4.0
TIDY_S = 0.4
ECHO_S = 0.1  # `timeout` and other launchers pass on a signal that the whole group has had

# Once there is something to clean up: how to ask for that, and the exit status that follows.
_orderly_stop: tuple[Callable[[], None], int] | None = None


def listen() -> None:
    """Until `stop_with` is called, the first signal ends the process."""
    heard, tell = os.pipe()

    def handle(number: int, _: object) -> None:
        if sys.platform == "win32":  # where the event loop takes the wake-up descriptor
            os.write(tell, bytes([number]))

    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32":
        os.set_blocking(tell, False)
        signal.set_wakeup_fd(tell)
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
            numbers.append(signal.SIGHUP)
    for number in numbers:
        signal.signal(number, handle)
    threading.Thread(target=_watch, args=(heard, numbers), daemon=True).start()
    atexit.register(_at_exit)


def stop_with(ask: Callable[[], None], status: int) -> None:
    """The first signal will call `ask`, from another thread."""
    global _orderly_stop
    _orderly_stop = ask, status


def _watch(heard: int, numbers: list[signal.Signals]) -> None:
    def next_signal() -> int:
        while True:
            number = os.read(heard, 1)[0]
            if number in numbers:
                return number

    number = next_signal()
    if not _orderly_stop:
        os._exit(128 + number)
    ask, status = _orderly_stop
    first_at = time.monotonic()
    try:
        ask()
        warning = f"warning: it had not stopped after {STOP_S:g} s, so the rest was cut short\n"
        deadline = threading.Timer(STOP_S, _end_now, (status, warning))
        deadline.daemon = True
        deadline.start()
    except RuntimeError:  # the work is over and its loop closed, so there is no one to ask
        _end_now(128 + number)
    while time.monotonic() - first_at < ECHO_S:
        number = next_signal()
    _end_now(128 + number)


def _end_now(status: int, warning: str = "") -> None:
    try:
        stderr = os.dup(2)
        nowhere = os.open(os.devnull, os.O_WRONLY)
        for descriptor in (1, 2):  # the other threads would report the loss of each child
            os.dup2(nowhere, descriptor)
        _end_children(spare_tracker=True)
        # In a thread, because a full pipe or a stuck exit function must not hold us up.
        tidying = threading.Thread(target=_tidy, args=(stderr, warning), daemon=True)
        tidying.start()
        tidying.join(TIDY_S)
    finally:
        try:
            _end_children()
        finally:
            os._exit(status)


def _tidy(stderr: int, warning: str) -> None:
    os.write(stderr, warning.encode())
    atexit._run_exitfuncs()  # they remove the temporary folders and the semaphores


def _at_exit() -> None:
    """multiprocessing's exit function needs its resource tracker, and may not have run yet."""
    if util := sys.modules.get("multiprocessing.util"):
        util._exit_function()
    _end_children()


def _end_children(*, spare_tracker: bool = False) -> None:
    if _orderly_stop:  # or none has been started
        from opsbus.runtime.children import end_children

        end_children(spare_tracker=spare_tracker)

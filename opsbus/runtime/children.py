"""Ends the processes that this one has started, when it is about to exit."""

import threading
import time
from contextlib import suppress

import psutil

DYING_S = 0.25

is_ending = threading.Event()  # a worker that dies from now on is not replaced


def end_children(*, spare_tracker: bool = False) -> None:
    """multiprocessing's resource tracker is needed until the exit functions have run."""
    is_ending.set()
    family = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if spare_tracker and "multiprocessing.resource_tracker" in " ".join(child.cmdline()):
                continue
            family.append(child)
            child.suspend()  # or the fork server could make a worker that is not on this list
            family.extend(child.children(recursive=True))
    for process in reversed(family):
        with suppress(psutil.Error):
            process.kill()
    deadline = time.monotonic() + DYING_S
    while any(map(_is_alive, family)) and time.monotonic() < deadline:
        time.sleep(0.005)


def _is_alive(process: psutil.Process) -> bool:
    """It does not collect the exit status, for which asyncio or a pool may be waiting."""
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False

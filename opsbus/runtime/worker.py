"""What runs in a pool's worker: it holds the model, and ends when its parent does."""

import gc
import os
import signal
import threading
from collections.abc import Callable
from functools import cache
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from opsbus.analysis.powerflow.layout import layout_of
from opsbus.analysis.resident import hold
from opsbus.analysis.warm_up import warm_up
from opsbus.formats.cases import read_example
from opsbus.grid.network import Network

Answer = TypeVar("Answer")

_between_jobs = threading.Lock()  # held except while a job runs
_all_started: Any = None


@cache
def load_kernels() -> None:
    warm_up(read_example("ieee30_market"))


def prepare(network: Network) -> None:
    load_kernels()
    hold(network)
    layout_of(network)
    gc.freeze()  # or each collection would walk through the compiler's objects


def start_worker(network: Network, niceness: int, lifeline: Connection, all_started: Any) -> None:
    global _all_started
    _all_started = all_started
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    prepare(network)
    if hasattr(os, "nice"):
        os.nice(niceness)
    _between_jobs.acquire()


def meet_the_others() -> None:
    _all_started.wait()


def run_job(function: Callable[..., Answer], args: Any, kwargs: Any) -> Answer:
    _between_jobs.release()
    try:
        return function(*args, **kwargs)
    finally:
        _between_jobs.acquire()


def _end_with_parent(lifeline: Connection) -> None:
    lifeline.poll(None)  # returns when the parent closes its end, or dies
    # Ending halfway through sending a result would leave the parent waiting for the rest.
    _between_jobs.acquire(timeout=1)
    os._exit(0)

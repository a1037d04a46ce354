"""A process pool whose workers hold the model, and end when their parent does."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any, ParamSpec, TypeVar

from opsbus.analysis.contingency.study import JOB_SIZE
from opsbus.analysis.powerflow.layout import layout_of
from opsbus.analysis.resident import hold
from opsbus.analysis.warm_up import warm_up
from opsbus.formats.cases import read_example
from opsbus.grid.network import Network

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_between_jobs = threading.Lock()  # in a worker: held except while a job runs


def workers_for(network: Network) -> int:
    """As many as there are cores, but no more than a contingency run has jobs for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    jobs = (len(network.branches) + len(network.generators)) // JOB_SIZE
    return max(1, min(cores or 1, jobs, 8))


def load_kernels() -> None:
    warm_up(read_example("ieee30_market"))


class Pool(Executor):
    """After a worker dies, the jobs in hand fail, and the next one gets new workers."""

    def __init__(self, network: Network, workers: int = 1, niceness: int = 0) -> None:
        self._network, self._workers, self._niceness = network, workers, niceness
        self._open()

    def _open(self) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would copy the event loop's locks
        self._lifeline, self._held_end = context.Pipe(duplex=False)
        self._all_started = context.Barrier(self._workers)
        arguments = self._network, self._niceness, self._lifeline, self._all_started
        self._executor = ProcessPoolExecutor(self._workers, context, _start_worker, arguments)

    def submit(
        self, fn: Callable[Arguments, Answer], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Future[Answer]:
        with _interrupts_blocked():
            try:
                return self._executor.submit(_run_job, fn, args, kwargs)
            except BrokenProcessPool:
                if self._held_end.closed:
                    raise
                self.shutdown(wait=False)
                self._open()
                return self._executor.submit(_run_job, fn, args, kwargs)

    def wait_until_ready(self) -> None:
        for started in [self.submit(_meet_the_others) for _ in range(self._workers)]:
            started.result()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Jobs in hand are abandoned."""
        self._held_end.close()
        self._executor.shutdown(wait, cancel_futures=cancel_futures)
        self._lifeline.close()


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """A worker started meanwhile inherits the block, so Ctrl-C reaches only its parent."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)


_all_started: Any = None


def _start_worker(network: Network, niceness: int, lifeline: Connection, all_started: Any) -> None:
    global _all_started
    _all_started = all_started
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    load_kernels()
    hold(network)
    layout_of(network)
    if hasattr(os, "nice"):
        os.nice(niceness)
    _between_jobs.acquire()


def _meet_the_others() -> None:
    _all_started.wait()


def _run_job(function: Callable[..., Answer], args: Any, kwargs: Any) -> Answer:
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

"""A process pool that replaces workers that die or hang, and tries their jobs again."""

import math
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, InvalidStateError, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, ParamSpec, TypeVar

import psutil

from opsbus.analysis.contingency.study import JOB_SIZE
from opsbus.analysis.warm_up import kernels_are_cached
from opsbus.grid.network import Network
from opsbus.runtime.children import is_ending
from opsbus.runtime.worker import meet_the_others, run_job, start_worker

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

MOST_TRIES = 3
SUBMIT_S = 0.1  # a job that takes longer to hand over is waiting for a worker to start
LOOK_S, IDLE_LOOKS = 0.5, 6  # with jobs in hand, no worker computing for that long is a hang

_preloaded: list[str] = []


def workers_for(network: Network) -> int:
    """As many as there are cores, but no more than a contingency run has jobs for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    jobs = (len(network.branches) + len(network.generators)) // JOB_SIZE
    return max(1, min(cores or 1, jobs, 8))


def preload(modules: Iterable[str]) -> None:
    """Workers will need these. It counts only before the first of them starts."""
    _preloaded.extend(modules)


def _context() -> Any:
    """Never a fork of this process, which would copy the event loop's locks.

    A fork server cannot be interrupted while it loads, so it must not be the one to compile.
    """
    if sys.platform != "linux" or not kernels_are_cached():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([*_preloaded, "opsbus.runtime.template"])
    return context


class Pool(Executor):
    """`job_limit_s` is the longest that it may go without finishing a job."""

    def __init__(
        self,
        network: Network,
        workers: int = 1,
        niceness: int = 0,
        job_limit_s: float = math.inf,
        on_restart: Callable[[], None] = lambda: None,
    ) -> None:
        self._new_crew = partial(_Crew, network, workers, niceness, job_limit_s)
        self._workers, self._on_restart = workers, on_restart
        self._is_shut_down = False
        self._changing = threading.RLock()
        with _interrupts_blocked():  # the first crew starts the resource tracker
            self._crew = self._new_crew()

    @property
    def _is_closed(self) -> bool:
        return self._is_shut_down or is_ending.is_set()

    def submit(
        self, fn: Callable[Arguments, Answer], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Future[Answer]:
        answer: Future[Answer] = Future()
        if self._crew.is_working or self._is_closed:
            self._try(answer, (fn, args, kwargs), MOST_TRIES)
        else:  # starting the first worker takes seconds
            self._try_soon(answer, (fn, args, kwargs), MOST_TRIES)
        return answer

    def _try(self, answer: Future[Any], job: tuple[Any, ...], tries: int) -> None:
        with self._changing, _interrupts_blocked():
            if self._is_closed:
                raise BrokenProcessPool("the pool was closed")
            try:
                attempt = self._crew.submit(job)
            except (BrokenProcessPool, OSError, EOFError):
                if self._is_closed:
                    raise
                self._crew.dismiss(wait=False)
                self._crew = self._new_crew()
                self._on_restart()
                attempt = self._crew.submit(job)
        attempt.add_done_callback(partial(self._settle, answer, job, tries - 1))

    def _settle(
        self, answer: Future[Any], job: tuple[Any, ...], tries: int, attempt: Future[Any]
    ) -> None:
        error = (
            BrokenProcessPool("the pool was closed") if attempt.cancelled() else attempt.exception()
        )
        if (
            isinstance(error, BrokenProcessPool)
            and tries
            and not (self._is_closed or answer.done())
        ):
            self._try_soon(answer, job, tries)  # this thread holds the broken pool's locks
            return
        with suppress(InvalidStateError):
            answer.set_exception(error) if error else answer.set_result(attempt.result())

    def _try_soon(self, answer: Future[Any], job: tuple[Any, ...], tries: int) -> None:
        def attempt() -> None:
            try:
                self._try(answer, job, tries)
            except (RuntimeError, OSError, EOFError) as error:
                with suppress(InvalidStateError):
                    answer.set_exception(error)

        threading.Thread(target=attempt, daemon=True).start()

    def wait_until_ready(self) -> None:
        for started in [self.submit(meet_the_others) for _ in range(self._workers)]:
            started.result()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Jobs in hand are abandoned. A worker that is still starting is not waited for."""
        self._is_shut_down = True
        if self._changing.acquire(timeout=SUBMIT_S):
            self._changing.release()
            self._crew.dismiss(wait)
        else:
            threading.Thread(target=self._dismiss_once_started, daemon=True).start()

    def _dismiss_once_started(self) -> None:
        with self._changing:
            self._crew.dismiss(wait=False)


class _Crew:
    """One set of workers, and a watch on them."""

    def __init__(self, network: Network, workers: int, niceness: int, job_limit_s: float) -> None:
        context, self._has_answered = _context(), False
        self._lifeline, self._held_end = context.Pipe(duplex=False)
        self._all_started = context.Barrier(workers)
        arguments = network, niceness, self._lifeline, self._all_started
        self._executor = ProcessPoolExecutor(workers, context, start_worker, arguments)
        self._in_hand, self._progress_at = set[Future[Any]](), time.monotonic()
        self._job_limit_s, self._is_dismissed = job_limit_s, threading.Event()
        self._processes = self._executor._processes  # it offers no other way
        threading.Thread(target=self._watch, daemon=True).start()

    @property
    def is_working(self) -> bool:
        return self._has_answered and not self._executor._broken

    def submit(self, job: tuple[Any, ...]) -> Future[Any]:
        attempt = self._executor.submit(run_job, *job)
        if not self._in_hand:
            self._progress_at = time.monotonic()
        self._in_hand.add(attempt)
        attempt.add_done_callback(self._finish)
        return attempt

    def _finish(self, attempt: Future[Any]) -> None:
        self._has_answered = True
        self._in_hand.discard(attempt)
        self._progress_at = time.monotonic()

    def _watch(self) -> None:
        last, idle_looks = None, 0
        while not self._is_dismissed.wait(LOOK_S):
            now = (self._progress_at, *self._activity()) if self._in_hand else None
            idle_looks, last = (idle_looks + 1 if now and now == last and not now[2] else 0), now
            is_late = now and time.monotonic() - self._progress_at > self._job_limit_s
            if idle_looks >= IDLE_LOOKS or is_late or (now and self._has_lost_one()):
                self._kill()

    def _has_lost_one(self) -> bool:
        return any(process.exitcode is not None for process in list(self._processes.values()))

    def _activity(self) -> tuple[float, bool]:
        """The workers' processor time, and whether any is waiting for a core or a disk."""
        spent, is_busy = 0.0, False
        for pid in list(self._processes):
            with suppress(psutil.Error):
                process = psutil.Process(pid)
                spent += sum(process.cpu_times()[:2])
                is_busy |= process.status() in (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP)
        return spent, is_busy

    def _kill(self) -> None:
        """A paused worker would outlast a gentler signal."""
        for process in list(self._processes.values()):
            with suppress(ValueError):
                process.kill()
        # One that died in mid-answer leaves the executor reading, until no writer is left.
        if self._processes and (results := self._executor._result_queue):
            results._writer.close()  # type: ignore[attr-defined]

    def dismiss(self, wait: bool) -> None:
        self._is_dismissed.set()
        self._held_end.close()
        self._kill()
        self._executor.shutdown(wait)
        self._lifeline.close()


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """A worker started meanwhile inherits the block, so only its parent hears the terminal."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)

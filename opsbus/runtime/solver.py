"""Services that solve: each works on its newest job, in a pool of its own."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import ClassVar, Generic, TypedDict, TypeVar

from opsbus.bus.connection import TROUBLE
from opsbus.bus.outputs import Output, PowerFlowResult, Result
from opsbus.errors import InputError, NoSolutionError
from opsbus.numerics.compiling import solver_clock
from opsbus.runtime.newest import Newest
from opsbus.runtime.pool import Pool
from opsbus.runtime.service import Context, Service

Job = TypeVar("Job")
Answer = TypeVar("Answer")

log = logging.getLogger("opsbus")


class Solver(Service, Generic[Job]):
    niceness: ClassVar[int] = 0  # long jobs yield the processor to the power flow
    starts_warm: ClassVar[bool] = True  # or else its workers start with its first job

    def __init__(self, context: Context, workers: int = 1) -> None:
        super().__init__(context)
        self.pool = Pool(self.network, workers, self.niceness)
        self.jobs: Newest[Job] = Newest(lambda: self.metrics.count_message("dropped"))
        self.metrics.expect_solves()

    async def work(self, job: Job) -> None:
        raise NotImplementedError

    async def start(self) -> None:
        if self.starts_warm:
            await asyncio.to_thread(self.pool.wait_until_ready)

    async def stop(self) -> None:
        await asyncio.to_thread(self.pool.shutdown)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(super().run())
            async for job in self.jobs:
                with self._reporting_faults():
                    try:
                        await self.work(job)
                    except BrokenExecutor:  # once more, on new workers
                        await self.work(job)

    @contextmanager
    def _reporting_faults(self) -> Iterator[None]:
        try:
            yield
            self.error = None
        except Exception as fault:  # one job's fault must not end the service
            self.metrics.count_solve("failed")
            if self.error != (error := f"{type(fault).__name__}: {fault}"[:300]):
                expected = isinstance(fault, (InputError, BrokenExecutor, *TROUBLE))
                log.error("the %s service failed: %s", self.name, error, exc_info=not expected)
            self.error = error

    async def in_pool(self, function: Callable[..., Answer], *arguments: object) -> Answer:
        return await asyncio.wrap_future(self.pool.submit(function, *arguments))

    async def publish_result(self, result: Result, cause: Output) -> None:
        self.metrics.count_solve("converged" if result.converged else "diverged", result.solve_s)
        self.metrics.note_result(cause.received or 0)
        await self.publish(result, cause)


class Follower(Solver[PowerFlowResult]):
    """A solver whose jobs are the power flows that converged."""

    async def start(self) -> None:
        await super().start()
        await self.follow(PowerFlowResult, self._take)
        latest = await self.storage.latest(PowerFlowResult)
        if latest and latest.model == self.network.id and self.is_fresh(latest) and not self.jobs:
            await self._take(latest)

    async def _take(self, flow: PowerFlowResult) -> None:
        if flow.converged:
            self.metrics.count_message("accepted")
            self.jobs.put(flow)


class Outcome(TypedDict):
    """The fields that every Result has."""

    converged: bool
    reason: str
    solve_s: float


def timed(
    solve: Callable[[], Answer], on_failure: Callable[[NoSolutionError], None] = lambda _: None
) -> tuple[Answer | None, Outcome]:
    started = solver_clock()
    try:
        answer, reason = solve(), ""
    except NoSolutionError as error:
        answer, reason = None, str(error)
        on_failure(error)
    return answer, Outcome(converged=not reason, reason=reason, solve_s=solver_clock() - started)

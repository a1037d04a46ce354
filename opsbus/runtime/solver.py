"""Services that solve: each works on its newest job, in a pool of its own."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from typing import ClassVar, Generic, TypedDict, TypeVar

from opsbus.bus.connection import TROUBLE
from opsbus.bus.lease import DeposedError
from opsbus.bus.outputs import Output, PowerFlowResult, Result
from opsbus.errors import InputError, NoSolutionError, ServiceError
from opsbus.numerics.compiling import solver_clock
from opsbus.runtime.cluster import Cluster
from opsbus.runtime.intake import Intake
from opsbus.runtime.newest import Newest
from opsbus.runtime.pool import Pool, workers_for
from opsbus.runtime.service import Context, Service

Job = TypeVar("Job")
Answer = TypeVar("Answer")

log = logging.getLogger("opsbus")


class Solver(Service, Generic[Job]):
    is_exclusive = True
    niceness: ClassVar[int] = 0  # long jobs yield the processor to the power flow
    starts_warm: ClassVar[bool] = True  # or else its workers start with its first job
    spreads: ClassVar[bool] = False  # over several workers, or a cluster
    intake: Intake | None = None

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        settings = self.settings
        workers = settings.workers or workers_for(self.network) if self.spreads else 1
        self.pool: Pool | Cluster = (
            Cluster(self.network, settings)
            if self.spreads and settings.cluster
            else Pool(
                self.network,
                workers,
                self.niceness,
                settings.job_limit_s,
                self.metrics.count_restart,
            )
        )
        self.jobs: Newest[Job] = Newest(self._count_drop)
        self.metrics.expect_solves()
        self.metrics.report_backlog(lambda: bool(self.jobs))

    async def work(self, job: Job) -> None:
        raise NotImplementedError

    async def start(self) -> None:
        if self.starts_warm:
            await asyncio.to_thread(self.pool.wait_until_ready)

    async def stop(self) -> None:
        await asyncio.to_thread(self.pool.shutdown)

    def duties(self) -> list[Callable[[], Awaitable[None]]]:
        taking = [self.intake.drain, self.intake.keep_time] if self.intake else []
        return [*super().duties(), self._solve, *taking]

    async def _solve(self) -> None:
        while True:
            await self.jobs.arrival()
            if self.leads:
                with self._reporting_faults():
                    await self.work(self.jobs.take())
            else:
                await asyncio.sleep(0.1)

    def _count_drop(self) -> None:
        if self.leads:
            self.metrics.count_message("dropped")

    @contextmanager
    def _reporting_faults(self) -> Iterator[None]:
        try:
            with suppress(DeposedError):
                yield
            self.error = None
        except Exception as fault:  # one job's fault must not end the service
            self.metrics.count_solve("failed")
            if self.error != (error := f"{type(fault).__name__}: {fault}"[:300]):
                expected = isinstance(fault, (InputError, ServiceError, BrokenExecutor, *TROUBLE))
                log.error("the %s service failed: %s", self.name, error, exc_info=not expected)
            self.error = error

    async def in_pool(self, function: Callable[..., Answer], *arguments: object) -> Answer:
        return await asyncio.wrap_future(self.pool.submit(function, *arguments))

    async def publish_result(self, result: Result, cause: Output) -> None:
        self.metrics.count_solve("converged" if result.converged else "diverged", result.solve_s)
        if self.leads:
            self.metrics.note_result(cause.received or 0, getattr(result, "iterations", 0))
            await self.publish(result, cause)
            await self.bus.catch_up()  # or a fast solver would publish more than we can read


class Follower(Solver[PowerFlowResult]):
    """A solver whose jobs are the power flows that converged."""

    async def start(self) -> None:
        await super().start()
        await self.follow(PowerFlowResult, self._take)
        with suppress(*TROUBLE):
            latest = await self.storage.latest(PowerFlowResult)
            if (
                latest
                and latest.model == self.network.id
                and self.is_fresh(latest)
                and not self.jobs
            ):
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

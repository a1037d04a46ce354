"""Keeps each service running: one that fails is made afresh, after a wait that grows."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress

from opsbus.backoff import Backoff
from opsbus.bus.cancelling import cancel_until_done, stoppable
from opsbus.bus.connection import TROUBLE
from opsbus.errors import InputError, ServiceError
from opsbus.runtime.service import Context, Service

log = logging.getLogger("opsbus")


class Supervisor:
    def __init__(self, kinds: Sequence[type[Service]]) -> None:
        self._kinds, self._is_first = kinds, True
        self.has_started = False  # on the present model
        self._keepers: list[asyncio.Task[None]] = []
        self._ready: set[type[Service]] = set()
        self._news = asyncio.Event()
        # Keepers are told to stop, not cancelled: a service could swallow a cancellation, or turn
        # it into a fault and be started again, and it would cut short a clean-up under way.
        self._stop: asyncio.Future[None] = asyncio.Future()

    @property
    def is_ready(self) -> bool:
        return len(self._ready) == len(self._kinds)

    async def replace(self, context: Context) -> None:
        """No service runs on one model while another of this process runs on the next.

        The first time, it waits until all are ready, and bad input stops it.
        """
        await self.stop()
        self._stop = asyncio.Future()
        self.has_started = False
        self._keepers = [asyncio.create_task(self._keep(kind, context)) for kind in self._kinds]
        for keeper in self._keepers:
            keeper.add_done_callback(lambda _: self._news.set())
        while self._is_first and not self.is_ready:
            await self._news.wait()
            self._news.clear()
            for keeper in filter(asyncio.Task.done, self._keepers):
                keeper.result()
        self._is_first = False

    async def stop(self) -> None:
        if not self._stop.done():
            self._stop.set_result(None)
        await asyncio.shield(asyncio.gather(*self._keepers, return_exceptions=True))

    async def _keep(self, kind: type[Service], context: Context) -> None:
        backoff = Backoff()
        while not self._stop.done():
            try:
                await self._live(kind(context))
                cause, is_expected = "it ended", True
            except Exception as failure:
                fault = failure
                while isinstance(fault, ExceptionGroup):
                    fault = fault.exceptions[0]
                if self._is_first and isinstance(fault, InputError | ServiceError):
                    raise fault from None
                cause, is_expected = (
                    f"{type(fault).__name__}: {fault}",
                    isinstance(fault, (InputError, ServiceError, *TROUBLE)),
                )
                if not is_expected:
                    log.error("a fault in the %s service", kind.name, exc_info=fault)
            if self._stop.done():
                return
            wait_s = backoff.next_s()
            self.has_started = True  # its absence must raise an alarm
            log.error(
                "the %s service stopped (%s); it starts again in %g s", kind.name, cause, wait_s
            )
            context.metrics.count("restarts", kind.name)
            await asyncio.wait([self._stop], timeout=wait_s)

    async def _live(self, service: Service) -> None:
        working = asyncio.create_task(self._work(service))
        try:
            await asyncio.wait([working, self._stop], return_when=asyncio.FIRST_COMPLETED)
            if not self._stop.done():
                working.result()
        finally:
            await cancel_until_done([working])
            self._ready.discard(type(service))
            await service.bus.unsubscribe()
            with suppress(Exception):
                await service.stop()
            await service.lease.release()

    async def _work(self, service: Service) -> None:
        await service.start()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(stoppable(service.run))
            if service.is_exclusive:
                await service.is_settled.wait()
            self._ready.add(type(service))
            self.has_started |= self.is_ready
            self._news.set()

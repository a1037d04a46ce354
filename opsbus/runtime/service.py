"""The base of every service. A user's own registers in the entry-point group `opsbus.services`."""

import asyncio
import logging
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import ClassVar, TypeVar

import msgspec
from aiohttp import web
from nats.aio.msg import Msg

from opsbus.bus.cancelling import stoppable
from opsbus.bus.codec import decode_input
from opsbus.bus.connection import TROUBLE, Bus
from opsbus.bus.events import Events
from opsbus.bus.inputs import Command, Reply
from opsbus.bus.lease import RENEW_S, DeposedError, Lease
from opsbus.bus.outputs import Heartbeat, Output, Rejected, Result
from opsbus.errors import InputError
from opsbus.grid.dynamics import DynamicCriteria
from opsbus.grid.network import Network
from opsbus.grid.outages import Criteria
from opsbus.runtime.freshness import silence_s
from opsbus.runtime.metrics import Metrics, ServiceMetrics
from opsbus.runtime.rate import RateLimit
from opsbus.runtime.settings import Settings

MOST_COMMAND_BYTES = 4096
REJECTIONS_PER_S = 500  # that are published; all are counted

Published = TypeVar("Published", bound=Output)
Page = Callable[[web.Request], Awaitable[web.StreamResponse]]


@dataclass(frozen=True)
class Context:
    settings: Settings
    network: Network
    criteria: Criteria
    bus: Bus
    metrics: Metrics
    dynamic: DynamicCriteria | None = None
    pages: dict[str, Page] = field(default_factory=dict)  # what the console adds to the gateway
    is_ready: Callable[[], bool] = lambda: True  # whether this process has started its services


class Service:
    """Override `start` to subscribe, and `tick` for what must happen without a message."""

    name: ClassVar[str]
    # Whether only one replica publishes. The others follow the same inputs, and stand by.
    is_exclusive: ClassVar[bool] = False

    def __init__(self, context: Context) -> None:
        self.settings, self.network = context.settings, context.network
        self.criteria, self.dynamic, self.is_ready = (
            context.criteria,
            context.dynamic,
            context.is_ready,
        )
        self.metrics = ServiceMetrics(context.metrics, self.name)
        self.bus = replace(context.bus, count=self._count_message)
        self.storage = Events(self.bus)
        self.lease = Lease(self.storage, self.name)
        self.inputs_received: dict[str, float] = {}
        self.error: str | None = None  # goes out with the heartbeat, and raises an alarm
        self._handler_error: str | None = None  # likewise, until `_handler_error_ends`
        self._handler_error_ends = 0.0
        self.is_settled = asyncio.Event()  # it leads, or knows that another does
        self._term: int | None = None
        self._rejections = RateLimit(REJECTIONS_PER_S)
        self.metrics.report_leading(lambda: self.leads)

    async def start(self) -> None:
        """When this returns, inputs will be processed."""

    async def lead(self) -> None:
        """Called each time that this replica takes over, before it counts as leading."""

    async def tick(self) -> None:
        """Called with each heartbeat."""

    async def stop(self) -> None:
        """Called while the bus is still there, even if `start` failed."""

    @property
    def leads(self) -> bool:
        return not self.is_exclusive or (self._term is not None and self._term == self.lease.fence)

    def duties(self) -> list[Callable[[], Awaitable[None]]]:
        """What runs for as long as the service does."""
        return [self._beat, self._contend, self._take_over] if self.is_exclusive else [self._beat]

    async def run(self) -> None:
        if not self.is_exclusive:
            self.is_settled.set()
        async with asyncio.TaskGroup() as tasks:
            for duty in self.duties():
                tasks.create_task(stoppable(duty))

    def _count_message(self, outcome: str) -> None:
        """A message is counted as `failed` while its handler's exception is being handled."""
        self.metrics.count_message(outcome)
        if outcome == "failed":
            fault = sys.exception()
            self._handler_error = f"{type(fault).__name__} in a handler: {fault}"[:300]
            self._handler_error_ends = time.monotonic() + silence_s(self.settings)

    async def _beat(self) -> None:
        while True:
            if time.monotonic() > self._handler_error_ends:
                self._handler_error = None
            with suppress(*TROUBLE, DeposedError):  # the next beat tries again
                if self.leads:
                    received = self.inputs_received
                    error = self.error or self._handler_error
                    await self.publish(
                        Heartbeat(service=self.name, error=error, inputs_received=received)
                    )
                await self.tick()
            await asyncio.sleep(self.settings.heartbeat_s)

    async def _contend(self) -> None:
        while True:
            await self.lease.contend()
            await asyncio.sleep(RENEW_S)

    async def _take_over(self) -> None:
        while True:
            if (fence := self.lease.fence) and not self.leads:
                with suppress(*TROUBLE, DeposedError):
                    await self.lead()
                    self._term = fence
            if self.leads or self.lease.has_rival:
                self.is_settled.set()
            await asyncio.sleep(0.1 if self.is_settled.is_set() else 0.01)

    def stamped(self, message: Published, cause: Output | None) -> Published:
        """With the time, the model, and the newest input behind `cause`."""
        origin = {"source_time": cause.source_time, "received": cause.received} if cause else {}
        return msgspec.structs.replace(message, time=time.time(), model=self.network.id, **origin)

    async def publish(self, message: Output, cause: Output | None = None) -> None:
        await self.bus.publish(self.stamped(message, cause))

    async def follow(
        self, kind: type[Published], handle: Callable[[Published], Awaitable[None]]
    ) -> None:
        """Handle the messages of a type that were made with this model.

        A result that is older than the last is left out: a paused replica has woken with it.
        """
        newest = 0.0

        async def receive(message: Published) -> None:
            nonlocal newest
            if message.model != self.network.id:
                return
            if isinstance(message, Result):
                if (message.received or 0) < newest <= time.time():
                    return
                newest = message.received or 0
            with suppress(*TROUBLE, DeposedError):
                await handle(message)

        await self.bus.subscribe(kind, receive)

    def is_fresh(self, message: Output) -> bool:
        return time.time() - (message.received or 0) <= self.settings.stale_s

    async def reject(self, raw: Msg, error: InputError, source_time: float | None = None) -> None:
        self.metrics.count_message("rejected")
        if self.leads and self._rejections.admits():
            with suppress(*TROUBLE):
                rejected = Rejected(subject=raw.subject[:300], reason=str(error))
                await self.publish(rejected, Output(source_time=source_time, received=time.time()))
        await self.bus.answer(raw, Reply(ok=False, reason=str(error)))

    def report_failed_command(self, fault: Exception) -> Reply:
        """Call it while the exception is being handled."""
        self._count_message("failed")
        logging.getLogger("opsbus").warning("on a command: %r", fault)
        return Reply(ok=False, reason=f"the {self.name} service failed: {fault!r}")

    async def obey(
        self,
        actions: set[str],
        handle: Callable[[Command], Awaitable[Reply]],
        *,
        refuses: bool = False,
    ) -> None:
        """Answer the commands with these actions. One service `refuses` the malformed ones."""

        async def receive(raw: Msg) -> None:
            try:
                command = decode_input(raw.data, Command, MOST_COMMAND_BYTES)
            except InputError as error:
                return await self.reject(raw, error) if refuses else None
            if command.action in actions and self.leads:
                try:
                    reply = await handle(command)
                except (*TROUBLE, DeposedError):
                    reply = Reply(
                        ok=False, reason="it may not have been stored; look, and try again"
                    )
                except Exception as fault:  # the client would swallow it, and send no answer
                    reply = self.report_failed_command(fault)
                await self.bus.answer(raw, reply)
            return None

        await self.bus.subscribe_raw("command", receive)

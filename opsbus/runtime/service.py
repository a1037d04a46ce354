"""The base of every service. A user's own registers in the entry-point group `opsbus.services`."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import msgspec
from nats.aio.msg import Msg

from opsbus.bus.codec import decode_input, encode
from opsbus.bus.connection import TROUBLE, Bus
from opsbus.bus.inputs import Command, Reply
from opsbus.bus.outputs import Heartbeat, Output, Rejected
from opsbus.bus.storage import Storage
from opsbus.errors import InputError
from opsbus.grid.dynamics import DynamicCriteria
from opsbus.grid.network import Network
from opsbus.grid.outages import Criteria
from opsbus.runtime.metrics import Metrics, ServiceMetrics
from opsbus.runtime.settings import Settings

MOST_COMMAND_BYTES = 4096

Published = TypeVar("Published", bound=Output)


@dataclass(frozen=True)
class Context:
    settings: Settings
    network: Network
    criteria: Criteria
    bus: Bus
    metrics: Metrics
    dynamic: DynamicCriteria | None = None


class Service:
    """Override `start` to subscribe, and `tick` for what must happen without a message."""

    name: ClassVar[str]

    def __init__(self, context: Context) -> None:
        self.settings, self.network, self.criteria = (
            context.settings,
            context.network,
            context.criteria,
        )
        self.dynamic = context.dynamic
        self.bus, self.storage = context.bus, Storage(context.bus)
        self.metrics = ServiceMetrics(context.metrics, self.name)
        self.inputs_received: dict[str, float] = {}
        self.error: str | None = None  # goes out with the heartbeat, and raises an alarm

    async def start(self) -> None:
        """When this returns, inputs will be processed."""

    async def tick(self) -> None:
        """Called with each heartbeat."""

    async def stop(self) -> None:
        """Called while the bus is still there, even if `start` failed."""

    async def run(self) -> None:
        while True:
            with suppress(*TROUBLE):  # the bus is away; the next beat tries again
                received = self.inputs_received
                await self.publish(
                    Heartbeat(service=self.name, error=self.error, inputs_received=received)
                )
                await self.tick()
            await asyncio.sleep(self.settings.heartbeat_s)

    def stamped(self, message: Published, cause: Output | None) -> Published:
        """With the time, the model, and the newest input behind `cause`."""
        origin = {"source_time": cause.source_time, "received": cause.received} if cause else {}
        return msgspec.structs.replace(message, time=time.time(), model=self.network.id, **origin)

    async def publish(self, message: Output, cause: Output | None = None) -> None:
        await self.bus.publish(self.stamped(message, cause))

    async def follow(
        self, kind: type[Published], handle: Callable[[Published], Awaitable[None]]
    ) -> None:
        """Handle the messages of a type that were made with this model."""

        async def receive(message: Published) -> None:
            if message.model == self.network.id:
                await handle(message)

        await self.bus.subscribe(kind, receive)

    def is_fresh(self, message: Output) -> bool:
        return time.time() - (message.received or 0) <= self.settings.stale_s

    async def reject(self, raw: Msg, error: InputError, source_time: float | None = None) -> None:
        self.metrics.count_message("rejected")
        rejected = Rejected(subject=raw.subject, reason=str(error))
        await self.publish(rejected, Output(source_time=source_time, received=time.time()))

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
                if not refuses:
                    return
                await self.reject(raw, error)
                reply = Reply(ok=False, reason=str(error))
            else:
                if command.action not in actions:
                    return
                reply = await handle(command)
            if raw.reply:
                await raw.respond(encode(reply))

        await self.bus.subscribe_raw("command", receive)

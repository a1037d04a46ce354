"""A connection to NATS that speaks one grid's topics."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import msgspec
import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from opsbus.bus.codec import Message, encode
from opsbus.bus.inputs import Command, Reply, Telemetry
from opsbus.bus.topics import EVENTS, TOPIC_OF, check_grid_name, subject
from opsbus.errors import InputError

CONNECT_S = 5.0
TROUBLE = (nats.errors.Error, TimeoutError)  # what a server that is away or slow raises

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

log = logging.getLogger("opsbus")


def cancellable(
    call: Callable[Arguments, Awaitable[Answer]],
) -> Callable[Arguments, Coroutine[Any, Any, Answer]]:
    """nats-py swallows a cancellation that comes while it flushes, so a task would never stop."""

    @wraps(call)
    async def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        task = asyncio.current_task()
        requests = task.cancelling() if task else 0
        try:
            return await call(*args, **kwargs)
        finally:
            if task and task.cancelling() > requests:
                raise asyncio.CancelledError

    return guarded


@dataclass(frozen=True)
class Bus:
    client: Client
    grid: str

    @cancellable
    async def publish(self, message: msgspec.Struct) -> None:
        """An alarm or a set-point is stored by the time this returns."""
        topic = TOPIC_OF[type(message)]
        if topic in EVENTS:
            await self.client.jetstream().publish(subject(self.grid, topic), encode(message))
        else:
            await self.client.publish(subject(self.grid, topic), encode(message))

    @cancellable
    async def publish_telemetry(self, frame: Telemetry) -> None:
        """In several parts, if it is more than the server takes at once."""
        data, count = encode(frame), len(frame.points)
        if len(data) <= self.client.max_payload or count < 2:
            return await self.client.publish(subject(self.grid, "telemetry"), data)
        for half in (slice(count // 2), slice(count // 2, None)):
            valid = frame.valid and frame.valid[half]
            await self.publish_telemetry(
                msgspec.structs.replace(
                    frame, points=frame.points[half], values=frame.values[half], valid=valid
                )
            )
        return None

    @cancellable
    async def subscribe_raw(self, topic: str, handle: Callable[[Msg], Awaitable[None]]) -> None:
        await self.client.subscribe(subject(self.grid, topic), cb=handle)
        await self.client.flush()

    async def subscribe(
        self, kind: type[Message], handle: Callable[[Message], Awaitable[None]]
    ) -> None:
        """To the msgpack messages of one type."""
        decoder = msgspec.msgpack.Decoder(kind)

        async def receive(raw: Msg) -> None:
            await handle(decoder.decode(raw.data))

        await self.subscribe_raw(TOPIC_OF[kind], receive)

    @cancellable
    async def request(self, topic: str, data: bytes) -> Reply:
        """Send an input, and learn whether it was taken."""
        answer = await self.client.request(subject(self.grid, topic), data, timeout=10)
        return msgspec.msgpack.decode(answer.data, type=Reply)

    async def command(self, command: Command) -> Reply:
        return await self.request("command", encode(command))


@asynccontextmanager
async def connect(url: str, grid: str) -> AsyncIterator[Bus]:
    """Once connected, it reconnects for as long as it takes."""
    check_grid_name(grid)
    client = Client()
    problems: list[Exception] = []

    async def on_error(error: Exception) -> None:
        problems[:] = [error]
        if client.is_connected:  # slow consumers and failed callbacks show only here
            log.warning("on the bus: %r", error)

    async def on_disconnect() -> None:
        if not client.is_closed:
            log.warning("lost the connection to NATS; trying again")

    try:
        async with asyncio.timeout(CONNECT_S):
            await client.connect(
                url,
                name="opsbus",
                error_cb=on_error,
                disconnected_cb=on_disconnect,
                max_reconnect_attempts=-1,
                reconnect_time_wait=1,
                ping_interval=5,
            )
    except (*TROUBLE, OSError, ValueError) as error:
        cause = str(problems[0] if problems else error) or "no answer"
        raise InputError(f"cannot reach NATS at {without_secrets(url)} (--nats): {cause}") from None
    try:
        yield Bus(client, grid)
    finally:
        with suppress(*TROUBLE, OSError):
            await client.close()


def without_secrets(url: str) -> str:
    scheme, _, rest = url.rpartition("://")
    return f"{scheme or 'nats'}://{rest.rpartition('@')[2]}"

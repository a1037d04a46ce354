"""A connection to NATS that speaks one grid's topics."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

import msgspec
import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from opsbus.bus.codec import Message, encode
from opsbus.bus.inputs import Command, Reply
from opsbus.bus.topics import EVENTS, TOPIC_OF, check_grid_name, subject
from opsbus.errors import InputError

CONNECT_S = 5.0
TROUBLE = (nats.errors.Error, TimeoutError)  # what a server that is away or slow raises

log = logging.getLogger("opsbus")


@dataclass(frozen=True)
class Bus:
    client: Client
    grid: str

    async def publish(self, message: msgspec.Struct) -> None:
        """An alarm or a set-point is stored by the time this returns."""
        topic = TOPIC_OF[type(message)]
        if topic in EVENTS:
            await self.client.jetstream().publish(subject(self.grid, topic), encode(message))
        else:
            await self.client.publish(subject(self.grid, topic), encode(message))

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

    async def command(self, command: Command) -> Reply:
        answer = await self.client.request(
            subject(self.grid, "command"), encode(command), timeout=10
        )
        return msgspec.msgpack.decode(answer.data, type=Reply)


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

"""A connection to NATS that speaks one grid's topics."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import msgspec
import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription

from opsbus.bus.access import Access, without_secrets
from opsbus.bus.cancelling import stoppable
from opsbus.bus.codec import Message, encode
from opsbus.bus.fanout import Fanout, Reader
from opsbus.bus.inputs import Command, Reply, Telemetry
from opsbus.bus.topics import TOPIC_OF, check_grid_name, subject
from opsbus.errors import InputError

CONNECT_S = 5.0
TROUBLE = (nats.errors.Error, TimeoutError)  # what a server that is away or slow raises

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

log = logging.getLogger("opsbus")
# nats-py's way of starting TLS makes asyncio say this whenever a server goes.
logging.getLogger("asyncio").addFilter(lambda record: "eof_received()" not in str(record.msg))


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


class ImpatientClient(Client):
    """nats-py says goodbye before it reconnects, and over TLS waits 30 s for a frozen server's."""

    async def _attempt_reconnect(self) -> None:
        if writer := getattr(self._transport, "_io_writer", None):
            writer.transport.abort()
        await super()._attempt_reconnect()


@dataclass(frozen=True)
class Bus:
    """Several may share a client. Each can end its own subscriptions."""

    client: Client
    grid: str
    count: Callable[[str], None] = lambda outcome: None  # of the messages that no one gets
    _fanouts: dict[str, Fanout] = field(default_factory=dict)
    _readers: list[tuple[Fanout, Reader]] = field(default_factory=list, init=False)
    _subscriptions: list[Subscription] = field(default_factory=list, init=False)

    async def publish(self, message: msgspec.Struct) -> None:
        await self.publish_raw(TOPIC_OF[type(message)], encode(message))

    @cancellable
    async def publish_raw(self, topic: str, data: bytes) -> None:
        self.check_connected()
        await self.client.publish(subject(self.grid, topic), data)

    def check_connected(self) -> None:
        """The client would keep a message until the server is back, when it would pass for new."""
        if not self.client.is_connected:
            raise nats.errors.ConnectionReconnectingError

    async def publish_telemetry(self, frame: Telemetry) -> None:
        """In several parts, if it is more than the server takes at once."""
        data, count = encode(frame), len(frame.points)
        if len(data) <= self.client.max_payload or count < 2:
            return await self.publish_raw("telemetry", data)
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
        self._subscriptions.append(
            await self.client.subscribe(subject(self.grid, topic), cb=handle)
        )
        await self.catch_up()

    @cancellable
    async def subscribe(
        self, kind: type[Message], handle: Callable[[Message], Awaitable[None]]
    ) -> None:
        """To the msgpack messages of one type. Other readers get the same objects."""
        is_new = (topic := TOPIC_OF[kind]) not in self._fanouts
        fanout, reader = self._fanouts.setdefault(topic, Fanout(kind)), Reader(handle, self.count)
        fanout.readers.append(reader)
        self._readers.append((fanout, reader))
        if is_new:
            await self.client.subscribe(subject(self.grid, topic), cb=fanout.receive)
        await self.catch_up()

    @cancellable
    async def catch_up(self) -> None:
        """Wait until the server has had what we sent, and we have read what it had for us."""
        with suppress(*TROUBLE):  # the client subscribes again when it reconnects
            await self.client.flush(2)

    async def unsubscribe(self) -> None:
        while self._readers:
            fanout, reader = self._readers.pop()
            fanout.readers.remove(reader)
            reader.task.cancel()
        while self._subscriptions:
            with suppress(*TROUBLE):
                await self._subscriptions.pop().unsubscribe()

    @cancellable
    async def request(self, topic: str, data: bytes) -> Reply:
        """Send an input, and learn whether it was taken."""
        self.check_connected()
        answer = await self.client.request(subject(self.grid, topic), data, timeout=10)
        return msgspec.msgpack.decode(answer.data, type=Reply)

    async def command(self, command: Command) -> Reply:
        return await self.request("command", encode(command))

    @cancellable
    async def answer(self, request: Msg, reply: Reply) -> None:
        """Never on one of our subjects, where the sender might have no right to publish."""
        if request.reply and not request.reply.startswith(("opsbus", "$")):
            with suppress(*TROUBLE):
                await self.client.publish(request.reply, encode(reply))


@asynccontextmanager
async def connect(
    access: Access | str, grid: str, on_overflow: Callable[[], None] = lambda: None
) -> AsyncIterator[Bus]:
    """Once connected, it reconnects for as long as it takes."""
    check_grid_name(grid)
    access, client = Access(access) if isinstance(access, str) else access, ImpatientClient()
    problems: list[Exception] = []
    options = access.options()

    async def on_error(error: Exception) -> None:
        if isinstance(error, nats.errors.SlowConsumerError):
            on_overflow()
        # Failed callbacks and refused permissions show only here. Each host tries to make the
        # streams, though it is enough that one may.
        is_usual = "$js.api.stream.create" in str(error).lower()
        if client.is_connected and not is_usual and type(error) not in map(type, problems):
            log.warning("on the bus: %s: %s", type(error).__name__, error)
        problems[:] = [error]

    async def on_disconnect() -> None:
        if not client.is_closed:
            log.warning("lost the connection to NATS; trying again")

    async def reach() -> None:
        await client.connect(
            **options,
            name="opsbus",
            error_cb=on_error,
            disconnected_cb=on_disconnect,
            connect_timeout=1,
            max_reconnect_attempts=-1,
            reconnect_time_wait=0.3,  # type: ignore[arg-type]
            ping_interval=1,
        )

    try:
        async with asyncio.timeout(CONNECT_S):
            await stoppable(reach)
    except (*TROUBLE, OSError, ValueError) as error:
        cause = str(problems[0] if problems else error) or "no answer"
        where = without_secrets(access.url)
        raise InputError(f"cannot reach NATS at {where} (--nats): {cause}") from None
    try:
        yield (bus := Bus(client, grid))
    finally:
        await bus.unsubscribe()
        with suppress(*TROUBLE, OSError):
            await asyncio.wait_for(client.close(), CONNECT_S)

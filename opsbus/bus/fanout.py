"""One subscription to a topic for all its readers in a process, so that it is decoded once."""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

from nats.aio.msg import Msg

from opsbus.bus.codec import decode_output

ID_HEADER, FENCE_HEADER = "Nats-Msg-Id", "Opsbus-Fence"
FENCE_LASTS_S = 60.0  # after that, a lower one may be of storage that began afresh
MOST_WAITING_BYTES = 32 * 2**20  # for a reader that is held up; then the oldest go


class Reader:
    """It has a queue of its own, so it holds up no other."""

    def __init__(
        self, handle: Callable[[Any], Awaitable[None]], count: Callable[[str], None]
    ) -> None:
        self.count, self._queue, self._bytes = count, asyncio.Queue[tuple[Any, int]](), 0
        self.task = asyncio.create_task(self._read(handle))

    def give(self, message: object, size: int) -> None:
        while self._bytes > MOST_WAITING_BYTES:
            self._bytes -= self._queue.get_nowait()[1]
            self.count("overflowed")
        self._bytes += size
        self._queue.put_nowait((message, size))

    async def _read(self, handle: Callable[[Any], Awaitable[None]]) -> None:
        while not self.task.cancelling():
            message, size = await self._queue.get()
            self._bytes -= size
            try:
                await handle(message)
            except Exception as error:  # one message's fault must not end the reading
                self.count("failed")
                logging.getLogger("opsbus").warning(
                    "on the bus: %s: %s", type(error).__name__, error
                )


class Fanout:
    """It leaves out repeats, and the messages of a deposed replica."""

    def __init__(self, kind: type[Any]) -> None:
        self.kind, self.readers = kind, list[Reader]()
        self._ids, self._fence, self._fenced_at = deque[str](maxlen=200), 0, 0.0

    async def receive(self, raw: Msg) -> None:
        if not self.readers:
            return
        if (message := decode_output(raw.data, self.kind)) is None:
            for reader in self.readers:
                reader.count("garbled")
        elif self._is_news(raw.headers or {}):
            for reader in self.readers:
                reader.give(message, len(raw.data))

    def _is_news(self, headers: dict[str, str]) -> bool:
        fence, now = headers.get(FENCE_HEADER, "")[:18], asyncio.get_running_loop().time()
        if not fence.isdecimal():
            return True
        is_deposed = int(fence) < self._fence and now - self._fenced_at < FENCE_LASTS_S
        if is_deposed or headers.get(ID_HEADER) in self._ids:
            return False
        self._fence, self._fenced_at = int(fence), now
        self._ids.append(headers.get(ID_HEADER, ""))
        return True

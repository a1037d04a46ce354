"""Records the inputs on a bus, and plays them back."""

import asyncio
import math
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from typing import BinaryIO, Literal

import msgspec
from nats.aio.msg import Msg

from opsbus.bus.codec import decode_input, encode
from opsbus.bus.connection import TROUBLE, Bus
from opsbus.bus.inputs import ESTIMATOR, Input, Rating
from opsbus.bus.outputs import ContingencyResult, EstimateResult, PowerFlowResult, Result
from opsbus.bus.topics import RECORDED, TOPIC_OF, subject
from opsbus.errors import InputError, ServiceError
from opsbus.formats.recording import LARGEST_RECORD, Entry, append

Wait = Literal["contingency", "powerflow", "nothing"]
PATIENCE_S = 300.0


def _decoded(topic: str, data: bytes) -> Input | None:
    with suppress(InputError, KeyError):
        return decode_input(data, RECORDED[topic], LARGEST_RECORD)
    return None


class Recorder:
    """Our estimator's states are left out: a replay makes them again."""

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.count = file, 0
        self.failure: asyncio.Future[None] = asyncio.Future()

    async def take(self, raw: Msg) -> None:
        topic = raw.subject.rpartition(".")[2]
        state = _decoded(topic, raw.data) if topic == "state" else None
        if topic not in RECORDED or (state and state.source.startswith(ESTIMATOR)):
            return
        try:
            append(self.file, Entry(time.time(), topic, raw.data))
            self.count += 1
        except OSError as error:
            if not self.failure.done():
                self.failure.set_exception(
                    ServiceError(f"cannot write the recording: {error.strerror}")
                )


class Player:
    """By waiting for each input's result, it gives the same results at any speed."""

    def __init__(self, bus: Bus, speed: float, wait: Wait) -> None:
        self.bus, self.speed, self.wait = bus, speed, wait
        self.sent, self.refusals = 0, list[str]()
        self._run = f"replay {uuid.uuid4().hex[:6]} "  # a source of its own, or its times are old
        self._awaited: float | None = None
        self._answered = asyncio.Event()

    async def play(self, entries: Iterable[Entry]) -> None:
        for kind in (EstimateResult, PowerFlowResult, ContingencyResult):
            await self.bus.subscribe(kind, self._take)
        started, first = time.monotonic(), None
        for entry in entries:
            first = entry.received if first is None else first
            await asyncio.sleep(
                (entry.received - first) / self.speed - (time.monotonic() - started)
            )
            await self._send(entry)
            self.sent += 1
        await self.bus.client.flush()

    async def _take(self, result: Result) -> None:
        is_last = TOPIC_OF[type(result)] == self.wait or not result.converged
        if is_last and result.source_time == self._awaited:
            self._answered.set()

    async def _send(self, entry: Entry) -> None:
        message, data = _decoded(entry.topic, entry.data), entry.data
        if isinstance(message, Rating) and message.expires is not None:
            left_s = (message.expires - entry.received) / (
                self.speed if self.speed < math.inf else 1
            )
            message = msgspec.structs.replace(message, expires=time.time() + left_s)
        if message:
            data = encode(
                msgspec.structs.replace(message, source=(self._run + message.source)[:180])
            )
        if entry.topic not in RECORDED:
            raise InputError(
                f"the recording holds {entry.topic[:40]!r}, which is not a measurement"
            )
        if self.wait == "nothing":
            return await self.bus.client.publish(subject(self.bus.grid, entry.topic), data)
        self._awaited = message.time if message else None
        self._answered.clear()
        try:
            if not (reply := await self.bus.request(entry.topic, data)).ok:
                return self.refusals.append(reply.reason)
            if not isinstance(message, Rating):  # which has no result under its own time
                await asyncio.wait_for(self._answered.wait(), PATIENCE_S)
        except TROUBLE:
            raise ServiceError(
                f"no service answers {entry.topic}; is `opsbus up` running? See --wait"
            ) from None
        return None

"""What every input goes through: a bounded queue, decoding, checks of model and time, an answer."""

import asyncio
import time
from collections.abc import Callable, Mapping
from typing import Any

from nats.aio.msg import Msg

from opsbus.bus.codec import decode_input
from opsbus.bus.inputs import Input, Rating, Reply
from opsbus.bus.outputs import Output
from opsbus.bus.topics import INPUTS, OUTPUTS
from opsbus.errors import InputError
from opsbus.runtime.order import TimeOrder
from opsbus.runtime.service import Service

# Past any of these, input is refused before it is decoded.
MOST_WAITING, MOST_WAITING_BYTES, LONGEST_WAIT_S = 50_000, 64 * 2**20, 5.0
PULSE_S, STALL_S = 0.1, 1.0


class Intake:
    """`use` raises InputError to refuse a message. `then` is told of each that was used.

    A rating says nothing of the grid's state, so it does not count as the newest input.
    """

    def __init__(
        self,
        service: Service,
        kinds: Mapping[str, type[Input]],
        use: Callable[[Any, float], None],
        then: Callable[[Output], None],
    ) -> None:
        self.service, self.kinds, self.use, self.then = service, kinds, use, then
        self.order, network = TimeOrder(service.settings.stale_s), service.network
        self.newest = Output()  # the times of the last input that was used
        # Room for every point, or a full state, in JSON.
        elements = len(network.buses) + len(network.generators) + len(network.branches)
        self.most_bytes = 256 * 1024 + 300 * elements
        self._queue, self._bytes = asyncio.Queue[tuple[Msg, float, float]](MOST_WAITING), 0
        self._pulse, self._stall = time.time(), (0.0, 0.0)
        service.metrics.report_backlog(self._queue.qsize)

    async def listen(self) -> None:
        """One subscription keeps a feed's order across topics, which separate ones would not."""
        topic = "*" if len(self.kinds) > 1 else next(iter(self.kinds))
        self._pulse = time.time()  # starting was no stall
        await self.service.bus.subscribe_raw(topic, self._arrive)

    async def _arrive(self, raw: Msg) -> None:
        topic = raw.subject.rpartition(".")[2]
        if topic not in self.kinds:
            if topic not in INPUTS and topic not in OUTPUTS:
                await self.service.reject(
                    raw, InputError(f"there is no such topic; the inputs are {', '.join(INPUTS)}")
                )
        elif self._queue.full() or self._bytes + len(raw.data) > MOST_WAITING_BYTES:
            await self.service.reject(raw, _too_fast())
        else:
            self._bytes += len(raw.data)
            self._queue.put_nowait((raw, self._receipt(), time.monotonic()))

    def _receipt(self) -> float:
        """What is read just after this process has been held up may have waited all that time."""
        now = time.time()
        if now - self._pulse > STALL_S:
            self._stall = self._pulse, now + 3 * PULSE_S
        self._pulse = now
        return self._stall[0] if now < self._stall[1] else now

    async def keep_time(self) -> None:
        while True:
            self._receipt()
            await asyncio.sleep(PULSE_S)

    async def drain(self) -> None:
        while True:
            raw, received, queued_at = await self._queue.get()
            self._bytes -= len(raw.data)
            if time.monotonic() - queued_at > LONGEST_WAIT_S:
                await self.service.reject(raw, _too_fast())
            else:
                await self._take(raw, received)
                await asyncio.sleep(0)  # a long queue must not keep results from going out

    async def _take(self, raw: Msg, received: float) -> None:
        service, topic, message = self.service, raw.subject.rpartition(".")[2], None
        try:
            message = decode_input(raw.data, self.kinds[topic], self.most_bytes)
            if message.model not in (None, *service.network.known_ids):
                model = service.network.id
                raise InputError(f"it is for the model {message.model!r}, and {model!r} is running")
            self.order.check((topic, message.source), message.time, received)
            self.use(message, received)
        except InputError as error:
            return await service.reject(raw, error, message.time if message else None)
        self.order.accept((topic, message.source), message.time, received)
        service.inputs_received[topic] = received
        service.metrics.count_message("accepted")
        if not isinstance(message, Rating):
            self.newest = Output(source_time=message.time, received=received)
            self.then(self.newest)
        return await service.bus.answer(raw, Reply(ok=True))


def _too_fast() -> InputError:
    return InputError("inputs are arriving faster than they can be merged")

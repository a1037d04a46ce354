"""What every input goes through: decoding, the checks of model and time, and the answer."""

import time
from collections.abc import Callable
from typing import TypeVar

from nats.aio.msg import Msg

from opsbus.bus.codec import decode_input, encode
from opsbus.bus.inputs import Input, Reply
from opsbus.bus.outputs import Output
from opsbus.errors import InputError
from opsbus.runtime.order import TimeOrder
from opsbus.runtime.service import Service

Taken = TypeVar("Taken", bound=Input)


class Intake:
    def __init__(self, service: Service) -> None:
        self.service, self.order, network = (
            service,
            TimeOrder(service.settings.stale_s),
            service.network,
        )
        self.newest = Output()  # the times of the last input that was used
        # Room for every point, or a full state, in JSON.
        elements = len(network.buses) + len(network.generators) + len(network.branches)
        self.most_bytes = 256 * 1024 + 300 * elements

    async def take(
        self, raw: Msg, kind: type[Taken], use: Callable[[Taken, float], None]
    ) -> Output | None:
        """`use` raises InputError to refuse it. One that is sent as a request gets an answer."""
        service, topic, now, message = (
            self.service,
            raw.subject.rpartition(".")[2],
            time.time(),
            None,
        )
        try:
            message = decode_input(raw.data, kind, self.most_bytes)
            if message.model not in (None, model := service.network.id):
                raise InputError(f"it is for the model {message.model!r}, and {model!r} is running")
            self.order.check((topic, message.source), message.time, now)
            use(message, now)
        except InputError as error:
            await service.reject(raw, error, message.time if message else None)
            reply = Reply(ok=False, reason=str(error))
        else:
            self.order.accept((topic, message.source), message.time, now)
            self.newest, reply = Output(source_time=message.time, received=now), Reply(ok=True)
            service.inputs_received[topic] = now
            service.metrics.count_message("accepted")
        if raw.reply:
            await raw.respond(encode(reply))
        return self.newest if reply.ok else None

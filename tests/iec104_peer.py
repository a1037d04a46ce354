"""An independent IEC 104 master or outstation, on hat-drivers, in an environment of its own.

`iec104_peer.py master|outstation PORT` prints what it receives and sends what it reads, both as
lines of JSON. The outstation answers an interrogation with the last values it was told to `hold`.
"""

import asyncio
import datetime
import json
import sys

from hat.drivers import iec104, net

REFUSED_VALUE = 666  # the outstation confirms any other set-point
Request, Answer = iec104.CommandReqCause, iec104.CommandResCause
KINDS = {
    "single": (iec104.SingleData, iec104.SingleValue, iec104.IndicationQuality),
    "double": (iec104.DoubleData, iec104.DoubleValue, iec104.IndicationQuality),
    "step": (
        iec104.StepPositionData,
        lambda value: iec104.StepPositionValue(*value),
        iec104.MeasurementQuality,
    ),
    "normalised": (iec104.NormalizedData, iec104.NormalizedValue, iec104.MeasurementQuality),
    "scaled": (iec104.ScaledData, iec104.ScaledValue, iec104.MeasurementQuality),
    "float": (iec104.FloatingData, iec104.FloatingValue, iec104.MeasurementQuality),
}


def show(event, **fields):
    print(json.dumps({"event": event, **fields}), flush=True)


def data_message(cause, address, kind, value, flag=None, timed=False, station=1, test=False):
    data, typed, quality = KINDS[kind]
    flags = quality(*(name == flag for name in quality._fields))
    time = iec104.time_from_datetime(datetime.datetime.now(datetime.UTC)) if timed else None
    return iec104.DataMsg(test, 0, station, address, data(typed(value), flags), time, cause)


class Peer:
    connection, held = None, ()

    async def listen_to(self, connection):
        self.connection = connection
        try:
            while True:
                for message in await connection.receive():
                    await self.take(message)
        except ConnectionError:
            show("closed")

    async def take(self, message):
        cause = getattr(message.cause, "name", message.cause)
        if isinstance(message, iec104.DataMsg):
            value, quality = message.data
            fields = {"kind": type(value).__name__, "value": value.value, "cause": cause}
            show("data", address=message.io_address, invalid=quality.invalid, **fields)
        elif isinstance(message, iec104.InterrogationMsg):
            show("interrogation", cause=cause)
            if message.cause == Request.ACTIVATION:
                await self.answer_interrogation(message)
        elif isinstance(message, iec104.CommandMsg):
            value, refused = message.command.value.value, message.is_negative_confirm
            show("command", address=message.io_address, value=value, cause=cause, refused=refused)
            if message.cause == Request.ACTIVATION:
                answer = message._replace(
                    cause=Answer.ACTIVATION_CONFIRMATION, is_negative_confirm=value == REFUSED_VALUE
                )
                await self.connection.send([answer])
                if value != REFUSED_VALUE:
                    await self.connection.send(
                        [message._replace(cause=Answer.ACTIVATION_TERMINATION)]
                    )

    async def answer_interrogation(self, request):
        if request.asdu_address != 1:
            refusal = request._replace(cause=Answer.UNKNOWN_ASDU_ADDRESS, is_negative_confirm=True)
            return await self.connection.send([refusal])
        cause = iec104.DataResCause.INTERROGATED_STATION
        await self.connection.send([request._replace(cause=Answer.ACTIVATION_CONFIRMATION)])
        await self.connection.send([data_message(cause, **point) for point in self.held])
        await self.connection.send([request._replace(cause=Answer.ACTIVATION_TERMINATION)])

    async def do(self, action, points=(), address=0, value=0):
        if action == "hold":
            self.held = points
        elif action == "report":
            cause = iec104.DataResCause.SPONTANEOUS
            await self.connection.send([data_message(cause, **point) for point in points])
        elif action == "interrogate":
            request = iec104.InterrogationMsg(False, 0, 1, 20, False, Request.ACTIVATION)
            await self.connection.send([request])
        elif action == "command":
            command = iec104.FloatingCommand(iec104.FloatingValue(value), select=False)
            request = iec104.CommandMsg(
                False, 0, 1, address, command, False, None, Request.ACTIVATION
            )
            await self.connection.send([request])
        show("done")


async def main(role, port):
    peer, address = Peer(), net.TcpAddress("127.0.0.1", int(port))
    if role == "master":
        peer.connection = await iec104.connect(address)
        peer.listening = asyncio.create_task(peer.listen_to(peer.connection))
    else:
        peer.server = await iec104.listen(peer.listen_to, address)
    show("ready")
    while line := await asyncio.to_thread(sys.stdin.readline):
        await peer.do(**json.loads(line))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))

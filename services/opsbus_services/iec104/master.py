"""The connection to one outstation. c104 keeps the link, and calls back on a thread of its own."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import c104

from opsbus_services.iec104.asdu import CONFIRMATION, SETPOINT, Asdu

ANSWER_S = 10  # for a command's confirmation
CONFIRMED = "confirmed"


class Master:
    def __init__(self, host: str, port: int, common_address: int) -> None:
        self.name, self.common_address = f"{host}:{port}", common_address
        self.is_connected = False
        # What the station sends, and in order with it True or False as the link comes or goes.
        self.events = asyncio.Queue[Asdu | bool]()
        self._answers: dict[int, asyncio.Future[str]] = {}
        self._client = c104.Client(command_timeout_ms=ANSWER_S * 1000)
        # With its own interrogation at the start, c104 often leaves the link muted.
        connection = self._client.add_connection(host, port, c104.Init.NONE)
        assert connection
        station = connection.add_station(common_address)
        assert station
        self._connection, self._station = connection, station

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """It reconnects for as long as it takes."""
        loop = asyncio.get_running_loop()

        # c104 checks the names and annotations of these parameters.
        def on_state(connection: c104.Connection, state: c104.ConnectionState) -> None:
            loop.call_soon_threadsafe(self._change, state == c104.ConnectionState.OPEN)

        def on_frame(connection: c104.Connection, data: bytes) -> None:
            loop.call_soon_threadsafe(self._receive, data)

        def keep_no_point(
            client: c104.Client, station: c104.Station, io_address: int, point_type: c104.Type
        ) -> None:
            """Or c104 would keep a copy of every value, and search them one by one."""

        self._connection.on_state_change(on_state)
        self._connection.on_receive_raw(on_frame)
        self._client.on_new_point(keep_no_point)
        self._client.start()
        unmuting = asyncio.create_task(self._unmute())
        try:
            yield
        finally:
            unmuting.cancel()
            await asyncio.to_thread(self._client.stop)

    async def interrogate(self) -> None:
        await asyncio.to_thread(
            self._connection.interrogation, self.common_address, wait_for_response=False
        )

    async def command(self, address: int, value: float) -> str:
        """Sends a float set-point once, and returns CONFIRMED or what went wrong."""
        if not self.is_connected:
            return "not sent, as the link is down"
        point = self._station.get_point(address) or self._station.add_point(
            address, c104.Type.C_SE_NC_1
        )
        assert point
        point.value = value
        answer = self._answers[address] = asyncio.Future[str]()
        try:
            # c104's own verdict does not tell a refusal from silence.
            async with asyncio.timeout(ANSWER_S + 1):
                await asyncio.to_thread(point.transmit, c104.Cot.ACTIVATION)
                return await answer
        except TimeoutError:
            return "not answered, so it may have been carried out"
        finally:
            del self._answers[address]

    async def _unmute(self) -> None:
        """Asks again for data transfer, if the link is up and the first request was lost."""
        was_muted = False
        while True:
            await asyncio.sleep(1)
            is_muted = self._connection.state == c104.ConnectionState.OPEN_MUTED
            if was_muted and is_muted:
                await asyncio.to_thread(self._connection.unmute)
            was_muted = is_muted

    def _change(self, is_connected: bool) -> None:
        if is_connected != self.is_connected:
            self.is_connected = is_connected
            self.events.put_nowait(is_connected)

    def _receive(self, frame: bytes) -> None:
        asdu = Asdu.of(frame)
        if not asdu or asdu.common_address != self.common_address:
            return
        if asdu.type != SETPOINT:
            self.events.put_nowait(asdu)
        elif asdu.refusal or asdu.cause == CONFIRMATION:
            answer = self._answers.get(asdu.address())
            if answer and not answer.done():
                answer.set_result(asdu.refusal or CONFIRMED)

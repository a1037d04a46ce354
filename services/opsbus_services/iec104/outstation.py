"""Serves a simulator's scans as an outstation, and takes set-point commands for its plant."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Protocol

import c104
import numpy as np

from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Floats, Ints
from opsbus.errors import InputError
from opsbus.grid.findings import UnitSetpoint
from opsbus.grid.points import SWITCHES, PointTable
from opsbus_services.iec104.addresses import Control, controls, monitored_rows
from opsbus_services.iec104.orders import Orders

HOST, COMMON_ADDRESS = "127.0.0.1", 1
LARGEST_FLOAT = float(np.finfo(np.float32).max)
# c104 queues 100 messages for a master, of 30 floats each, and silently drops any more.
QUEUED_MESSAGES, POINTS_PER_MESSAGE = 100, 30
BURST_POINTS, BURST_S = 600, 0.03


class Scan(Protocol):
    """Every meter that works. Any other is served as invalid."""

    @property
    def rows(self) -> Ints: ...

    @property
    def values(self) -> Floats: ...


class Outstation:
    """`deadband` is in sigmas. After `silence_s` without a scan, every point turns invalid."""

    def __init__(self, table: PointTable, port: int, deadband: float, silence_s: float) -> None:
        self.table, self.port, self.silence_s = table, port, silence_s
        self._deadband = deadband * table.sigma / abs(table.scale)
        self._is_switch = table.points.of_kinds(*SWITCHES)[table.slots]
        self._reported = np.full(len(table.tags), np.nan)  # NaN where it is invalid
        self._orders = Orders(table.points.network)
        self._silence: asyncio.Task[None] | None = None
        self._server = c104.Server(HOST, port)
        station = self._server.add_station(COMMON_ADDRESS)
        assert station
        self._station = station
        self._points: dict[int, c104.Point] = {}
        for address, row in monitored_rows(table).items():
            kind = c104.Type.M_DP_NA_1 if self._is_switch[row] else c104.Type.M_ME_NC_1
            self._points[row] = self._add(address, kind)
            self._points[row].info = self._information(row, np.nan)
        if (messages := len(self._points) // POINTS_PER_MESSAGE) >= QUEUED_MESSAGES:
            # c104 answers an interrogation all at once, so the window must hold it.
            self._server.protocol_parameters.send_window_size = min(2 * messages, 2**15 - 1)

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        for control in controls(self.table).values():
            self._obey(control)
        try:
            socket.create_server((HOST, self.port)).close()  # c104 does not say why it fails
            self._server.start()
        except (OSError, RuntimeError) as error:
            raise InputError(f"cannot listen on port {self.port} (--iec104): {error}") from None
        try:
            yield
        finally:
            if self._silence:
                self._silence.cancel()
            await asyncio.to_thread(self._server.stop)

    async def send(self, frame: Scan, truth: PowerFlow) -> None:
        self._orders.observe(truth.point)
        values = np.full(len(self._reported), np.nan)
        values[frame.rows] = frame.values
        if self._silence:
            self._silence.cancel()
        values[abs(values) > LARGEST_FLOAT] = np.nan
        await self._show(values.astype(np.float32).astype(float))  # a finer change would not show
        self._silence = asyncio.create_task(self._fall_silent())

    def take_orders(self) -> list[UnitSetpoint]:
        return self._orders.take()

    async def _fall_silent(self) -> None:
        await asyncio.sleep(self.silence_s)
        await self._show(np.full(len(self._reported), np.nan))

    async def _show(self, values: Floats) -> None:
        for row, point in self._points.items():
            point.info = self._information(row, values[row])
        changed = abs(values - self._reported) > self._deadband
        changed |= np.isnan(values) != np.isnan(self._reported)
        changed &= self.table.address > 0
        # Switches go first, so that no flow is judged by the topology from before it.
        for kind in (self._is_switch, ~self._is_switch):
            rows = np.flatnonzero(changed & kind)
            for start in range(0, len(rows), BURST_POINTS):
                burst = rows[start : start + BURST_POINTS]
                self._reported[burst] = values[burst]
                if self._server.has_active_connections:
                    points = [self._points[row] for row in burst.tolist()]
                    self._server.transmit_batch(c104.Batch(c104.Cot.SPONTANEOUS, points))
                    await asyncio.sleep(BURST_S * len(burst) / BURST_POINTS)

    def _information(self, row: int, value: float) -> c104.Information:
        if np.isnan(value):
            if self._is_switch[row]:
                return c104.DoubleInfo(c104.Double.INDETERMINATE, c104.Quality.Invalid)
            return c104.ShortInfo(0.0, c104.Quality.Invalid)
        if self._is_switch[row]:
            return c104.DoubleInfo(c104.Double.ON if value else c104.Double.OFF)
        return c104.ShortInfo(float(value))

    def _add(self, address: int, kind: c104.Type) -> c104.Point:
        point = self._station.add_point(address, kind)
        assert point, "a point table has no address twice"
        return point

    def _obey(self, control: Control) -> None:
        loop = asyncio.get_running_loop()

        # c104 checks the names and annotations of these parameters, and calls on its own thread.
        def on_command(
            point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage
        ) -> c104.ResponseState:
            command = message.info
            assert isinstance(command, c104.ShortCmd)
            value = command.target * control.scale
            is_to_execute = message.cot == c104.Cot.ACTIVATION and not message.is_select_command
            if message.is_test or not (is_to_execute and Orders.allows(control.point, value)):
                return c104.ResponseState.FAILURE
            loop.call_soon_threadsafe(self._orders.add, control.point, value)
            return c104.ResponseState.SUCCESS

        self._add(control.address, c104.Type.C_SE_NC_1).on_receive(on_command)

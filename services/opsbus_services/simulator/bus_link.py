"""Connects the simulator to NATS: scans go out, and accepted advice comes in."""

import logging
import uuid
from contextlib import suppress

from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.bus.columns import state_columns
from opsbus.bus.connection import TROUBLE, Bus
from opsbus.bus.inputs import State, Telemetry
from opsbus.bus.outputs import Setpoint
from opsbus.grid.findings import UnitSetpoint
from opsbus.grid.points import PointTable
from opsbus_services.simulator.meters import Frame


class BusLink:
    """Publishes `telemetry`, or with `as_state` the true state."""

    def __init__(self, bus: Bus, table: PointTable, *, as_state: bool = False) -> None:
        self.bus, self.table, self.as_state = bus, table, as_state
        # A new run starts its clock afresh, so it must not be ordered after the last.
        self.source = f"simulator {uuid.uuid4().hex[:6]}"
        self._orders: list[UnitSetpoint] = []
        self._last_accepted = ""

    async def start(self) -> None:
        await self.bus.subscribe(Setpoint, self._take)

    async def send(self, frame: Frame, truth: PowerFlow) -> None:
        with suppress(*TROUBLE):  # like a real feed, it carries on while the bus is away
            if self.as_state:
                columns = state_columns(truth.network, truth.point)
                await self.bus.publish(State(time=frame.time, source=self.source, **columns))
            elif len(frame.rows):
                tags = [self.table.tags[row] for row in frame.rows.tolist()]
                await self.bus.publish_telemetry(
                    Telemetry(
                        time=frame.time,
                        source=self.source,
                        points=tags,
                        values=frame.values.tolist(),
                    )
                )

    def take_orders(self) -> list[UnitSetpoint]:
        orders, self._orders = self._orders, []
        return orders

    async def _take(self, advice: Setpoint) -> None:
        if advice.status != "accepted" or advice.id == self._last_accepted:
            return
        self._last_accepted, network = advice.id, self.table.points.network
        bus_of = dict(enumerate(network.buses.id[network.generators.bus].tolist(), 1))
        if all(bus_of.get(unit.id) == unit.bus for unit in advice.setpoints):
            self._orders += advice.setpoints
        else:
            logging.getLogger("opsbus").warning(
                "advice %s is for another grid, and is not followed", advice.id
            )

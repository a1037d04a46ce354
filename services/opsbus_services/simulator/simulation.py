"""Runs a plant and its meters in time, and hands each scan to a link."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from typing import Protocol

from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.errors import NoSolutionError
from opsbus.grid.findings import UnitSetpoint
from opsbus_services.simulator.meters import Frame, Meters
from opsbus_services.simulator.plant import Plant
from opsbus_services.simulator.scenario import Event


class Link(Protocol):
    """The way out to a control centre."""

    async def send(self, frame: Frame, truth: PowerFlow) -> None: ...

    def take_orders(self) -> list[UnitSetpoint]:
        """The set-points that have come since the last call."""


class Simulation:
    """Each scan moves simulated time on by `scan_s`, however long it takes, so runs repeat."""

    def __init__(
        self,
        plant: Plant,
        meters: Meters,
        tell: Callable[[str], None],
        events: Iterable[Event] = (),
        scan_s: float = 1.0,
        speed: float = 1.0,
    ) -> None:
        self.plant, self.meters, self.tell = plant, meters, tell
        self.scan_s, self.speed = scan_s, speed
        self.events = list(events)  # those still to come, in order

    async def run(self, link: Link, duration_s: float = float("inf")) -> None:
        epoch, scans, collapsed = time.time(), 0, False
        while (time_s := scans * self.scan_s) <= duration_s:
            scans, started = scans + 1, time.monotonic()
            while self.events and self.events[0].at_s <= time_s:
                event = self.events.pop(0)
                self.tell(event.in_words(self.plant.network))
                self.plant.undergo(event)
                self.meters.undergo(event)
            if orders := link.take_orders():
                self.tell(f"the plant follows {len(orders)} new set-point{'s' * (len(orders) > 1)}")
                self.plant.follow(orders)
            try:
                truth, collapsed = await asyncio.to_thread(self.plant.advance, time_s), False
                await link.send(self.meters.read(truth, time_s, epoch + time_s, started), truth)
            except NoSolutionError as error:
                if not collapsed:
                    logging.getLogger("opsbus").warning(
                        "the simulated grid has collapsed, and is silent: %s", error
                    )
                collapsed = True
            await asyncio.sleep(self.scan_s / self.speed - (time.monotonic() - started))

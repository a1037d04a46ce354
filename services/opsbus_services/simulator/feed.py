"""Streams a plant's state to the bus, and has the plant follow accepted advice."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from opsbus.bus.connection import TROUBLE, Bus
from opsbus.bus.outputs import Setpoint
from opsbus.errors import NoSolutionError
from opsbus_services.simulator.plant import Plant
from opsbus_services.simulator.scenario import Event

log = logging.getLogger("opsbus")


class Feed:
    def __init__(
        self,
        bus: Bus,
        plant: Plant,
        scan_s: float,
        tell: Callable[[str], None],
        events: Iterable[Event] = (),
    ) -> None:
        self.bus, self.plant, self.scan_s, self.tell = bus, plant, scan_s, tell
        self.events = list(events)  # those still to come, in order
        self._accepted: list[Setpoint] = []
        self._last_accepted = ""

    async def run(self) -> None:
        await self.bus.subscribe(Setpoint, self._take)
        started, collapsed = time.monotonic(), False
        while True:
            scan_started = time.monotonic()
            while self.events and self.events[0].at_s <= scan_started - started:
                event = self.events.pop(0)
                self.tell(event.in_words(self.plant.network))
                self.plant.undergo(event)
            while self._accepted:
                advice = self._accepted.pop(0)
                self.tell(f"the plant follows advice {advice.id}")
                self.plant.follow(advice.setpoints)
            try:
                state, collapsed = await asyncio.to_thread(self.plant.scan), False
                with suppress(*TROUBLE):  # like a real feed, it carries on while the bus is away
                    await self.bus.publish(state)
            except NoSolutionError as error:
                if not collapsed:
                    log.warning(
                        "the simulated grid has collapsed, so the feed is silent: %s", error
                    )
                collapsed = True
            await asyncio.sleep(self.scan_s - (time.monotonic() - scan_started))

    async def _take(self, advice: Setpoint) -> None:
        if advice.status != "accepted" or advice.id == self._last_accepted:
            return
        self._last_accepted, network = advice.id, self.plant.network
        bus_of = dict(enumerate(network.buses.id[network.generators.bus].tolist(), 1))
        if all(bus_of.get(unit.id) == unit.bus for unit in advice.setpoints):
            self._accepted.append(advice)
        else:
            log.warning("advice %s is for another grid, and is not followed", advice.id)

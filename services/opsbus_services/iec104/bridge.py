"""Interrogates an outstation, and publishes what it sends as telemetry."""

import asyncio
import logging
import math
import time
import uuid
from collections.abc import Callable
from contextlib import suppress

from opsbus.bus.connection import TROUBLE, Bus
from opsbus.bus.inputs import Telemetry
from opsbus.grid.points import PointTable
from opsbus_services.iec104.addresses import monitored_rows
from opsbus_services.iec104.asdu import END_OF_INITIALISATION, INTERROGATION, Asdu, Reading
from opsbus_services.iec104.master import Master

# A scan comes as a burst of small messages, and is best estimated whole.
QUIET_S, LONGEST_BATCH_S = 0.1, 0.5
INTERROGATIONS_PER_AGE = 3  # so that a steady point outlasts a lost one
FIRST_CONNECTION_S = 3.0

log = logging.getLogger("opsbus")


class Bridge:
    def __init__(
        self,
        bus: Bus,
        master: Master,
        table: PointTable,
        point_age_s: float,
        tell: Callable[[str], None],
    ) -> None:
        self.bus, self.master, self.tell = bus, master, tell
        self.model, self.source = table.points.network.id, f"iec104 {uuid.uuid4().hex[:6]}"
        self._tag_at = {address: table.tags[row] for address, row in monitored_rows(table).items()}
        self._period_s = point_age_s / INTERROGATIONS_PER_AGE
        self._batch: dict[str, Reading] = {}
        self._publish_at = self._publish_by = self._interrogate_at = math.inf
        self._complain_at = time.monotonic() + FIRST_CONNECTION_S
        self._last_time = 0.0
        self._warned: set[str] = set()

    async def run(self) -> None:
        while True:
            wait_s = min(self._publish_at, self._interrogate_at, self._complain_at)
            wait_s -= time.monotonic()
            with suppress(TimeoutError):
                async with asyncio.timeout(None if wait_s == math.inf else wait_s):
                    event = await self.master.events.get()
                if isinstance(event, Asdu):
                    self._take(event)
                else:
                    await self._note_link(event)
            now = time.monotonic()
            if now >= self._publish_at:
                await self._publish()
            if now >= self._interrogate_at:
                self._interrogate_at = now + self._period_s
                await self.master.interrogate()
            if now >= self._complain_at:
                self._complain_at = math.inf
                log.warning("no answer from %s yet; still trying", self.master.name)

    async def _note_link(self, is_connected: bool) -> None:
        self._interrogate_at, self._complain_at = 0 if is_connected else math.inf, math.inf
        if is_connected:
            self._warned.clear()
            self.tell(f"connected to {self.master.name}")
        else:
            await self._publish()
            log.warning("lost the connection to %s; trying again", self.master.name)

    def _take(self, asdu: Asdu) -> None:
        if asdu.type == END_OF_INITIALISATION:  # it has restarted, and anything may have changed
            self._interrogate_at = 0
        if asdu.type == INTERROGATION and asdu.refusal:
            self._warn_once(
                "interrogation",
                f"the interrogation of station {asdu.common_address} (--common-address) "
                f"was {asdu.refusal}",
            )
        try:
            readings = asdu.readings()
        except ValueError as error:
            return self._warn_once("length", f"{error}, and is ignored")
        now = time.monotonic()
        for address, reading in readings.items():
            if (tag := self._tag_at.get(address)) is None:
                self._warn_once(
                    "address", f"addresses not in the point table, such as {address}, are ignored"
                )
            else:
                self._batch[tag] = reading
        if readings and self._batch:
            self._publish_by = min(self._publish_by, now + LONGEST_BATCH_S)
            self._publish_at = min(self._publish_by, now + QUIET_S)

    async def _publish(self) -> None:
        batch, self._batch = self._batch, {}
        self._publish_at = self._publish_by = math.inf
        # The client would keep frames while NATS is away, and they would then pass for fresh.
        if not batch or not self.bus.client.is_connected:
            return
        self._last_time = max(self._last_time, time.time())  # the clock may be set back
        frame = Telemetry(
            time=self._last_time,
            source=self.source,
            model=self.model,
            points=list(batch),
            values=[value for value, _ in batch.values()],
            valid=[valid for _, valid in batch.values()],
        )
        with suppress(*TROUBLE):
            await self.bus.publish_telemetry(frame)

    def _warn_once(self, about: str, text: str) -> None:
        if about not in self._warned:
            self._warned.add(about)
            log.warning("%s", text)

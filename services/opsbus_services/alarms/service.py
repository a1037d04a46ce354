"""Publishes each change in the alarms, and the status."""

import asyncio
import time
from contextlib import suppress
from functools import partial

import msgspec

from opsbus.bus.connection import TROUBLE
from opsbus.bus.inputs import Command, Reply
from opsbus.bus.outputs import (
    Alarm,
    ContingencyResult,
    EstimateResult,
    Heartbeat,
    OpfResult,
    Output,
    PowerFlowResult,
    PricesResult,
    StabilityResult,
    TapsResult,
)
from opsbus.runtime.service import Context, Service
from opsbus_services.alarms.book import changes
from opsbus_services.alarms.picture import Picture


class AlarmService(Service):
    name = "alarms"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.picture = Picture(self.network, self.settings, time.time(), bool(self.dynamic))
        self.standing: dict[str, Alarm] = {}
        self.news, self.changing = asyncio.Event(), asyncio.Lock()

    async def start(self) -> None:
        self.standing = {alarm.id: alarm for alarm in await self.storage.standing_alarms()}
        for severity in ("critical", "warning"):
            self.metrics.report_alarms(severity, partial(self._count, severity))
        results = EstimateResult, PowerFlowResult, ContingencyResult, StabilityResult, OpfResult
        for kind in (*results, PricesResult, TapsResult, Heartbeat):
            await self.follow(kind, self._take)
        await self.obey({"acknowledge", "shelve"}, self._answer, refuses=True)

    async def run(self) -> None:
        self.picture.started = time.time()  # the other services may have taken long to start
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(super().run())
            while await self.news.wait():
                self.news.clear()
                with suppress(*TROUBLE):  # what was not stored is still a change next time
                    await self._review()

    async def tick(self) -> None:
        self.news.set()

    async def _take(self, message: Output) -> None:
        self.picture.take(message, time.time())
        if isinstance(
            message, EstimateResult | PowerFlowResult | ContingencyResult | StabilityResult
        ):
            self.metrics.count_message("accepted")
            self.news.set()

    async def _review(self) -> None:
        picture, now = self.picture, time.time()
        async with self.changing:
            present = [
                *picture.grid_alarms(),
                *picture.meter_alarms(),
                *picture.silence_alarms(now),
            ]
            changed = changes(self.standing, present, lambda alarm: picture.disproves(alarm, now))
            flow = picture.flow
            await self._record(
                [
                    self.stamped(a, None if a.received and a.state == "active" else flow)
                    for a in changed
                ]
            )
        await self.publish(picture.status(time.time()), picture.flow)

    async def _answer(self, command: Command) -> Reply:
        if command.action != "acknowledge":
            return Reply(ok=False, reason=f"this release cannot {command.action} an alarm")
        async with self.changing:
            if not (alarm := self.standing.get(command.id)):
                return Reply(ok=False, reason=f"no alarm {command.id!r} is standing")
            if not alarm.acknowledged:
                acknowledged = msgspec.structs.replace(alarm, acknowledged=True, user=command.user)
                await self._record([self.stamped(acknowledged, None)])
        return Reply(ok=True)

    async def _record(self, changed: list[Alarm]) -> None:
        for alarm in changed:
            await self.storage.record_alarm(alarm)
            if alarm.state == "active":
                self.standing[alarm.id] = alarm
            else:
                del self.standing[alarm.id]

    def _count(self, severity: str) -> int:
        return sum(alarm.severity == severity for alarm in self.standing.values())

"""Publishes each change in the alarms, and the status."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress

from msgspec.structs import replace

from opsbus.bus.connection import TROUBLE
from opsbus.bus.inputs import Command, Reply
from opsbus.bus.lease import DeposedError
from opsbus.bus.outputs import Alarm, Output, Status
from opsbus.bus.topics import OUTPUTS
from opsbus.runtime.service import Context, Service
from opsbus_services.alarms.book import Book
from opsbus_services.alarms.gauges import report_grid, report_rates
from opsbus_services.alarms.picture import Picture
from opsbus_services.alarms.rates import Rates
from opsbus_services.alarms.storage import unstored_alarm

URGENT, OTHERS = ("estimate", "powerflow", "contingency", "stability"), ("opf", "prices", "taps")
UNSTORED_S = 10.0  # longer than a cluster takes to choose a new leader


class AlarmService(Service):
    name, is_exclusive = "alarms", True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.picture = Picture(
            self.network,
            self.settings,
            time.time(),
            bool(self.dynamic),
            self.criteria.monitoring.interfaces,
        )
        self.book, self.news, self.changing = Book(self.picture), asyncio.Event(), asyncio.Lock()
        self.status: Status | None = None
        self.unstored: Alarm | None = None
        self.stored_at, self.snapshot_through = time.monotonic(), 0
        self.rates = Rates()
        report_rates(self.metrics, self.rates, self.book)
        report_grid(self.metrics, self.book, lambda: self.status if self.leads else None)

    async def start(self) -> None:
        for topic in (*URGENT, *OTHERS, "heartbeat"):
            await self.follow(OUTPUTS[topic], self._take)
        await self.obey({"acknowledge", "shelve", "unshelve"}, self._answer, refuses=True)

    async def lead(self) -> None:
        async with self.changing:
            await self.lease.raise_fence()
            self.book.listed = await self.storage.alarm_list()
            await self._take_snapshot()
        self.news.set()

    def duties(self) -> list[Callable[[], Awaitable[None]]]:
        return [*super().duties(), self._review_the_news]

    async def _take(self, message: Output) -> None:
        self.picture.take(message, time.time())
        if any(type(message) is OUTPUTS[topic] for topic in URGENT):
            self.metrics.count_message("accepted")
            self.news.set()

    async def tick(self) -> None:
        self.news.set()
        if not self.is_ready():  # the other services may take long to start
            self.picture.started = time.time()
        if not (self.lease.is_failing or self.lease.fence):  # standing by
            self.stored_at = time.monotonic()
            if alarm := self.unstored:
                self.unstored = None
                await self.publish(replace(alarm, state="cleared", event="cleared"))
        if time.monotonic() - self.stored_at > UNSTORED_S:
            await self._tell_of_storage()

    async def _tell_of_storage(self) -> None:
        """By a plain publish, which live subscribers get even if it cannot be stored."""
        if not self.unstored:
            alarm = self.stamped(
                replace(unstored_alarm(self.lease.last_error), raised_at=time.time()), None
            )
            await self.bus.publish(alarm)
            self.unstored = alarm
        status, cause = self.picture.status(time.time()), self.lease.last_error
        await self._publish_status(
            replace(status, stale=True, operating_state="unknown", storage_error=cause)
        )

    async def _review_the_news(self) -> None:
        while await self.news.wait():
            self.news.clear()
            with suppress(*TROUBLE, DeposedError):
                async with self.changing:
                    if self.leads and self.lease.is_valid:
                        await self._review()

    async def _review(self) -> None:
        if self.unstored:  # so that this review clears it
            self.book.listed.apply(self.unstored)
            self.unstored = None
        flow = self.picture.flow
        changed = self.book.review(time.time())
        await self._record(
            self.stamped(a, None if a.received and a.state == "active" else flow) for a in changed
        )
        self.stored_at = time.monotonic()
        await self._publish_status(
            self.picture.status(time.time(), self.book.listed.alarms.values())
        )
        if self.snapshot_through != self.book.listed.through:
            await self._take_snapshot()

    async def _publish_status(self, status: Status) -> None:
        self.status = self.stamped(status, self.picture.flow)
        await self.bus.publish(self.status)

    async def _answer(self, command: Command) -> Reply:
        async with self.changing:
            if not self.leads:
                raise DeposedError
            if not self.book.named(command.id):
                return Reply(ok=False, reason=f"no alarm {command.id!r} is standing")
            answered = list(self.book.answered(command, time.time()))
            await self._record(replace(alarm, time=time.time()) for alarm in answered)
        return Reply(ok=True)

    async def _record(self, changed: Iterable[Alarm]) -> None:
        listed = self.book.listed
        for alarm in changed:
            listed.through = await self.lease.store(alarm)
            listed.apply(alarm)
            if alarm.event == "raised" and not alarm.shelved_until:
                self.metrics.count("alarms_raised", alarm.severity)
                self.metrics.count("alarm_floods", amount=self.rates.note(alarm.id, time.time()))
            if (
                alarm.event == "raised"
                and alarm.received
                and alarm.kind not in ("stale", "storage")
            ):
                self.metrics.note_result(alarm.received)

    async def _take_snapshot(self) -> None:
        through = self.book.listed.through
        await self.storage.put_snapshot(self.book.listed.trimmed())
        self.snapshot_through = through

"""The stream of alarms and set-points, and the alarms that it leaves listed.

The stream is the truth. A snapshot only saves reading it all: it names the last event in it, so
even one that a deposed replica writes late is right once the later events are added.
"""

import asyncio
import zlib
from collections.abc import AsyncIterator
from dataclasses import dataclass

import msgspec

from opsbus.bus.codec import decode_output, encode
from opsbus.bus.connection import cancellable
from opsbus.bus.outputs import Alarm, Output, Setpoint
from opsbus.bus.storage import Storage
from opsbus.bus.streams import FORMAT
from opsbus.bus.topics import LATEST, OUTPUTS
from opsbus.errors import InputError

MOST_RETURNED = 1000  # that wait to be acknowledged; then the oldest go
AT_ONCE, MOST_SEARCHED = 100, 20_000
SNAPSHOT = "snapshot"

Event = Alarm | Setpoint


class AlarmList(msgspec.Struct):
    """Those that are active, shelved, or returned but not acknowledged; the newest last."""

    alarms: dict[str, Alarm] = {}
    through: int = 0  # the sequence of the last event in it
    format: int = FORMAT

    def apply(self, alarm: Alarm) -> None:
        self.alarms.pop(alarm.id, None)
        if alarm.state == "active" or alarm.shelved_until or not alarm.acknowledged:
            self.alarms[alarm.id] = alarm

    def trimmed(self) -> "AlarmList":
        returned = [
            a.id for a in self.alarms.values() if a.state == "cleared" and not a.shelved_until
        ]
        for name in returned[:-MOST_RETURNED]:
            del self.alarms[name]
        return self

    def ranked(self, *, only_active: bool) -> list[Alarm]:
        """Critical ones first. The active ones of a group stay together, behind its cause."""
        alarms = [a for a in self.alarms.values() if a.state == "active" or not only_active]
        alarms.sort(key=lambda a: (a.state != "active", a.severity != "critical", a.id))
        return in_groups(alarms)


def in_groups(alarms: list[Alarm]) -> list[Alarm]:
    """Each group moves up to where its first member is, with its cause first."""
    groups: dict[str, list[Alarm]] = {}
    for alarm in alarms:
        name = alarm.group if alarm.group and alarm.state == "active" else alarm.id
        groups.setdefault(name, []).append(alarm)
    ordered = (sorted(group, key=lambda a: not a.leads_group) for group in groups.values())
    return [alarm for group in ordered for alarm in group]


class Page(msgspec.Struct):
    """Events, newest first. Give `before` again for the next page; it is nil at the end."""

    events: list[dict[str, object]]
    before: int | None


@dataclass(frozen=True)
class Events(Storage):
    async def alarm_list(self) -> AlarmList:
        listed = await self._snapshot()
        first, last = await self._span()
        if listed is None:
            listed = AlarmList({alarm.id: alarm for alarm in await self._in_format_1()}, last)
        async for _, event in self._read(range(max(first, listed.through + 1), last + 1)):
            if isinstance(event, Alarm):
                listed.apply(event)
        listed.through = last
        return listed.trimmed()

    @cancellable
    async def put_snapshot(self, listed: AlarmList) -> None:
        await self.jetstream.publish(self.key("alarms", SNAPSHOT), zlib.compress(encode(listed), 1))

    async def current(self, topics: list[str]) -> list[Output]:
        """What a late subscriber to these topics has missed that still holds."""
        kept = [topic for topic in topics if topic in (*LATEST, "setpoint") and topic != "rejected"]
        latest = [await self.latest(OUTPUTS[topic]) for topic in kept]
        alarms = (await self.alarm_list()).ranked(only_active=True) if "alarm" in topics else []
        return [*filter(None, latest), *alarms]

    async def history(self, search: str = "", limit: int = 100, before: int | None = None) -> Page:
        """Those that hold every word of `search`. One call looks at so many, and no more."""
        (first, last), words = await self._span(), search.casefold().split()
        numbers = range(min(last + 1, before or last + 1) - 1, max(first, 1) - 1, -1)
        found: list[dict[str, object]] = []
        async for seq, event in self._read(numbers[:MOST_SEARCHED]):
            topic = "alarm" if isinstance(event, Alarm) else "setpoint"
            fields = {"topic": topic, "seq": seq} | msgspec.to_builtins(event)
            texts = " ".join(
                str(v) for v in fields.values() if isinstance(v, str | list)
            ).casefold()
            if all(word in texts for word in words):
                found.append(fields)
            if len(found) == limit:
                return Page(found, seq)
        return Page(found, numbers[MOST_SEARCHED - 1] if len(numbers) > MOST_SEARCHED else None)

    @cancellable
    async def _span(self) -> tuple[int, int]:
        state = (await self.jetstream.stream_info(self.stream("events"))).state
        return state.first_seq, state.last_seq

    async def _read(self, numbers: range) -> AsyncIterator[tuple[int, Event]]:
        for start in range(0, len(numbers), AT_ONCE):
            batch = [self.message("events", seq=n) for n in numbers[start : start + AT_ONCE] if n]
            for raw in filter(None, await asyncio.gather(*batch)):
                kind = OUTPUTS.get((raw.subject or "").removeprefix(f"opsbus.{self.bus.grid}."))
                if isinstance(event := kind and decode_output(raw.data or b"", kind), Event):
                    yield raw.seq or 0, event

    async def _snapshot(self) -> AlarmList | None:
        if not (raw := await self.message("alarms", self.key("alarms", SNAPSHOT))):
            return None
        try:
            listed = msgspec.msgpack.decode(zlib.decompress(raw.data or b""), type=AlarmList)
        except (zlib.error, msgspec.DecodeError):
            return AlarmList()  # so the whole stream is read
        if listed.format > FORMAT:
            raise InputError(
                f"the stored alarms have format {listed.format}; this release reads up to {FORMAT}"
            )
        return listed

    async def _in_format_1(self) -> list[Alarm]:
        """A key for each standing alarm. A deleted one has no data."""
        alarms, seq = [], 0
        while raw := await self.message("alarms", self.key("alarms", "*"), seq + 1):
            alarms.append(decode_output(raw.data or b"", Alarm))
            seq = raw.seq or 0
        return list(filter(None, alarms))

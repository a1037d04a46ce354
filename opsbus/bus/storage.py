"""What JetStream keeps for a grid. Users' data outlives releases: change these names with care."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import msgspec
from nats.js import JetStreamContext
from nats.js.api import StorageType, StreamConfig
from nats.js.errors import NotFoundError, ServiceUnavailableError

from opsbus.bus.codec import encode
from opsbus.bus.connection import Bus, cancellable
from opsbus.bus.model import Model, unpack
from opsbus.bus.outputs import Alarm, Output, Switching
from opsbus.bus.topics import EVENTS, LATEST, OUTPUTS, TOPIC_OF, subject
from opsbus.errors import InputError

MOST_EVENT_BYTES = 256 * 2**20  # then the oldest alarms and set-points go

Kept = TypeVar("Kept", bound=Output)


@dataclass(frozen=True)
class Storage:
    bus: Bus

    @property
    def _jetstream(self) -> JetStreamContext:
        return self.bus.client.jetstream()

    def _name(self, what: str) -> str:
        return f"opsbus-{self.bus.grid}-{what}"

    @cancellable
    async def create(self) -> None:
        """Make what is missing. Results live in memory, so none outlasts the server."""
        grid, jetstream = self.bus.grid, self._jetstream
        events, latest = ([subject(grid, topic) for topic in kept] for kept in (EVENTS, LATEST))
        streams = (
            StreamConfig(self._name("events"), subjects=events, max_bytes=MOST_EVENT_BYTES),
            StreamConfig(
                self._name("latest"),
                subjects=latest,
                max_msgs_per_subject=1,
                storage=StorageType.MEMORY,
            ),
        )
        try:
            for stream in streams:
                try:
                    await jetstream.update_stream(stream)
                except NotFoundError:
                    await jetstream.add_stream(stream)
            for bucket in ("alarms", "switching"):
                await jetstream.create_key_value(bucket=self._name(bucket))
            await jetstream.create_object_store(self._name("models"))
        except ServiceUnavailableError:
            raise InputError(
                "the NATS server (--nats) has no JetStream; start it with -js"
            ) from None

    @cancellable
    async def latest(self, kind: type[Kept]) -> Kept | None:
        topic = TOPIC_OF[kind]
        stream = self._name("events" if topic in EVENTS else "latest")
        with suppress(NotFoundError):
            raw = await self._jetstream.get_last_msg(stream, subject(self.bus.grid, topic))
            return msgspec.msgpack.decode(raw.data or b"", type=kind)
        return None

    async def current(self, topics: list[str]) -> list[Output]:
        """What a late subscriber to these topics has missed that still holds."""
        kept = [topic for topic in topics if topic in (*LATEST, "setpoint") and topic != "rejected"]
        latest = [await self.latest(OUTPUTS[topic]) for topic in kept]
        return [*filter(None, latest), *(await self.standing_alarms() if "alarm" in topics else ())]

    @cancellable
    async def record_alarm(self, alarm: Alarm) -> None:
        """Update the standing alarms, then publish the change."""
        bucket = await self._jetstream.key_value(self._name("alarms"))
        key = hashlib.sha256(alarm.id.encode()).hexdigest()[:32]  # an outage's name may be anything
        await (bucket.put(key, encode(alarm)) if alarm.state == "active" else bucket.delete(key))
        await self.bus.publish(alarm)

    @cancellable
    async def standing_alarms(self) -> list[Alarm]:
        """Critical ones first."""
        bucket = await self._jetstream.key_value(self._name("alarms"))
        watcher, alarms = await bucket.watchall(ignore_deletes=True, inactive_threshold=5), {}
        try:
            while entry := await watcher.updates():  # type: ignore[no-untyped-call]
                alarms[entry.key] = msgspec.msgpack.decode(entry.value, type=Alarm)
        finally:
            await watcher.stop()  # type: ignore[no-untyped-call]
        return sorted(alarms.values(), key=lambda alarm: (alarm.severity != "critical", alarm.id))

    @cancellable
    async def put_switching(self, model: str, switching: Switching) -> None:
        await (await self._jetstream.key_value(self._name("switching"))).put(
            model, encode(switching)
        )

    @cancellable
    async def get_switching(self, model: str) -> Switching | None:
        with suppress(NotFoundError):
            entry = await (await self._jetstream.key_value(self._name("switching"))).get(model)
            return msgspec.msgpack.decode(entry.value or b"", type=Switching)
        return None

    @cancellable
    async def put_model(self, packed: bytes) -> None:
        await (await self._jetstream.object_store(self._name("models"))).put("running", packed)

    @cancellable
    async def get_model(self) -> Model | None:
        with suppress(NotFoundError):
            stored = await (await self._jetstream.object_store(self._name("models"))).get("running")
            return unpack(stored.data) if stored.data else None
        return None

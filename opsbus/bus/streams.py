"""The JetStream streams of a grid. Users' data outlives releases: change these names with care.

Everything is read by sequence or subject, never through a consumer, because the right to make a
consumer is the right to have the server publish stored messages on any subject.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from nats.js import JetStreamContext
from nats.js.api import RawStreamMsg, StorageType, StreamConfig
from nats.js.errors import NotFoundError, ServiceUnavailableError

from opsbus.bus.connection import Bus, cancellable
from opsbus.bus.topics import EVENTS, LATEST, subject
from opsbus.errors import InputError

FORMAT, FORMAT_KEY = 2, "opsbus_format"  # streams of format 1 carry no mark
ANSWER_S = 1.5
MIB = 2**20
MOST_BYTES = {
    "events": 256 * MIB,
    "models": 128 * MIB,
    "alarms": 16 * MIB,
    "switching": 16 * MIB,
    "leases": MIB,
}
_STREAM_NOT_FOUND, _NO_JETSTREAM = 10059, (None, 10039, 10076)


@dataclass(frozen=True)
class Streams:
    bus: Bus

    @property
    def jetstream(self) -> JetStreamContext:
        self.bus.check_connected()
        return self.bus.client.jetstream(timeout=ANSWER_S)

    def name(self, what: str) -> str:
        return f"opsbus-{self.bus.grid}-{what}"

    def stream(self, what: str) -> str:
        return {"events": "", "latest": "", "models": "OBJ_"}.get(what, "KV_") + self.name(what)

    def key(self, bucket: str, key: str) -> str:
        return f"$KV.{self.name(bucket)}.{key}"

    def fence(self, service: str) -> str:
        return f"opsbus-fence.{self.bus.grid}.{service}"

    @cancellable
    async def message(
        self, what: str, on: str | None = None, seq: int | None = None
    ) -> RawStreamMsg | None:
        """The last on a subject, the one at a sequence, or given both, the first from there."""
        try:
            return await self.jetstream.get_msg(self.stream(what), seq, on, next=bool(on and seq))
        except NotFoundError as error:
            if error.err_code == _STREAM_NOT_FOUND and what in ("events", "alarms", "leases"):
                raise  # not the same as knowing that there is nothing
            return None

    @cancellable
    async def create(self, copies: int = 1) -> None:
        """Make what is missing, and bring the rest up to this format."""
        jetstream, grid = self.jetstream, self.bus.grid
        events, latest = ([subject(grid, topic) for topic in kept] for kept in (EVENTS, LATEST))
        subjects = {"events": [*events, self.fence("*")], "latest": latest}
        add = partial(jetstream.add_stream, num_replicas=copies)
        makers: dict[str, Callable[[], Awaitable[object]]] = {
            "events": partial(add, name=self.name("events"), subjects=events),
            # Results live in memory, so none outlasts the server.
            "latest": partial(
                add,
                name=self.name("latest"),
                subjects=latest,
                max_msgs_per_subject=1,
                storage=StorageType.MEMORY,
            ),
            "models": partial(jetstream.create_object_store, self.name("models"), replicas=copies),
        }
        for bucket in ("alarms", "switching", "leases"):
            makers[bucket] = partial(
                jetstream.create_key_value, bucket=self.name(bucket), replicas=copies
            )
        try:
            for what, make in makers.items():
                if not (config := await self._config(what)):
                    await make()
                    config = (await jetstream.stream_info(self.stream(what))).config
                await self._update(config, subjects.get(what), MOST_BYTES.get(what, -1), copies)
        except ServiceUnavailableError as error:
            if error.err_code not in _NO_JETSTREAM:  # a cluster that is choosing its leader
                raise
            raise InputError(
                "the NATS server (--nats) has no JetStream; start it with -js"
            ) from None

    async def _config(self, what: str) -> StreamConfig | None:
        with suppress(NotFoundError):
            return (await self.jetstream.stream_info(self.stream(what))).config
        return None

    async def _update(
        self, config: StreamConfig, subjects: list[str] | None, most_bytes: int, copies: int
    ) -> None:
        """A limit that an administrator has set stays."""
        metadata = config.metadata or {}
        if (found := metadata.get(FORMAT_KEY, "1")) not in map(str, range(1, FORMAT + 1)):
            raise InputError(f"{config.name} has format {found}; this release reads up to {FORMAT}")
        wanted = replace(
            config,
            subjects=list(dict.fromkeys([*(config.subjects or ()), *(subjects or ())])),
            max_bytes=most_bytes if config.max_bytes == -1 else config.max_bytes,
            num_replicas=max(config.num_replicas or 1, copies),
            metadata=metadata | {FORMAT_KEY: str(FORMAT)},
        )
        if wanted != config:
            await self.jetstream.update_stream(wanted)

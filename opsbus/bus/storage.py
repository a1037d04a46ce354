"""The latest results, the last switching and ratings, and the running model."""

import base64
import hashlib
import json
from dataclasses import dataclass
from typing import Any, TypeVar

from opsbus.bus.codec import decode_output, encode
from opsbus.bus.connection import cancellable
from opsbus.bus.model import Model, unpack
from opsbus.bus.outputs import KeptRatings, Output, Switching
from opsbus.bus.streams import Streams
from opsbus.bus.topics import EVENTS, TOPIC_OF, subject

RUNNING = "running"

Kept = TypeVar("Kept", bound=Output)


@dataclass(frozen=True)
class Storage(Streams):
    async def latest(self, kind: type[Kept]) -> Kept | None:
        topic = TOPIC_OF[kind]
        raw = await self.message(
            "events" if topic in EVENTS else "latest", subject(self.bus.grid, topic)
        )
        return decode_output(raw.data or b"", kind) if raw else None

    @cancellable
    async def put_switching(self, model: str, switching: Switching) -> None:
        await self.jetstream.publish(self.key("switching", model), encode(switching))

    async def get_switching(self, model: str) -> Switching | None:
        raw = await self.message("switching", self.key("switching", model))
        return decode_output(raw.data or b"", Switching) if raw else None

    @cancellable
    async def put_ratings(self, model: str, ratings: KeptRatings) -> None:
        await self.jetstream.publish(self.key("switching", f"ratings-{model}"), encode(ratings))

    async def get_ratings(self, model: str) -> KeptRatings | None:
        raw = await self.message("switching", self.key("switching", f"ratings-{model}"))
        return decode_output(raw.data or b"", KeptRatings) if raw else None

    @cancellable
    async def put_model(self, packed: bytes) -> None:
        if await self.model_digest() != digest_of(packed):
            await (await self.bus.client.jetstream().object_store(self.name("models"))).put(
                RUNNING, packed
            )

    async def model_digest(self) -> str | None:
        return (await self._model_info()).get("digest")

    async def get_model(self) -> Model | None:
        packed = await self.get_packed_model()
        return unpack(packed) if packed else None

    async def get_packed_model(self) -> bytes | None:
        """None too while it is being replaced. The layout is that of NATS's object store."""
        info, chunks, seq = await self._model_info(), [], 0
        for _ in range(info.get("chunks", 0)):
            on = f"$O.{self.name('models')}.C.{info['nuid']}"
            if not (raw := await self.message("models", on, seq + 1)):
                return None
            chunks.append(raw.data or b"")
            seq = raw.seq or 0
        packed = b"".join(chunks)
        return packed if digest_of(packed) == info.get("digest") else None

    async def _model_info(self) -> dict[str, Any]:
        name = base64.urlsafe_b64encode(RUNNING.encode()).decode()
        raw = await self.message("models", f"$O.{self.name('models')}.M.{name}")
        return dict(json.loads(raw.data)) if raw and raw.data else {}


def digest_of(packed: bytes) -> str:
    return "SHA-256=" + base64.urlsafe_b64encode(hashlib.sha256(packed).digest()).decode()

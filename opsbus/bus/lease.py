"""Picks the one replica of a service that publishes.

The holder renews a key by compare-and-set. Another takes it once it has stood still for LEASE_S by
its own clock, so clocks need not agree. The revision at which a replica took it is its fence.

A holder that was paused cannot know that it has been deposed. So each new one first writes its
fence into the stream of events, and the server stores an event only on condition that its writer's
fence is still the last there.
"""

import asyncio
import time
import uuid
from contextlib import suppress

import msgspec
from nats.js.errors import APIError

from opsbus.bus.codec import encode
from opsbus.bus.connection import TROUBLE, cancellable
from opsbus.bus.fanout import FENCE_HEADER, ID_HEADER
from opsbus.bus.streams import Streams
from opsbus.bus.topics import TOPIC_OF, subject

LEASE_S, RENEW_S = 3.0, 0.5
STORING_S = 12.0  # longer than a cluster takes to choose a new leader
_EXPECTED = "Nats-Expected-Last-Subject-Sequence"
_WRONG_SEQUENCE = 10071, 10164


class DeposedError(Exception):
    """An event may or may not have been stored. Whoever leads next will find out."""


class Lease:
    def __init__(self, streams: Streams, service: str) -> None:
        self._streams, self._service, self._me = streams, service, uuid.uuid4().hex.encode()
        self.fence: int | None = None  # while we hold it, as far as we know
        self.has_rival = False  # another replica has been seen to renew it
        self.is_failing, self.last_error = False, "no answer"  # of storage
        self._revision, self._seen_at, self._valid_until = 0, 0.0, 0.0
        self._fence_seq: int | None = None

    @property
    def is_valid(self) -> bool:
        """No other replica can have taken it yet."""
        return self.fence is not None and time.monotonic() < self._valid_until

    async def contend(self) -> None:
        """Renew it, or take it if it is free. Call this every RENEW_S."""
        try:
            if not (self.fence and await self._write()) and await self._may_take():
                await self._write()
        except TROUBLE as error:
            self._note(error)

    async def _may_take(self) -> bool:
        raw = await self._streams.message("leases", self._streams.key("leases", self._service))
        revision, holder = (raw.seq or 0, raw.data) if raw else (0, None)
        if revision != self._revision:
            self.has_rival |= bool(self._seen_at) and holder != self._me
            self._revision, self._seen_at = revision, time.monotonic()
        if holder != self._me:
            self.resign()
        if holder not in (None, self._me) and time.monotonic() - self._seen_at < LEASE_S:
            self.is_failing = False
            return False
        return True

    async def _write(self) -> bool:
        sent, key = time.monotonic(), self._streams.key("leases", self._service)
        if not (revision := await self._put(key, self._me, {_EXPECTED: str(self._revision)})):
            return False
        self._revision, self._valid_until, self.is_failing = revision, sent + LEASE_S, False
        self.fence = self.fence or revision
        return True

    def resign(self) -> None:
        """If the key is still ours, the next `contend` starts a new term."""
        self.fence = self._fence_seq = None

    async def release(self) -> None:
        if self.fence:
            self.resign()
            with suppress(*TROUBLE):
                key = self._streams.key("leases", self._service)
                await self._put(key, b"", {_EXPECTED: str(self._revision)})

    async def raise_fence(self) -> None:
        """Now no earlier holder can store an event. Read what is stored only after this."""
        on, fence = self._streams.fence(self._service), self.fence
        last = await self._streams.message("events", on)
        expected = {_EXPECTED: str(last.seq if last else 0)}
        self._fence_seq = (
            self.is_valid and await self._put(on, encode({"fence": fence}), expected)
        ) or None
        if not self._fence_seq:
            raise DeposedError

    async def store(self, event: msgspec.Struct) -> int:
        """Publish it, and return its sequence once it is stored. A retry is never stored twice."""
        fence, data, deadline = self.fence, encode(event), time.monotonic() + STORING_S
        on = subject(self._streams.bus.grid, TOPIC_OF[type(event)])
        headers = {ID_HEADER: uuid.uuid4().hex, FENCE_HEADER: str(fence)} | self._condition()
        while self.fence == fence and self._fence_seq and time.monotonic() < deadline:
            try:
                if self.is_valid:
                    if seq := await self._put(on, data, headers):
                        return seq
                    break
            except TROUBLE as error:
                self._note(error)
            await asyncio.sleep(0.1)
        if self.fence == fence:
            self.resign()
        raise DeposedError

    def _condition(self) -> dict[str, str]:
        """Servers before 2.11 cannot check one subject's sequence for another's message."""
        version = self._streams.bus.client.connected_server_version
        if (version.major or 0, version.minor or 0) < (2, 11):
            return {}
        return {
            _EXPECTED: str(self._fence_seq),
            f"{_EXPECTED}-Subject": self._streams.fence(self._service),
        }

    @cancellable
    async def _put(self, on: str, data: bytes, headers: dict[str, str]) -> int | None:
        """Its sequence, or None if its condition does not hold."""
        try:
            return (await self._streams.jetstream.publish(on, data, headers=headers)).seq
        except APIError as error:
            if error.err_code in _WRONG_SEQUENCE:
                return None
            raise

    def _note(self, error: Exception) -> None:
        self.is_failing, self.last_error = (
            True,
            getattr(error, "description", None) or str(error) or "no answer",
        )

"""Metrics, health checks and the API."""

import errno
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass

import msgspec
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from opsbus.bus.connection import TROUBLE
from opsbus.bus.inputs import Reply
from opsbus.bus.outputs import Output, Result, Setpoint, Status
from opsbus.bus.server import MAX_PAYLOAD
from opsbus.bus.storage import Storage
from opsbus.bus.topics import EVENTS, INPUTS, LATEST, OUTPUTS
from opsbus.errors import InputError
from opsbus.runtime.freshness import is_outdated, silence_s
from opsbus.runtime.metrics import Metrics
from opsbus.runtime.settings import Settings

HOST = "127.0.0.1"


@dataclass
class Gateway:
    settings: Settings
    metrics: Metrics
    storage: Storage
    is_ready: Callable[[], bool]

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[str]:
        """Yields its address."""
        app = web.Application(client_max_size=MAX_PAYLOAD)
        app.router.add_get("/", self._index)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/readyz", self._readiness)
        app.router.add_get("/api/v1/{grid}/{topic}", self._read)
        app.router.add_post("/api/v1/{grid}/{topic}", self._send)
        runner, port = (
            web.AppRunner(app, access_log=None, shutdown_timeout=1),
            self.settings.http_port,
        )
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, HOST, port).start()
            except OSError as error:
                cause = (
                    "is in use"
                    if error.errno == errno.EADDRINUSE
                    else f"is closed to us ({error.strerror})"
                )
                raise InputError(f"port {port} {cause}; choose another with --http-port") from None
            yield f"http://{HOST}:{runner.addresses[0][1]}"
        finally:
            await runner.cleanup()

    async def _index(self, _: web.Request) -> web.Response:
        api = [f"/api/v1/{self.settings.grid}/{topic}" for topic in ("alarms", *EVENTS, *LATEST)]
        return _json({"routes": ["/metrics", "/healthz", "/readyz", *api]})

    async def _metrics(self, _: web.Request) -> web.Response:
        body = generate_latest(self.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _health(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readiness(self, _: web.Request) -> web.Response:
        ready = self.is_ready()
        return web.Response(
            text="ready\n" if ready else "not ready\n", status=200 if ready else 503
        )

    async def _read(self, request: web.Request) -> web.Response:
        grid, topic = request.match_info["grid"], request.match_info["topic"]
        if grid != self.settings.grid:
            return _json({"reason": f"this server has the grid {self.settings.grid!r}"}, 404)
        if topic not in ("alarms", *EVENTS, *LATEST):
            return _json({"reason": "no such topic; GET / lists them"}, 404)
        try:
            if topic == "alarms":
                return _json(await self.storage.standing_alarms())
            if not (message := await self.storage.latest(OUTPUTS[topic])):
                return _json({"reason": f"nothing has been published on {topic} yet"}, 404)
            return _json(msgspec.structs.asdict(message) | await self._freshness(topic, message))
        except TROUBLE:
            return _json({"reason": "the bus does not answer"}, 503)

    async def _send(self, request: web.Request) -> web.Response:
        grid, topic, bus = request.match_info["grid"], request.match_info["topic"], self.storage.bus
        if grid != self.settings.grid or topic not in INPUTS:
            return _refusal(
                f"post to /api/v1/{self.settings.grid}/ and one of {', '.join(INPUTS)}", 404
            )
        # A web page can make a browser post to loopback, but cannot hide where it came from.
        if request.url.host not in (HOST, "localhost") or request.headers.get("Origin") not in (
            None,
            str(request.url.origin()),
        ):
            return _refusal("requests from other origins and hosts are refused", 403)
        if (request.content_length or 0) > bus.client.max_payload or len(
            data := await request.read()
        ) > bus.client.max_payload:
            return _refusal(
                f"the message is too large for the bus: over {bus.client.max_payload} bytes", 413
            )
        try:
            reply = await bus.request(topic, data)
        except TROUBLE:
            return _refusal(f"no service answers {topic}", 503)
        return _json(reply, 200 if reply.ok else 400)

    async def _freshness(self, topic: str, message: Output) -> dict[str, object]:
        """A stored message may be of any age, so the reader is told."""
        now, settings = time.time(), self.settings
        if isinstance(message, Status) and now - message.time > silence_s(settings):
            return {"stale": True, "operating_state": "unknown"}
        if isinstance(message, Setpoint):
            return {"stale": now > message.expires}
        if not isinstance(message, Result):
            return {}
        status = await self.storage.latest(Status)
        marked = bool(status and status.time > message.time and topic in status.stale_results)
        return {
            "stale": marked or is_outdated(message, settings, now),
            "age_s": now - (message.received or 0),
        }


def _refusal(reason: str, status: int) -> web.Response:
    return _json(Reply(ok=False, reason=reason), status)


def _json(body: object, status: int = 200) -> web.Response:
    headers = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
    return web.Response(
        body=msgspec.json.encode(body),
        status=status,
        content_type="application/json",
        headers=headers,
    )

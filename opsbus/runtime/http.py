"""Metrics, health checks and the API. The console adds its pages here."""

import errno
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial

import msgspec
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from opsbus.bus.access import tls_context
from opsbus.bus.connection import TROUBLE
from opsbus.bus.events import Events
from opsbus.bus.outputs import Result, Status
from opsbus.bus.server import MAX_PAYLOAD
from opsbus.bus.topics import EVENTS, INPUTS, LATEST, OUTPUTS
from opsbus.errors import InputError
from opsbus.runtime.freshness import freshness
from opsbus.runtime.guard import COOKIE, ROLE, Guard, Role, as_json, refusal
from opsbus.runtime.metrics import Metrics
from opsbus.runtime.service import Page
from opsbus.runtime.settings import Settings

MOST_EVENTS = 1000  # in a page of history
READABLE = "alarms", "history", *EVENTS, *LATEST


class Gateway:
    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self.settings, self.metrics, self.guard = settings, metrics, Guard(settings)
        self.pages: dict[str, Page] = {}
        self.model: str | None = None
        files = settings.http_cert, settings.http_key
        if files[1] and not files[0]:
            raise InputError("http_key needs http_cert, or HTTP would go without TLS")
        self._tls = tls_context(ssl.Purpose.CLIENT_AUTH, None, *files) if files[0] else None

    def _application(self) -> web.Application:
        app, needing = web.Application(client_max_size=MAX_PAYLOAD), self.guard.needing
        page = partial(needing, Role.VIEWER, self._page, is_sensitive=True)
        app.add_routes(
            [
                web.get("/", self._page),
                web.get("/static/{name}", self._page),
                web.get("/console/{name}", page()),
                web.post("/console/{name}", page()),
                web.get("/healthz", self._health),
                web.get("/readyz", self._readiness),
                web.get("/session", needing(Role.STRANGER, self._session)),
                web.post("/session", needing(Role.VIEWER, self._session)),
                web.delete("/session", needing(Role.STRANGER, self._session, is_sensitive=True)),
                web.get("/metrics", needing(Role.VIEWER, self._metrics)),
                web.get("/api/v1", self._index),
                web.get("/api/v1/{grid}/{topic}", needing(Role.VIEWER, self._read)),
                web.post("/api/v1/{grid}/{topic}", needing(Role.OPERATOR, self._send)),
            ]
        )
        return app

    @asynccontextmanager
    async def serving(self, storage: Events, is_ready: Callable[[], bool]) -> AsyncIterator[str]:
        """Yields its address."""
        self._storage, self._is_ready = storage, is_ready
        runner = web.AppRunner(self._application(), access_log=None, shutdown_timeout=1)
        host, port = self.settings.http_host, self.settings.http_port
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, host, port, ssl_context=self._tls).start()
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    raise InputError(
                        f"port {port} is in use; choose another with --http-port"
                    ) from None
                raise InputError(
                    f"port {port} of {host} is closed to us ({error.strerror}); "
                    "see --http-port and --http-host"
                ) from None
            name = f"[{host}]" if ":" in host else host
            yield f"{'https' if self._tls else 'http'}://{name}:{runner.addresses[0][1]}"
        finally:
            await runner.cleanup()

    async def _page(self, request: web.Request) -> web.StreamResponse:
        if page := self.pages.get(request.path) or self.pages.get(
            request.path.rpartition("/")[0] + "/*"
        ):
            return await page(request)
        if request.path == "/":
            return await self._index(request)
        return refusal("no such page; the console service serves the console", 404)

    async def _index(self, _: web.Request) -> web.Response:
        api = [f"/api/v1/{self.settings.grid}/{topic}" for topic in READABLE]
        return as_json({"routes": ["/metrics", "/healthz", "/readyz", *api]})

    async def _session(self, request: web.Request) -> web.Response:
        """A browser cannot give a WebSocket a header, so it trades its token for a cookie."""
        role, needs_token = request[ROLE].name.lower(), not self.guard.role_of("")
        response = as_json({"role": role, "grid": self.settings.grid, "needs_token": needs_token})
        if request.method == "POST":
            token = request.headers.get("Authorization", "").partition(" ")[2].strip()
            response.set_cookie(
                COOKIE, token, httponly=True, samesite="Strict", secure=bool(self._tls)
            )
        elif request.method == "DELETE":
            response.del_cookie(COOKIE)
        return response

    async def _metrics(self, _: web.Request) -> web.Response:
        body = generate_latest(self.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _health(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readiness(self, _: web.Request) -> web.Response:
        ready = self._is_ready()
        return web.Response(
            text="ready\n" if ready else "not ready\n", status=200 if ready else 503
        )

    async def _read(self, request: web.Request) -> web.Response:
        grid, topic, storage = (
            request.match_info["grid"],
            request.match_info["topic"],
            self._storage,
        )
        if grid != self.settings.grid:
            return as_json({"reason": f"this server has the grid {self.settings.grid!r}"}, 404)
        if topic not in READABLE:
            return as_json({"reason": "no such topic; GET /api/v1 lists them"}, 404)
        try:
            if topic == "alarms":
                return as_json(
                    (await storage.alarm_list()).ranked(only_active="all" not in request.query)
                )
            if topic == "history":
                return await self._history(request)
            if not (message := await storage.latest(OUTPUTS[topic])):
                return as_json({"reason": f"nothing has been published on {topic} yet"}, 404)
            status = await storage.latest(Status) if isinstance(message, Result) else None
        except TROUBLE:
            return as_json({"reason": "the bus does not answer"}, 503)
        return as_json(
            msgspec.structs.asdict(message) | freshness(message, status, self.settings, self.model)
        )

    async def _history(self, request: web.Request) -> web.Response:
        limit, before = request.query.get("limit", "100"), request.query.get("before", "0")
        if (
            not all(text.isdecimal() and len(text) < 19 for text in (limit, before))
            or not 0 < int(limit) <= MOST_EVENTS
        ):
            return refusal(f"limit (1 to {MOST_EVENTS}) and before are whole numbers", 400)
        return as_json(
            await self._storage.history(request.query.get("q", ""), int(limit), int(before))
        )

    async def _send(self, request: web.Request) -> web.Response:
        grid, topic, bus = (
            request.match_info["grid"],
            request.match_info["topic"],
            self._storage.bus,
        )
        if grid != self.settings.grid or topic not in INPUTS:
            return refusal(
                f"post to /api/v1/{self.settings.grid}/ and one of {', '.join(INPUTS)}", 404
            )
        most = bus.client.max_payload
        if (request.content_length or 0) > most or len(data := await request.read()) > most:
            return refusal(f"the message is too large for the bus: over {most} bytes", 413)
        try:
            reply = await bus.request(topic, data)
        except TROUBLE:
            return refusal(f"no service answers {topic}", 503)
        return as_json(reply, 200 if reply.ok else 400)

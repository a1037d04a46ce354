"""Serves the console, and keeps each open page up to date over a WebSocket."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import msgspec
from aiohttp import web

from opsbus.bus.codec import decode_input
from opsbus.bus.connection import TROUBLE
from opsbus.bus.outputs import (
    Alarm,
    ContingencyResult,
    EstimateResult,
    Output,
    PowerFlowResult,
    Result,
    Status,
)
from opsbus.bus.topics import LATEST, OUTPUTS, TOPIC_OF
from opsbus.errors import InputError, NoSolutionError
from opsbus.formats.coordinates import read_coordinates
from opsbus.runtime.doubts import caveats_of
from opsbus.runtime.freshness import freshness
from opsbus.runtime.guard import as_json, refusal
from opsbus.runtime.pool import Pool
from opsbus.runtime.service import Context, Service
from opsbus_services.console import views
from opsbus_services.console.board import BETWEEN_S, Board, Latencies

STATIC = Path(__file__).parent / "static"
SHOWN = "setpoint", *(topic for topic in LATEST if topic != "rejected")
MOST_PAGES, MOST_QUESTIONS, MOST_QUESTION_BYTES = 100, 4, 65_536
_HEADERS = {
    # Plotly sets styles of its own. Scripts come only from here, whatever a name may hold.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class ConsoleService(Service):
    """While no page is open, it only keeps the newest messages."""

    name = "console"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        given = self.settings.coordinates
        self.places = read_coordinates(Path(given), self.network) if given else None
        self.pages, self.board, self.latencies = context.pages, Board(), Latencies()
        self.pool = Pool(self.network, 1, 5, self.settings.job_limit_s, self.metrics.count_restart)
        self.latest: dict[str, Output] = {}
        self.shown: dict[str, Output] = {}
        self.sockets: set[web.WebSocketResponse] = set()
        self.drawing: asyncio.Future[views.View] | None = None
        self.questions, self.alarms_changed = 0, asyncio.Event()

    async def start(self) -> None:
        for topic in SHOWN:
            await self.follow(OUTPUTS[topic], self._take)
        await self.bus.subscribe(Alarm, self._take)
        self.pages |= {
            "/": self._file,
            "/static/*": self._file,
            "/console/live": self._feed,
            "/console/model": self._model,
            "/console/outage": partial(self._answer, views.outage_view, self.criteria),
            "/console/whatif": partial(self._answer, views.what_if_view, self.criteria),
            "/console/swing": partial(self._answer, views.swing_view, self.dynamic),
        }

    async def stop(self) -> None:
        self.pages.clear()
        closing = [asyncio.wait_for(socket.close(), 1) for socket in self.sockets]
        await asyncio.gather(
            *closing, asyncio.to_thread(self.pool.shutdown), return_exceptions=True
        )

    def duties(self) -> list[Callable[[], Awaitable[None]]]:
        return [*super().duties(), self._keep_the_board, self._read_storage]

    async def _take(self, message: Output) -> None:
        if isinstance(message, Alarm):
            return self.alarms_changed.set()
        self.latest[topic := TOPIC_OF[type(message)]] = message
        return self.latencies.note(topic, message) if isinstance(message, Result) else None

    async def _read_storage(self) -> None:
        """Now and then as well, for what was published while we were away."""
        while True:
            self.alarms_changed.clear()
            with suppress(*TROUBLE):
                for topic in SHOWN if self.sockets else ():
                    if topic == "setpoint" or topic not in self.latest:
                        await self._catch_up(topic)
                if self.sockets:
                    self.board.put(
                        "alarms", (await self.storage.alarm_list()).ranked(only_active=False)
                    )
            await asyncio.sleep(BETWEEN_S)
            with suppress(TimeoutError):
                await asyncio.wait_for(self.alarms_changed.wait(), 2)

    async def _catch_up(self, topic: str) -> None:
        known, stored = self.latest.get(topic), await self.storage.latest(OUTPUTS[topic])
        if stored and stored.model == self.network.id and self.latest.get(topic) is known:
            self.latest[topic] = stored

    async def _keep_the_board(self) -> None:
        while True:
            if self.sockets:
                await self._show_the_news()
            await asyncio.sleep(BETWEEN_S)

    async def _show_the_news(self) -> None:
        news = {
            topic: one for topic, one in self.latest.items() if self.shown.get(topic) is not one
        }
        self.shown |= news
        for topic, message in news.items():
            view: object = message
            if isinstance(message, PowerFlowResult) and message.converged:
                view = await asyncio.to_thread(views.live_view, self.network, message)
            elif isinstance(message, EstimateResult):  # the page does not show the sigmas
                view = msgspec.structs.replace(message, buses=[], branches=[])
            self.board.put(topic, view)
        status = self.latest.get("status")
        assert status is None or isinstance(status, Status)
        ages = {
            topic: freshness(one, status, self.settings, None) for topic, one in self.shown.items()
        }
        pulse = {"now": time.time(), "model": self.network.id, "bus": self.bus.client.is_connected}
        self.board.put("pulse", pulse | {"freshness": ages})
        if "status" in news:
            self.board.put("latency", self.latencies.view())

    async def _feed(self, request: web.Request) -> web.StreamResponse:
        if len(self.sockets) >= MOST_PAGES:
            return refusal(f"{MOST_PAGES} pages are open already", 429)
        socket = web.WebSocketResponse(heartbeat=10, max_msg_size=1024, compress=False)
        await socket.prepare(request)
        self.sockets.add(socket)
        self.alarms_changed.set()
        sending = asyncio.create_task(self._send_changes(socket))
        try:
            async for _ in socket:
                pass
        finally:
            sending.cancel()
            self.sockets.discard(socket)
        return socket

    async def _send_changes(self, socket: web.WebSocketResponse) -> None:
        await self._show_the_news()  # the board may date from the last open page
        with suppress(ConnectionError):
            async for changes in self.board.changes():
                await socket.send_str(changes)

    async def _file(self, request: web.Request) -> web.StreamResponse:
        name, files = (
            request.match_info.get("name", "index.html"),
            {f.name: f for f in STATIC.iterdir()},
        )
        if name == "plotly.js" and (spec := find_spec("plotly")) and spec.origin:
            files[name] = Path(spec.origin).parent / "package_data" / "plotly.min.js"
        return (
            web.FileResponse(files[name], headers=_HEADERS)
            if name in files
            else refusal("no such file", 404)
        )

    async def _model(self, _: web.Request) -> web.StreamResponse:
        if not self.drawing or (self.drawing.done() and self.drawing.exception()):
            self.drawing = asyncio.wrap_future(
                self.pool.submit(
                    views.model_view,
                    self.network.id,
                    self.places,
                    self.criteria.monitoring.interfaces,
                )
            )
        return as_json(await asyncio.shield(self.drawing))

    async def _answer(
        self, view: Callable[..., object], rules: Any, request: web.Request
    ) -> web.StreamResponse:
        flow = self.latest.get("powerflow")
        if not (isinstance(flow, PowerFlowResult) and flow.converged and self.is_fresh(flow)):
            return refusal("there is no current state to start from", 409)
        if not 0 < (request.content_length or 0) <= MOST_QUESTION_BYTES:
            return refusal(f"post a question of up to {MOST_QUESTION_BYTES} bytes", 413)
        if self.questions >= MOST_QUESTIONS:
            return refusal("other questions are being worked out; try again", 429)
        self.questions += 1
        try:
            question = decode_input(await request.read(), views.Question, MOST_QUESTION_BYTES)
            answer = await asyncio.wrap_future(self.pool.submit(view, flow, question, rules))
        except (InputError, NoSolutionError, BrokenExecutor) as error:
            return refusal(str(error), 400 if isinstance(error, InputError) else 422)
        finally:
            self.questions -= 1
        if isinstance(answer, dict):  # a state, with its verdict
            verdict = self.latest.get("contingency")
            assert verdict is None or isinstance(verdict, ContingencyResult)
            answer["caveats"] = caveats_of(flow, verdict)
        return as_json({"ok": True, "received": flow.received, "answer": answer})

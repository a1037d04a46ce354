"""The demo's plot. It plays the plant and the operator; the services do the rest unprompted."""

import asyncio
from collections.abc import Callable

from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.redispatch.search import Effort
from opsbus.bus.connection import without_secrets
from opsbus.bus.inputs import Command
from opsbus.bus.model import Model
from opsbus.bus.outputs import Alarm, Output, Setpoint, Status
from opsbus.cli.live import show_banner
from opsbus.cli.messages import Printer
from opsbus.cli.terminal import say
from opsbus.errors import ServiceError
from opsbus.runtime.host import Host, find_services, hosting
from opsbus.runtime.settings import Settings
from opsbus_services.simulator.feed import Feed
from opsbus_services.simulator.incident import Incident, find_incident
from opsbus_services.simulator.plant import Plant
from opsbus_services.simulator.scenario import Event

SCAN_S = 0.5
READING_S = 3.0  # between scenes, for the person watching
PATIENCE_S = 600.0


async def play(settings: Settings, model: Model, *, once: bool) -> None:
    network, criteria = model.network, model.criteria
    async with hosting(settings, find_services(), model) as host:
        show_banner(host)
        base = await asyncio.to_thread(
            solve_power_flow, network, network.point, q_limits=criteria.q_limits
        )
        effort = Effort(settings.margin_pct / 100, settings.search_s)
        incident = await asyncio.to_thread(find_incident, base, criteria, effort)

        stage = _Stage(host, 0 if once else READING_S)
        await stage.listen()
        plant = Plant(network, base.point, q_limits=criteria.q_limits)
        feed = Feed(
            host.bus, plant, SCAN_S, lambda text: stage.printer.tell("simulator", text, "blue")
        )
        streaming = asyncio.create_task(feed.run())
        try:
            say()
            stage.printer.tell(
                "simulator", f"streams the state of {network.name} every {SCAN_S} s", "blue"
            )
            await stage.perform(feed, incident)
            if not once:
                watch = f"opsbus watch --nats {without_secrets(host.nats_url)}"
                stage.printer.tell("demo", f"the grid runs on: try `{watch}`. Ctrl-C stops it")
                await streaming
        finally:
            streaming.cancel()


class _Stage:
    def __init__(self, host: Host, pause_s: float) -> None:
        self.bus, self.pause_s = host.bus, pause_s
        self.printer = Printer(host.bus, host.model.network)
        self.status: Status | None = None
        self.advice: Setpoint | None = None
        self.violated: set[str] = set()  # the elements with a critical alarm
        self.news = asyncio.Event()

    async def listen(self) -> None:
        await self.printer.show_changes()
        for kind in (Status, Setpoint, Alarm):
            await self.bus.subscribe(kind, self._take)

    async def _take(self, message: Output) -> None:
        match message:
            case Status():
                self.status = message
            case Setpoint():
                self.advice = message
            case Alarm(state="active", severity="critical"):
                self.violated.add(message.element)
            case Alarm():
                self.violated.discard(message.element)
        self.news.set()

    async def perform(self, feed: Feed, incident: Incident) -> None:
        await self._until(
            "a first assessment", lambda: self.status and self.status.operating_state != "unknown"
        )
        await self._pause()
        feed.events.append(Event(at_s=0, trip=incident.branch))
        await self._until("the alarm", lambda: incident.elements <= self.violated)
        advice = await self._accept_advice()
        await self._until("the alarm to clear", lambda: not incident.elements & self.violated)
        if advice.secure:
            await self._until(
                "a secure grid", lambda: self.status and self.status.operating_state == "normal"
            )
            await self._until(
                "the advice to end", lambda: self.advice and self.advice.status == "withdrawn"
            )
        await self.bus.client.flush()
        self.printer.tell("demo", "the advice has cleared the incident", "bold green")

    async def _accept_advice(self) -> Setpoint:
        while True:
            await self._until(
                "advice",
                lambda: (
                    self.advice and self.advice.status == "recommended" and self.advice.setpoints
                ),
            )
            await self._pause()
            if (advice := self.advice) and (
                await self.bus.command(Command(action="accept", id=advice.id, user="the demo"))
            ).ok:
                return advice
            self.advice = None if self.advice is advice else self.advice

    async def _pause(self) -> None:
        await asyncio.sleep(self.pause_s)

    async def _until(self, what: str, condition: Callable[[], object]) -> None:
        try:
            async with asyncio.timeout(PATIENCE_S):
                while not condition():
                    self.news.clear()
                    await self.news.wait()
        except TimeoutError:
            raise ServiceError(f"the demo waited {PATIENCE_S:.0f} s for {what}") from None

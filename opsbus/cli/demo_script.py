"""The demo's plot. It plays the plant and the operator; the services do the rest unprompted."""

import asyncio
from collections.abc import Callable
from functools import partial

from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.redispatch.effort import Effort
from opsbus.bus.access import without_secrets
from opsbus.bus.inputs import Command
from opsbus.bus.model import Model
from opsbus.bus.outputs import Alarm, Output, Setpoint, StabilityResult, Status
from opsbus.cli.live import show_banner
from opsbus.cli.messages import Printer
from opsbus.cli.terminal import say
from opsbus.errors import ServiceError
from opsbus.formats.point_table import load_point_table
from opsbus.runtime.host import Host, find_services, hosting
from opsbus.runtime.pool import Pool
from opsbus.runtime.settings import Settings
from opsbus_services.simulator.bus_link import BusLink
from opsbus_services.simulator.incident import Incident, find_incident, find_meter
from opsbus_services.simulator.meters import Meters
from opsbus_services.simulator.plant import Plant
from opsbus_services.simulator.scenario import Event
from opsbus_services.simulator.simulation import Simulation

SCAN_S, SEARCH_S = 0.5, 2.0
READING_S = 3.0  # between scenes, for the person watching
PATIENCE_S = 600.0
LIGHT_LOAD, RISE_S = 0.6, 3.0


async def play(
    settings: Settings, model: Model, *, once: bool, stability: bool = False, manual: bool = False
) -> None:
    network, criteria = model.network, model.criteria
    async with hosting(settings, find_services(), model) as host:
        show_banner(host)
        base = await asyncio.to_thread(
            solve_power_flow, network, network.point, q_limits=criteria.q_limits
        )
        incident = None
        if not stability:
            say("Looking for a line whose trip a redispatch can cure.")
            with Pool(network) as pool:
                effort = Effort(settings.margin_pct / 100, SEARCH_S)
                search = pool.submit(find_incident, base, criteria, effort)
                incident = await asyncio.wrap_future(search)

        stage = _Stage(host, 0 if once else READING_S, manual)
        await stage.listen()
        table = load_point_table(settings.points, network, settings.accuracy)
        plant, link = (
            Plant(network, base.point, q_limits=criteria.q_limits),
            BusLink(host.bus, table),
        )
        tell = partial(stage.printer.tell, "simulator", style="blue")
        simulation = Simulation(plant, Meters(table), tell, scan_s=SCAN_S)
        if stability:
            plant.undergo(Event(at_s=0, load_scale=LIGHT_LOAD))
        await link.start()
        streaming = asyncio.create_task(simulation.run(link))
        try:
            say()
            tell(f"streams {len(table.tags):,} noisy points of {network.name} every {SCAN_S} s")
            await stage.begin()
            if incident:
                await stage.trip_a_line(simulation, incident, find_meter(base, table))
            else:
                await stage.raise_the_load(simulation)
            if not once:
                stage.printer.tell("demo", "Ctrl-C stops it")
                watch = f"opsbus watch --nats {without_secrets(host.nats_url)}"
                stage.printer.tell(
                    "demo", f"the grid runs on: open {host.http_url}, or try `{watch}`"
                )
                await streaming
        finally:
            streaming.cancel()


class _Stage:
    def __init__(self, host: Host, pause_s: float, is_manual: bool) -> None:
        self.bus, self.pause_s, self.is_manual, self.console = (
            host.bus,
            pause_s,
            is_manual,
            host.http_url,
        )
        self.printer = Printer(host.bus, host.model.network.describe)
        self.state, self.answered, self.has_simulated = "unknown", "", False
        self.bad_meters: set[str] = set()
        self.advice: Setpoint | None = None
        self.violated: set[str] = set()  # the elements with a critical alarm
        self.unstable: set[str] = set()
        self.news = asyncio.Event()

    async def listen(self) -> None:
        await self.printer.show_changes()
        for kind in (Status, Setpoint, Alarm, StabilityResult):
            await self.bus.subscribe(kind, self._take)

    async def _take(self, message: Output) -> None:
        match message:
            case Status():
                self.state = message.operating_state
            case StabilityResult():
                self.has_simulated = True
            case Setpoint():
                self.advice = message
            case Alarm(kind="bad_data"):
                self.bad_meters.add(message.element)
            case Alarm(kind="unstable", state="active"):
                self.unstable.add(message.id)
            case Alarm(kind="unstable"):
                self.unstable.discard(message.id)
            case Alarm(state="active", severity="critical"):
                self.violated.add(message.element)
            case Alarm():
                self.violated.discard(message.element)
        self.news.set()

    async def begin(self) -> None:
        await self._until("a first assessment", lambda: self.state != "unknown")
        await asyncio.sleep(self.pause_s)

    async def raise_the_load(self, simulation: Simulation) -> None:
        await self._until("a first simulation", lambda: self.has_simulated)
        plant = simulation.plant
        risen_at_s = plant.time_s + RISE_S + 2 * SCAN_S
        simulation.events.append(Event(at_s=plant.time_s, load_scale=1.0, ramp_s=RISE_S))
        await self._until("the alarm", lambda: self.unstable and plant.time_s > risen_at_s)
        await self._follow_advice(lambda: self._is_over() and not self.unstable)

    async def trip_a_line(self, simulation: Simulation, incident: Incident, meter: str) -> None:
        simulation.events.append(Event(at_s=0, wild=meter))
        await self._until("the bad meter to be found", lambda: meter in self.bad_meters)
        await asyncio.sleep(self.pause_s)
        simulation.events.append(Event(at_s=0, trip=incident.branch))
        await self._until("the alarm", lambda: incident.elements & self.violated)
        await self._follow_advice(
            lambda: (
                (self._is_over() or not incident.is_securable)
                and not incident.elements & self.violated
            )
        )

    def _is_over(self) -> bool:
        return bool(self.state == "normal" and self.advice and self.advice.status == "withdrawn")

    async def _follow_advice(self, is_cleared: Callable[[], bool]) -> None:
        while not is_cleared():
            await self._until(
                "advice to clear the alarm", lambda: is_cleared() or self._new_advice()
            )
            if advice := self._new_advice():
                await asyncio.sleep(self.pause_s)
                self.answered = advice.id
                if self.is_manual:
                    self.printer.tell(
                        "demo", f"you are the operator: accept it at {self.console}", "bold"
                    )
                else:
                    await self.bus.command(Command(action="accept", id=advice.id, user="the demo"))
        await self.bus.client.flush()
        self.printer.tell("demo", "the advice has cleared the incident", "bold green")

    def _new_advice(self) -> Setpoint | None:
        advice = self.advice
        is_open = advice and advice.status == "recommended" and advice.id != self.answered
        return advice if advice and is_open and advice.setpoints else None

    async def _until(self, what: str, condition: Callable[[], object]) -> None:
        try:
            async with asyncio.timeout(None if self.is_manual else PATIENCE_S):
                while not condition():
                    self.news.clear()
                    await self.news.wait()
        except TimeoutError:
            raise ServiceError(f"the demo waited {PATIENCE_S:.0f} s for {what}") from None

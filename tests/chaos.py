"""Replicated services on three NATS servers and Dask, under random faults, with a record of it all.

A line trips and returns again and again, while an operator acknowledges every alarm, accepts
advice, and keeps reading the HTTP API. `history.py` judges the record.
"""

import asyncio
import itertools
import random
import signal
import sys
import time
from contextlib import AsyncExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import aiohttp
import msgpack
import nats
import psutil

from deployed import Site, free_ports, spawn
from history import STALE_S, History
from live import Program, eventually, state_of, true_case

PARTS = {"solvers": ("powerflow", "contingency"), "advice": ("redispatch",), "alarms": ("alarms",)}
FAULTS = [
    *itertools.product(("kill", "pause"), ("worker", "service", "server", "dask")),
    ("cut", "service"),
    ("mute", "service"),  # its connections stay open, and carry nothing
]
SCAN_S, PHASE_S, LASTING_S = 0.25, 3.0, (1, 2.5, 3.5, 4)
TROUBLE = nats.errors.Error, TimeoutError, aiohttp.ClientError


class Line:
    """One process's connections to the servers."""

    def __init__(self):
        self.writers, self.is_up, self.carries = set(), True, asyncio.Event()
        self.carries.set()

    async def carry(self, port, reader, writer):
        ends = {writer}
        with suppress(OSError, asyncio.CancelledError):
            if self.is_up:
                far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
                self.writers |= (ends := {writer, far_writer})
                await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))
        self.writers -= ends
        for end in ends:
            end.transport.abort()

    async def _copy(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                await self.carries.wait()
                writer.write(data)
        writer.transport.abort()

    @contextmanager
    def cut(self):
        self.is_up = False
        for writer in self.writers:
            writer.transport.abort()
        yield
        self.is_up = True

    @contextmanager
    def mute(self):
        self.carries.clear()
        yield
        self.carries.set()


@dataclass
class Member:
    name: str
    command: list
    variables: dict
    ready: str  # what it prints
    line: Line | None = None
    http: str = ""
    program: Program | None = None
    log: str = ""

    async def start(self):
        self.program = await spawn(*self.command, variables=self.variables)

    async def stop(self):
        if self.program:
            await self.program.kill()
            self.log, self.program = self.log + self.program.output, None


class Rig:
    def __init__(self, folder, without=""):
        """`without` names a guard for unguarded.py to remove."""
        self.site, self.without, self.history = Site(folder), without, History()
        self.members = {"server": [], "dask": [], "service": []}
        self.is_tripped, self.alternates, self.verdict_time = False, True, 0.0

    async def __aenter__(self):
        self.stack = AsyncExitStack()
        try:
            await self._start()
        except BaseException:
            await self.stack.aclose()
            raise
        return self

    async def __aexit__(self, *_):
        await self.stack.aclose()

    async def _start(self):
        site, ports = self.site, free_ports(6)
        ports, routes = ports[:3], ports[3:]
        dask = await self.stack.enter_async_context(site.scheduler())
        for k in range(3):
            await self._add(
                "server", Member(f"server {k}", *site.cluster_member(k, ports, routes), "is ready")
            )
        for k in range(2):
            await self._add(
                "dask", Member(f"dask {k}", site.dask("worker", dask), {}, "Registered to")
            )
        for part, k in itertools.product(PARTS, range(2)):
            await self._add("service", await self._service(part, k, ports, dask))
        for member in itertools.chain(*self.members.values()):
            await member.program.prints(member.ready)

        async def ignore(_):
            pass

        urls = [f"tls://127.0.0.1:{port}" for port in ports]
        options = {
            "tls": site.trust(),
            "error_cb": ignore,
            "max_reconnect_attempts": -1,
            "pending_size": 0,
        }
        options |= {"ping_interval": 1, "reconnect_time_wait": 0.3, "connect_timeout": 1}
        self.feed, self.operator = [
            await site.connect(user, urls, **options) for user in ("feed", "operator")
        ]
        for client in (self.feed, self.operator):
            self.stack.push_async_callback(_close, client)
        await self.operator.subscribe("opsbus.main.*", cb=self._hear)
        self.http = await self.stack.enter_async_context(
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(2))
        )
        self.duties = [
            asyncio.create_task(duty())
            for duty in (self._play, self._operate, self._read, self._read)
        ]
        self.stack.push_async_callback(self._stop_duties)

    async def _stop_duties(self):
        while waiting := [duty for duty in self.duties if duty.cancel()]:
            await asyncio.wait(waiting, timeout=0.1)
        for duty in self.duties:
            assert duty.cancelled(), duty.exception()

    async def _add(self, kind, member):
        self.members[kind].append(member)
        self.stack.push_async_callback(member.stop)
        await member.start()

    async def _service(self, part, number, ports, dask):
        line, (http, *own) = Line(), free_ports(4)
        for port, real in zip(own, ports, strict=True):
            proxy = await asyncio.start_server(partial(line.carry, real), "127.0.0.1", port)
            self.stack.callback(proxy.close)
        settings = self.site.login("redispatch" if part == "advice" else "services")
        settings |= self.site.dask_settings() | {"cluster": f"tls://127.0.0.1:{dask}"}
        settings |= {
            "nats": ",".join(f"tls://127.0.0.1:{port}" for port in own),
            "nats_ca": self.site.ca,
        }
        settings |= {"copies": 3, "http_port": http, "stale_s": STALE_S}
        entry = (
            [Path(__file__).parent / "unguarded.py", self.without]
            if self.without
            else ["-m", "opsbus"]
        )
        command = [
            sys.executable,
            *entry,
            "run",
            *PARTS[part],
            *["--case", "demo30"] * (part == "advice"),
        ]
        variables = {f"OPSBUS_{name.upper()}": value for name, value in settings.items()}
        return Member(
            f"{part} {number}", command, variables, "is ready", line, f"http://127.0.0.1:{http}"
        )

    async def _play(self):
        states = state_of(true_case()), state_of(true_case(6))
        while True:
            self.is_tripped = not self.alternates or time.time() % (2 * PHASE_S) > PHASE_S
            with suppress(*TROUBLE):
                state = states[self.is_tripped] | {"time": time.time()}
                await self.feed.publish("opsbus.main.state", msgpack.packb(state))
            await asyncio.sleep(SCAN_S)

    async def _hear(self, message):
        topic = message.subject.split(".")[-1]
        if topic in ("contingency", "status", "alarm", "setpoint", "heartbeat"):
            self.history.hear(topic, msgpack.unpackb(message.data))

    async def _operate(self):
        """Answers what it has heard, and tries again what got no answer."""
        for attempt in itertools.count():
            await asyncio.sleep(0.1)
            for action, about in self.history.unanswered():
                command = {"action": action, "id": about["id"], "user": f"attempt {attempt}"}
                with suppress(*TROUBLE):
                    reply = await self.operator.request(
                        "opsbus.main.command", msgpack.packb(command), 1
                    )
                    if msgpack.unpackb(reply.data)["ok"]:
                        self.history.confirmed.append((action, about))

    async def _read(self):
        for member in itertools.cycle(self.members["service"]):
            await asyncio.sleep(0.1)
            for topic in ("powerflow", "status", "history?limit=5"):
                asked = time.time()
                with suppress(*TROUBLE):
                    async with self.http.get(f"{member.http}/api/v1/main/{topic}") as response:
                        if response.status == 200:
                            self.history.read(topic, asked, await response.json())

    async def results_since(self, moment):
        """Waits until all three parts have been heard from again."""
        await eventually(lambda: self.history.resumed(moment))

    async def strike(self, draw, how, kind):
        """One fault, its repair, and the wait until every part has a spare again."""
        services = self.members["service"]
        member = draw.choice(services[:4] if kind == "worker" else self.members[kind])
        if kind in ("worker", "service") and draw.random() < 0.8:  # mostly the one at work
            pair = [one for one in services if one.name[:-1] == member.name[:-1]]
            member = next(iter([one for one in pair if await self.leads(one)]), member)
        process = psutil.Process(member.program.process.pid)
        if kind == "worker":
            process = draw.choice(member.program.workers() or [process])
        began, lasting_s = time.time(), draw.choice(LASTING_S)
        if how == "kill":
            process.kill()
            if process.pid == member.program.process.pid:
                await member.stop()
                await asyncio.sleep(lasting_s / 2)
                await member.start()
        else:
            with _paused(process) if how == "pause" else getattr(member.line, how)():
                await asyncio.sleep(lasting_s)
                if lasting_s == max(LASTING_S):  # the others must manage without it
                    await self.results_since(time.time())
            if how == "mute" or kind == "server":
                self.history.held_up.append((began, time.time()))
        await self.results_since(began)
        if (how, kind) == ("pause", "dask"):  # Dask may have dismissed it
            await member.stop()
            await member.start()
        await member.program.prints(member.ready)
        await self.results_since(time.time())
        self.history.faults.append((f"{how} {kind} ({member.name})", began, time.time()))

    async def leads(self, member):
        with suppress(*TROUBLE):
            async with self.http.get(f"{member.http}/metrics") as response:
                lines = (await response.text()).splitlines()
            return any(line.startswith("opsbus_leading") and line.endswith("1.0") for line in lines)

    async def finish(self):
        """Leaves the line out, and reads back all that is stored."""
        self.alternates = False
        await self.results_since(time.time() + SCAN_S)
        await self._stop_duties()
        stored = self.operator.jetstream()
        state = (await stored.stream_info("opsbus-main-events")).state
        for seq in range(1, state.last_seq + 1):
            raw = await stored.get_msg("opsbus-main-events", seq)
            self.history.stored[seq] = raw.subject.split(".")[-1], msgpack.unpackb(raw.data)
        return self.history


async def _close(client):
    with suppress(OSError, *TROUBLE):
        await client.close()


@contextmanager
def _paused(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        with suppress(psutil.NoSuchProcess):  # a pool kills its frozen worker
            process.send_signal(signal.SIGCONT)


async def run(folder, faults, seed=0, without="", tell=lambda *fault: None):
    draw = random.Random(seed)
    rig = Rig(folder, without)
    try:
        async with rig:
            await rig.results_since(time.time())
            for how, kind in faults:
                await rig.strike(draw, how, kind)
                tell(rig.history)
            return await rig.finish()
    finally:
        for member in itertools.chain(*rig.members.values()):
            (folder / f"{member.name}.log").write_text(member.log)

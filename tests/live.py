"""Drives real opsbus processes as a user's program would: nats-py, msgpack and HTTP alone."""

import asyncio
import json
import os
import re
import signal
import sys
import time
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import aiohttp
import msgpack
import nats
import psutil
from prometheus_client.parser import text_string_to_metric_families
from pypower.idx_brch import BR_STATUS
from pypower.idx_bus import PD, QD, VA, VM

import grids
import oracle
from opsbus.bus.server import embedded_server

PATIENCE_S = float(os.environ.get("PATIENCE_S", 120))  # the first run compiles


async def eventually(check):
    """The first true value of a function or coroutine function."""
    async with asyncio.timeout(PATIENCE_S):
        while True:
            value = check()
            if value := (await value if asyncio.iscoroutine(value) else value):
                return value
            await asyncio.sleep(0.02)


class Program:
    def __init__(self, process):
        self.process, self.output = process, ""
        self.reading = asyncio.create_task(self._read())

    async def _read(self):
        while chunk := await self.process.stdout.read(65536):
            self.output += chunk.decode(errors="replace")

    async def prints(self, pattern):
        await eventually(lambda: re.search(pattern, self.output) or self.reading.done())
        found = re.search(pattern, self.output)
        assert found, self.output
        return found

    def family(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def workers(self):
        """The fork server's children."""
        return [
            one for child in psutil.Process(self.process.pid).children() for one in child.children()
        ]

    async def ended(self):
        async with asyncio.timeout(PATIENCE_S):
            await self.reading
            return await self.process.wait()

    async def kill(self):
        """The process alone: its children must notice by themselves."""
        with suppress(ProcessLookupError):
            self.process.kill()
        return await self.ended()

    async def interrupt(self):
        """Ctrl-C, which a terminal sends to the whole process group."""
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGINT)
        return await self.ended()


@asynccontextmanager
async def program(*arguments, script=False, **settings):
    variables = {f"OPSBUS_{name.upper()}": str(value) for name, value in settings.items()}
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, *([] if script else ["-m", "opsbus"]), *map(str, arguments)),
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
        env=os.environ | {"OPSBUS_HTTP_PORT": "0", "OPSBUS_PORT": "0"} | variables,
        start_new_session=True,
    )
    running = Program(process)
    try:
        yield running
    finally:
        if process.returncode is None:
            await running.interrupt()
        print(running.output)
    assert "Traceback" not in running.output


class Client:
    def __init__(self, host, bus, url, http):
        self.host, self.bus, self.url, self.http, self.seen = host, bus, url, http, []

    async def listen(self):
        self.listening = await self.bus.subscribe("opsbus.main.*", cb=self._take)
        await self.bus.flush()

    async def _take(self, message):
        topic = message.subject.split(".")[-1]
        if topic == "state" and b"opsbus estimator" in message.data:
            self.seen.append((topic, msgpack.unpackb(message.data)))
        if topic not in ("load", "generation", "state", "telemetry", "command"):
            self.seen.append((topic, msgpack.unpackb(message.data)))

    def all(self, topic, since=0, **fields):
        return [m for t, m in self.seen[since:] if t == topic and fields.items() <= m.items()]

    async def next(self, topic, since=0, **fields):
        return (await eventually(lambda: self.all(topic, since, **fields)))[0]

    async def send(self, topic, as_json=False, **fields):
        """Returns the message's time."""
        fields.setdefault("time", time.time())
        await self.send_bytes(
            topic, json.dumps(fields).encode() if as_json else msgpack.packb(fields)
        )
        return fields["time"]

    async def send_bytes(self, topic, data):
        await self.bus.publish(f"opsbus.main.{topic}", data)

    async def solved(self, topic, result="powerflow", **fields):
        return await self.next(result, len(self.seen), source_time=await self.send(topic, **fields))

    @asynccontextmanager
    async def feeding(self, topic, **fields):
        async def feed():
            while True:
                await self.send(topic, **fields)
                await asyncio.sleep(0.3)

        task = asyncio.create_task(feed())
        try:
            yield
        finally:
            task.cancel()

    async def command(self, action, id, **more):
        request = msgpack.packb({"action": action, "id": id, "user": "ana", **more})
        return msgpack.unpackb(
            (await self.bus.request("opsbus.main.command", request, timeout=30)).data
        )

    async def get(self, path):
        async with aiohttp.ClientSession() as session, session.get(self.http + path) as response:
            is_json = response.content_type == "application/json"
            return response.status, await (response.json() if is_json else response.text())

    async def post(self, topic, headers=None, **fields):
        url = f"{self.http}/api/v1/main/{topic}"
        async with (
            aiohttp.ClientSession() as session,
            session.post(url, json=fields, headers=headers) as response,
        ):
            return response.status, await response.json()

    async def api(self, topic):
        return (await self.get(f"/api/v1/main/{topic}"))[1]

    async def metric(self, name, **labels):
        samples = [
            s
            for f in text_string_to_metric_families((await self.get("/metrics"))[1])
            for s in f.samples
        ]
        (value,) = [
            s.value for s in samples if s.name == name and s.labels == {"grid": "main", **labels}
        ]
        return value


@asynccontextmanager
async def hosted(*arguments, embedded=False, **settings):
    """`opsbus up ...` or `opsbus run ...`, with a client that has heard nothing yet.

    `embedded` gives a `run` a server of its own, which starts sooner than a whole `up`.
    """
    async with AsyncExitStack() as stack:
        if embedded:
            settings["nats"] = (await stack.enter_async_context(embedded_server(0, None))).url
        host = await stack.enter_async_context(program(*arguments, **settings))
        url, http = (await host.prints(r"(nats://[\d.:]+).*\n.*(http://[\d.:]+),")).groups()
        bus = await nats.connect(url, allow_reconnect=False)
        stack.push_async_callback(_close, bus)
        client = Client(host, bus, url, http)
        await client.listen()
        yield client


async def _close(bus):
    with suppress(OSError, nats.errors.Error):
        await bus.close()


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def true_case(*open_branches, path=grids.DEMO):
    case = oracle.load(path)
    case["branch"][[k - 1 for k in open_branches], BR_STATUS] = 0
    return case


def state_of(case):
    bus = oracle.power_flow(case, q_limits=True)["bus"]
    return {
        "bus": bus[:, 0].astype(int).tolist(),
        "vm_pu": bus[:, VM].tolist(),
        "va_deg": bus[:, VA].tolist(),
        "load_p_mw": bus[:, PD].tolist(),
        "load_q_mvar": bus[:, QD].tolist(),
        "open_branches": [k + 1 for k, on in enumerate(case["branch"][:, BR_STATUS]) if not on],
    }

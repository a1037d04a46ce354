"""What the IEC 104 tests stand on: a bus with a model, and the independent peer as a process."""

import asyncio
import json
import os
import shutil
import socket
import subprocess
import time
from contextlib import asynccontextmanager, suppress
from functools import cache
from pathlib import Path

import pytest

from live import Program, eventually
from opsbus.bus.connection import connect
from opsbus.bus.inputs import Telemetry
from opsbus.bus.model import pack
from opsbus.bus.outputs import Setpoint
from opsbus.bus.server import embedded_server
from opsbus.bus.storage import Storage
from opsbus.cli.live import read_model
from opsbus.grid.findings import UnitSetpoint
from opsbus.runtime.settings import Settings

# hat-drivers pins aiohttp, so it cannot share our environment.
PEER_PYTHON = ("uv", "run", "--no-project", "--with", "hat-drivers==0.10.10", "python")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Centre:
    """A control centre's view of the bus."""

    def __init__(self, url, bus, network):
        self.url, self.bus, self.network, self.frames = url, bus, network, []

    async def _take(self, frame):
        self.frames.append(frame)

    def latest(self, since=0):
        """Each tag's value, or None where it is invalid."""
        return {
            tag: value if valid else None
            for frame in self.frames[since:]
            for tag, value, valid in zip(frame.points, frame.values, frame.valid, strict=True)
        }

    async def shows(self, wanted, since=0):
        await eventually(lambda: all(self.latest(since).get(t, "") == v for t, v in wanted.items()))

    async def advise(self, id, *units, **changes):
        fields = {"status": "accepted", "expires": time.time() + 300, "model": self.network.id}
        await self.bus.publish(
            Setpoint(
                id=id,
                setpoints=[UnitSetpoint(*unit) for unit in units],
                reasons=[],
                secure=True,
                cost=None,
                cost_of_security=None,
                uncovered=[],
                uncovered_count=0,
                **fields | changes,
            )
        )


@asynccontextmanager
async def control_centre(case):
    model = read_model(case, Settings())
    async with embedded_server(0, None) as server, connect(server.url, "main") as bus:
        await Storage(bus).create()
        await Storage(bus).put_model(pack(model))
        centre = Centre(server.url, bus, model.network)
        await bus.subscribe(Telemetry, centre._take)
        yield centre


class Peer(Program):
    def all(self, event, **fields):
        lines = self.output.split("\n")[:-1]
        events = [json.loads(line) for line in lines if line.startswith("{")]
        return [e for e in events if (fields | {"event": event}).items() <= e.items()]

    async def next(self, event, skip=0, **fields):
        await eventually(lambda: self.all(event, **fields)[skip:] or self.reading.done())
        assert self.all(event, **fields)[skip:], self.output
        return self.all(event, **fields)[skip]

    async def do(self, action, **fields):
        done = len(self.all("done"))
        self.process.stdin.write(json.dumps({"action": action, **fields}).encode() + b"\n")
        await self.next("done", skip=done)


@cache
def _why_no_peer():
    if not shutil.which("uv"):
        return "uv is not on the path"
    trial = subprocess.run(
        [*PEER_PYTHON, "-c", "import hat.drivers.iec104"], capture_output=True, text=True
    )
    return f"it exits with {trial.returncode}: {trial.stderr[-300:]}" if trial.returncode else None


@asynccontextmanager
async def peer(role, port):
    if reason := _why_no_peer():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no hat-drivers: {reason}")
    process = await asyncio.create_subprocess_exec(
        *(*PEER_PYTHON, Path(__file__).with_name("iec104_peer.py"), role, str(port)),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=True,
    )
    running = Peer(process)
    try:
        await running.next("ready")
        yield running
    finally:
        with suppress(OSError):
            process.stdin.close()
        await running.ended()
        print(running.output[-3000:])

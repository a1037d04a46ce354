"""Starts `opsbus up` again and again, interrupts it at a random moment, and times its end.

    python benchmarks/interrupts.py [--count 100] [--seed 1] [--cold] [--python OTHER/bin/python]

Two moments in three fall anywhere in the start or just after it. The third falls within a few
milliseconds of a contingency result that raises alarms, when the most tasks are awake.
"""

import argparse
import asyncio
import os
import random
import re
import signal
import statistics
import sys
import tempfile
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec
import nats
import psutil

from common import print_machine

LIMIT_S = 5.0
HUNG_S = 10.0
START_S = 300.0
AFTER_RESULT_S = 0.003
MARK = "INTERRUPTED_START"  # in the environment, it finds the processes that lose their parent


@dataclass
class Plan:
    delay_s: float
    after_result: bool = False  # or else the delay counts from the start
    number: signal.Signals = signal.SIGINT
    to_group: bool = True


@dataclass
class Ending:
    signalled_at_s: float
    took_s: float
    status: int | None
    leftovers: int
    output: str

    def faults(self) -> list[str]:
        found = {
            f"over {LIMIT_S:g} s": self.took_s > LIMIT_S,
            "hung": self.status is None,
            "left a process": self.leftovers > 0,
            "printed a traceback": "Traceback" in self.output,
            "was cut short": "cut short" in self.output,
        }
        return [fault for fault, is_found in found.items() if is_found]


def marked(mark: str) -> list[psutil.Process]:
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get(MARK) == mark and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


async def raise_alarms(log: Path) -> nats.NATS:
    """Returns with the first contingency result."""
    while "Waiting for input" not in log.read_text():
        await asyncio.sleep(0.02)
    url = re.findall(r"nats://[\d.:]+", log.read_text())[0]

    async def ignore(_: Exception) -> None:
        """The server is about to go."""

    client = await nats.connect(url, allow_reconnect=False, error_cb=ignore)
    results = await client.subscribe("opsbus.main.contingency")
    load = {"time": time.time(), "bus": [8], "p_mw": [60.0], "q_mvar": [40.0]}
    await client.publish("opsbus.main.load", msgspec.msgpack.encode(load))
    await results.next_msg(START_S)
    return client


async def interrupt(plan: Plan, python: str, is_cold: bool) -> Ending:
    mark = uuid.uuid4().hex
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log"
        variables = {MARK: mark, "OPSBUS_PORT": "0", "OPSBUS_HTTP_PORT": "0", "TMPDIR": folder}
        if is_cold:
            variables["XDG_CACHE_HOME"] = folder
        started = time.monotonic()
        with log.open("wb") as output:
            process = await asyncio.create_subprocess_exec(
                *(python, "-m", "opsbus", "up", "demo30"),
                stdout=output,
                stderr=output,
                cwd=folder,
                env=os.environ | variables,
                start_new_session=True,
            )
        client = None
        try:
            if plan.after_result:
                client = await asyncio.wait_for(raise_alarms(log), START_S)
            await asyncio.sleep(plan.delay_s)
            send = os.killpg if plan.to_group else os.kill
            send(process.pid, plan.number)
            signalled = time.monotonic()
            with suppress(TimeoutError):
                await asyncio.wait_for(process.wait(), HUNG_S)
            took_s = time.monotonic() - signalled
            left = len(marked(mark))
            return Ending(signalled - started, took_s, process.returncode, left, log.read_text())
        finally:
            for leftover in marked(mark):
                with suppress(psutil.Error):
                    leftover.kill()
            await process.wait()
            if client:
                with suppress(OSError):
                    await client.close()


def draw(chance: random.Random, start_s: float) -> Plan:
    after_result = chance.random() < 1 / 3
    return Plan(
        delay_s=chance.uniform(0, AFTER_RESULT_S if after_result else 1.1 * start_s),
        after_result=after_result,
        number=chance.choice([signal.SIGINT, signal.SIGTERM]),
        to_group=chance.choice([True, False]),
    )


async def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cold", action="store_true", help="start with no compiled kernels")
    parser.add_argument("--python", default=sys.executable, help="that of another installation")
    options = parser.parse_args()
    print_machine("nats-py")
    for _ in range(1 if options.cold else 2):  # the first may have to fill the cache
        trial = await interrupt(Plan(1.0, after_result=True), options.python, options.cold)
    start_s = trial.signalled_at_s - 1.0
    print(f"A start takes {start_s:.1f} s, up to its first result.")

    chance = random.Random(options.seed)
    endings = []
    for index in range(options.count):
        plan = draw(chance, start_s)
        ending = await interrupt(plan, options.python, options.cold)
        endings.append(ending)
        if ending.faults():
            print(f"Start {index}, {plan}: {', '.join(ending.faults())}", flush=True)
            print(ending.output[-1500:])

    times = [ending.took_s for ending in endings]
    faults = [fault for ending in endings for fault in ending.faults()]
    print(
        f"{len(times)} starts: median {statistics.median(times):.2f} s, slowest {max(times):.2f} s"
    )
    print(f"Processes left: {sum(ending.leftovers for ending in endings)}")
    for fault in sorted(set(faults)):
        print(f"{faults.count(fault)} {fault}")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(asyncio.run(main()))

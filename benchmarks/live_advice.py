"""Through a real `opsbus up`, with its known violations: from a trip to verified advice.

live_advice.py [CASE TRIP…]
"""

import asyncio
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import msgpack
import nats
from nats.aio.subscription import Subscription

import common
import opsbus
from latency import sent, started
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.bus.columns import state_columns

# Each of these trips brings new overloads after outages.
DEFAULT = "case9241pegase", "branch.381", "branch.924", "branch.1842", "branch.9858"


def state_of(network: opsbus.Network, trips: list[str]) -> dict[str, Any]:
    tripped = opsbus.modified(network, trip=trips)
    return state_columns(network, solve_power_flow(tripped, tripped.point, q_limits=True).point)


async def answer_to(stamp: float, subscription: Subscription) -> dict[str, Any]:
    while True:
        message: dict[str, Any] = msgpack.unpackb((await subscription.next_msg(900)).data)
        if message["source_time"] == stamp:
            return message


async def measure(case: str, known: Path, trips: list[str]) -> None:
    network = opsbus.read_case(case)
    command = "up", case, "--known", str(known), "--port", "0"
    async with started(*command) as (_, url), await nats.connect(url) as client:
        verdicts = await client.subscribe("opsbus.main.contingency")
        advice = await client.subscribe("opsbus.main.setpoint")
        print("| Trip | One run, s | To advice, s | Runs | Actions | MW | Insecure outages |")
        for trip in trips:
            stamp, _ = await sent(client, "state", state_of(network, []))
            run_s = (await answer_to(stamp, verdicts))["solve_s"]
            stamp, at = await sent(client, "state", state_of(network, [trip]))
            found = await answer_to(stamp, advice)
            while found["status"] != "recommended":
                found = await answer_to(stamp, advice)
            wait_s = time.perf_counter() - at
            insecure = (await answer_to(stamp, verdicts))["insecure"]
            moved_mw = sum(abs(unit["delta_mw"]) for unit in found["setpoints"])
            print(
                f"| {trip} | {run_s:.1f} | {wait_s:.1f} | {wait_s / run_s:.1f} "
                f"| {len(found['setpoints'])} | {moved_mw:.0f} "
                f"| {insecure}, then {found['uncovered_count']} |",
                flush=True,
            )


def main() -> None:
    common.print_machine("numba", "highspy")
    name, *trips = sys.argv[1:] or DEFAULT
    case = str(common.case_path(name))
    os.environ["OPSBUS_STALE_S"] = "900"  # one state must outlast the search for its advice
    with tempfile.TemporaryDirectory() as folder:
        known = Path(folder, "known.csv")
        opsbus.contingencies(case, write_known=known, workers=2)
        asyncio.run(measure(case, known, trips))


if __name__ == "__main__":
    main()

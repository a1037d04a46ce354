"""Routes to a wrong `normal`, and to advice that is wrongly called secure, on the real services."""

import asyncio
import json
import time
from contextlib import contextmanager

import numpy as np
import pytest
import pytest_asyncio
from pypower.idx_brch import TAP
from pypower.idx_bus import BUS_TYPE, PD, QD
from pypower.idx_gen import PG, VG

import grids
import oracle
from live import eventually, hosted, state_of, true_case
from test_alarms import LOOP, OVERLOAD, feeder
from test_live_telemetry import frame, solved

pytestmark = pytest.mark.asyncio(loop_scope="module")
LINE_2_6 = 6
TAPPED = 11
NORMAL = oracle.readings(solved()) | {"branch.6.closed": 1, f"branch.{TAPPED}.tap": 0.9778}


def stored(name):
    """Each shows the grid without line 2-6, which overloads line 4-6."""
    fields = json.loads((grids.ROOT / f"tests/stored/live/{name}.json").read_text())
    return fields | {"time": time.time()}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def running():
    services = "run", "estimator", "redispatch", *LOOP[1:4], "--case", "demo30"
    async with hosted(*services, embedded=True, stale_s=600, point_age_s=600) as client:
        yield client


@pytest_asyncio.fixture(loop_scope="module")
async def grid(running):
    await running.solved("state", **state_of(true_case()), offline_generators=[])
    sent = await running.send("state", **state_of(true_case()), tap_branch=[11], tap_ratio=[0.9778])
    await running.next("status", source_time=sent, operating_state="normal")
    await running.next("contingency", source_time=sent)  # the status may rest on the one before
    await eventually(lambda: all(m["status"] == "withdrawn" for m in running.all("setpoint")[-1:]))
    running.seen.clear()
    return running


@contextmanager
def paused(workers):
    try:
        for worker in workers:
            worker.suspend()
        yield
    finally:
        for worker in workers:
            worker.resume()


async def settled_status(grid, sent):
    """The status once the outages have been run for an input."""
    verdict = await grid.next("contingency", source_time=sent)

    def later():
        return [one for one in grid.all("status") if one["time"] > verdict["time"]][1:]

    return (await eventually(later))[-1]


@pytest.mark.parametrize(
    ("control", "wrong", "words"),
    [
        ("state_degrees", "state_radians", ["radians", "degrees"]),
        ("telemetry_good", "telemetry_pu_for_mw", ["per unit", "Send MW"]),
        ("telemetry_good", "telemetry_kv_for_pu", ["look like kV", "scale"]),
    ],
)
async def test_a_wrong_unit_does_not_end_an_emergency(grid, control, wrong, words):
    topic = control.partition("_")[0]
    sent = await grid.send(topic, **stored(control))
    await grid.next("status", source_time=sent, operating_state="emergency")
    since = len(grid.seen)
    assert (await grid.post(topic, **stored(wrong)))[0] == 200
    await grid.next("status", since, operating_state="unknown")
    (alarm,) = [one for one in grid.all("alarm", since) if words[0] in one["text"]]
    assert (alarm["severity"], words[1] in alarm["text"]) == ("critical", True)
    assert not grid.all("alarm", since, kind="overload", state="cleared")
    assert not grid.all("contingency", since, secure=True)
    assert not grid.all("status", since, operating_state="normal")

    sent = await grid.send(topic, **stored(control))
    await grid.next("alarm", since, id=alarm["id"], state="cleared")
    await grid.next("status", source_time=sent, operating_state="emergency")


async def test_a_state_in_kv_is_refused_with_the_cure(grid):
    state = state_of(true_case())
    kv = (np.array(state["vm_pu"]) * true_case()["bus"][:, 9]).tolist()
    status, reply = await grid.post("state", time=time.time(), **state | {"vm_pu": kv})
    assert (status, "look like kV" in reply["reason"]) == (400, True)


async def test_what_is_filled_in_after_a_tap_change_is_not_normal(grid):
    flows_only = [not name.endswith((".p", ".q")) for name in NORMAL]
    sent = await grid.send("telemetry", **frame(NORMAL), valid=flows_only)
    await grid.next("status", source_time=sent, operating_state="normal")
    sent = await grid.send("telemetry", points=[f"branch.{TAPPED}.tap"], values=[0.98])
    status = await settled_status(grid, sent)
    assert (status["operating_state"], "filled in" in status["caveats"][0]) == ("unknown", True)
    assert not grid.all("status", source_time=sent, operating_state="normal")

    case = true_case()
    case["branch"][TAPPED - 1, TAP] = 0.98
    readings = oracle.readings(oracle.power_flow(case, q_limits=True))
    sent = await grid.send("telemetry", **frame(readings))
    await grid.next("status", source_time=sent, operating_state="normal", caveats=[])


async def test_an_alarm_is_not_cleared_by_a_guess(grid):
    case = true_case()
    case["bus"][29, PD] = 25
    readings = NORMAL | oracle.readings(oracle.power_flow(case, q_limits=True))
    await grid.send("telemetry", **frame(readings))
    await grid.next("alarm", id="overload.branch.38", severity="critical")
    sent = await grid.send("state", **state_of(true_case()), unobservable=[30])
    assert (await settled_status(grid, sent))["operating_state"] == "emergency"
    assert not grid.all("alarm", id="overload.branch.38", state="cleared")
    await grid.send("telemetry", **frame(NORMAL))
    await grid.next("alarm", id="overload.branch.38", state="cleared")


async def test_a_state_between_two_loads_is_checked(grid):
    load = {"bus": [7], "p_mw": [22.8]}
    wrong = state_of(true_case(LINE_2_6)) | {"open_branches": []}
    with paused(grid.host.workers()):
        for topic, fields in (("load", load), ("state", wrong), ("load", load)):
            sent = time.time()
            assert (await grid.post(topic, time=sent, **fields))[0] == 200
    assert (await grid.next("powerflow", source_time=sent))["state_error_pu"] > 0.03
    await grid.next("alarm", id="mismatch.state", state="active")
    assert (await settled_status(grid, sent))["operating_state"] == "unknown"


def loads(share):
    bus = true_case()["bus"]
    return {"bus": list(range(1, 31)), "p_mw": (share * bus[:, PD]).tolist()}


@pytest.mark.parametrize("left", [0.1, 0.5])
async def test_load_that_vanishes_between_two_scans(grid, left):
    sent = await grid.send("load", **loads(left))
    alarm = await grid.next("alarm", id="demand.grid", severity="critical")
    assert (alarm["value"], alarm["limit"]) == pytest.approx((left * 189.2, 189.2))
    assert (await settled_status(grid, sent))["operating_state"] != "normal"
    await grid.send("load", **loads(1))
    await grid.next("alarm", id="demand.grid", state="cleared")


async def test_load_that_falls_through_the_night_raises_no_alarm(grid):
    for hour, share in enumerate([1, 0.8, 0.6, 0.45, 0.35]):
        await grid.solved("load", time=3600 * hour, source="night", **loads(share))
    await grid.next("status", source_time=3600 * hour)
    assert not grid.all("alarm", id="demand.grid", state="active")


def is_secure_after(case, advice):
    """By PYPOWER, for the intact grid and the loss of each line."""
    for unit in advice["setpoints"]:
        case["gen"][unit["id"] - 1, [PG, VG]] = unit["p_mw"], unit["vm_pu"]
    base = oracle.power_flow(case, q_limits=True)
    base["bus"][:, BUS_TYPE] = case["bus"][:, BUS_TYPE]
    after = (oracle.power_flow(oracle.after_outage(base, f"branch.{k}"), True) for k in (2, 8, 15))
    return not oracle.violated(base, False) and not any(oracle.violated(one, True) for one in after)


async def test_advice_is_verified_at_the_newest_state_when_it_is_accepted(grid):
    await grid.send("state", **state_of(true_case(LINE_2_6)))
    advice = await grid.next("setpoint", status="recommended", secure=True)
    shifted = true_case(LINE_2_6)
    shifted["bus"][[1, 6], PD] += -5, 5
    assert is_secure_after(true_case(LINE_2_6), advice)
    assert not is_secure_after(true_case(LINE_2_6) | {"bus": shifted["bus"].copy()}, advice)

    # Until the outages have been run again, nothing else shows that it no longer serves.
    slow = [one for one in grid.host.workers() if one.nice() > grid.host.family()[0].nice()]
    with paused(slow):
        p_mw, q_mvar = shifted["bus"][[1, 6]][:, [PD, QD]].T.tolist()
        await grid.solved("load", bus=[2, 7], p_mw=p_mw, q_mvar=q_mvar)
        accepting = asyncio.create_task(grid.command("accept", advice["id"]))
        for _ in range(2):  # by the second answer, the command has been read
            await grid.command("acknowledge", "nothing")
    assert not (await accepting)["ok"]
    await grid.next("setpoint", id=advice["id"], status="withdrawn")
    better = (await eventually(lambda: grid.all("setpoint", status="recommended")[1:]))[0]
    assert not grid.all("setpoint", status="accepted")
    assert is_secure_after(shifted, better)
    assert (await grid.command("accept", better["id"]))["ok"]


async def test_meter_noise_does_not_keep_advice_from_being_accepted(grid):
    truth = oracle.readings(solved(LINE_2_6))
    random = np.random.default_rng(0)

    async def scan():
        noisy = {
            name: value + random.normal(0, 0.004 if name.endswith("vm") else 0.3)
            for name, value in truth.items()
        }
        return await grid.solved("telemetry", **frame(NORMAL | noisy | {"branch.6.closed": 0}))

    await scan()
    advice = await grid.next("setpoint", status="recommended")
    newest = await scan()
    assert (await grid.command("accept", advice["id"]))["ok"]
    accepted = await grid.next("setpoint", status="accepted")
    assert (accepted["secure"], accepted["source_time"]) == (True, newest["source_time"])


async def test_an_acceptance_that_takes_long_to_verify_still_goes_out():
    impatient = (
        "import runpy, opsbus_services.redispatch.service as service; service.ANSWER_S = 0;"
        "runpy.run_module('opsbus', run_name='__main__')"
    )
    services = "run", "redispatch", *LOOP[1:], "demo30"
    async with hosted("-c", impatient, *services, script=True, embedded=True) as grid:
        await grid.send("state", **state_of(true_case(LINE_2_6)))
        advice = await grid.next("setpoint", status="recommended")
        reply = await grid.command("accept", advice["id"])
        assert (reply["ok"], "still being verified" in reply["reason"]) == (False, True)
        await grid.next("setpoint", id=advice["id"], status="accepted", user="ana")


async def test_a_shelved_warning_comes_back_when_it_is_critical(tmp_path):
    buses = [grids.bus(1, grids.SLACK), grids.bus(2, grids.LOAD, 80)]
    lines = [grids.line(1, 2, 0.01, rates=grids.rated(100))] * 2
    case = grids.write(tmp_path, buses, [grids.gen(1, 80)], lines)
    async with hosted(*LOOP, case, embedded=True) as grid:
        await grid.send("load", bus=[2], p_mw=[120])  # 60 MW each, or 120 on one
        await grid.next("alarm", id=OVERLOAD, severity="warning")
        assert (await grid.command("shelve", OVERLOAD))["ok"]
        await grid.send("load", bus=[2], p_mw=[140])
        assert (await grid.next("alarm", id=OVERLOAD, event="changed"))["shelved_until"]
        await grid.send("load", bus=[2], p_mw=[220])
        alarm = await grid.next("alarm", id=OVERLOAD, severity="critical")
        assert (alarm["event"], alarm["shelved_until"]) == ("raised", None)


async def test_meters_that_have_aged_out_are_not_filled_in_after_a_tap_change():
    services = "run", "estimator", "--case", "demo30"
    async with hosted(*services, embedded=True, point_age_s=0.2) as grid:
        first = await grid.solved("telemetry", "estimate", **frame(NORMAL))
        await eventually(lambda: time.time() > first["received"] + 0.2)
        tap = {"points": [f"branch.{TAPPED}.tap"], "values": [0.98]}
        assert not (await grid.solved("telemetry", "estimate", **tap))["converged"]


FAULTY = """
from opsbus.bus.outputs import PowerFlowResult
from opsbus.plugin import Service

class Faulty(Service):
    name = "faulty"

    async def start(self):
        await self.follow(PowerFlowResult, self.take)

    async def take(self, flow):
        raise KeyError("bus 99")
"""


async def test_an_exception_in_a_handler_is_counted_and_raises_an_alarm(tmp_path, monkeypatch):
    (tmp_path / "faulty.py").write_text(FAULTY)
    (installed := tmp_path / "faulty-1.dist-info").mkdir()
    (installed / "METADATA").write_text("Name: faulty\nVersion: 1\n")
    (installed / "entry_points.txt").write_text("[opsbus.services]\nfaulty = faulty:Faulty\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    services = "run", "faulty", *LOOP[1:], feeder(tmp_path)
    async with hosted(*services, embedded=True, stale_s=3) as grid:
        await grid.send("load", bus=[2], p_mw=[80])
        alarm = await grid.next("alarm", id="stale.service.faulty", state="active")
        assert "KeyError in a handler: 'bus 99'" in alarm["text"]
        assert await grid.metric("opsbus_messages_total", service="faulty", outcome="failed") == 1
        await grid.next("alarm", id=alarm["id"], state="cleared")

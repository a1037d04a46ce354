"""Raw measurements end to end: the estimator, HTTP inputs, recording and replay."""

import asyncio
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import pytest_asyncio
from pypower.idx_brch import BR_STATUS

import grids
import oracle
from live import eventually, hosted, program

pytestmark = pytest.mark.asyncio(loop_scope="module")


def solved(*open_branches):
    case = oracle.load(grids.DEMO)
    case["branch"][[k - 1 for k in open_branches], BR_STATUS] = 0
    return oracle.power_flow(case, q_limits=True)


def frame(readings):
    return {"points": list(readings), "values": list(readings.values())}


NORMAL = oracle.readings(solved()) | {"branch.6.closed": 1}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def running():
    async with hosted("up", "demo30", stale_s=600, point_age_s=600) as client:
        yield client


@pytest_asyncio.fixture(loop_scope="module")
async def grid(running):
    sent = (await running.solved("telemetry", "contingency", **frame(NORMAL)))["source_time"]
    await running.next("status", source_time=sent, operating_state="normal")
    running.seen.clear()
    return running


async def test_a_bad_meter_is_named_and_the_rest_of_the_frame_is_used(grid):
    readings = NORMAL | {"branch.3.p_from": 80.0, "bus.77.vm": 1.0, "bus.5.q": float("nan")}
    flow = await grid.solved("telemetry", as_json=True, **frame(readings))
    assert flow["vm_pu"] == pytest.approx(oracle.voltages(solved()), abs=1e-6)
    assert (await grid.next("estimate"))["dropped_points"] == ["bus.77.vm", "bus.5.q"]
    assert (
        await grid.metric("opsbus_points_dropped_total", service="estimator", reason="unknown") >= 1
    )
    alarm = await grid.next("alarm", kind="bad_data", state="active")
    assert (alarm["element"], grid.all("alarm", kind="overload", state="active")) == (
        "branch.3.p_from",
        [],
    )
    await grid.send("telemetry", points=["branch.3.p_from"], values=[NORMAL["branch.3.p_from"]])
    await grid.next("alarm", id=alarm["id"], state="cleared")


async def test_a_breaker_is_acted_on_before_the_flows_catch_up(grid):
    flow = await grid.solved("telemetry", points=["branch.6.closed"], values=[0])
    assert flow["open_branches"] == [6]
    assert flow["vm_pu"] == pytest.approx(oracle.voltages(solved(6)), abs=1e-5)
    await grid.next("alarm", id="overload.branch.7", state="active")
    assert not grid.all("alarm", kind="bad_data")

    # The flows come, and say that it never opened.
    flow = await grid.solved("telemetry", **frame(NORMAL | {"branch.6.closed": 0}))
    assert flow["open_branches"] == []
    await grid.next("alarm", kind="topology", element="branch.6", state="active")


async def test_unobservable_buses_are_marked(grid):
    lost = ("bus.29.", "bus.30.", "branch.37.", "branch.38.", "branch.39.")
    flow = await grid.solved(
        "telemetry", **frame(NORMAL), valid=[not name.startswith(lost) for name in NORMAL]
    )
    assert flow["unobservable"] == (await grid.next("state"))["unobservable"] == [29, 30]
    assert "29, 30" in (await grid.next("alarm", kind="unobservable"))["text"]


async def test_a_failed_estimate_publishes_no_state(grid):
    result = await grid.solved(
        "telemetry", "estimate", **frame(NORMAL), valid=[False] * len(NORMAL)
    )
    assert "unobservable" in result["reason"]
    await grid.next("alarm", id="diverged.estimate", state="active")
    await grid.next("status", stale=True, operating_state="unknown")
    assert not grid.all("state")
    await grid.send("telemetry", **frame(NORMAL))
    await grid.next("alarm", id="diverged.estimate", state="cleared")


async def test_http_inputs(grid):
    now = time.time()
    assert await grid.post("load", time=now, bus=[7], p_mw=[74]) == (
        200,
        {"ok": True, "reason": ""},
    )
    advice = await grid.next("setpoint", status="recommended", source_time=now)
    assert (await grid.post("command", action="accept", id=advice["id"]))[0] == 200
    status, reply = await grid.post("telemetry", time=time.time(), points=["bus.1.vm"], values=[])
    assert (status, "unequal length" in reply["reason"]) == (400, True)
    assert (await grid.post("setpoint", id="x"))[0] == 404
    for headers in ({"Origin": "http://elsewhere.example"}, {"Host": "elsewhere.example"}):
        assert (await grid.post("load", headers, time=time.time(), bus=[7], p_mw=[1]))[0] == 403


def story(client):
    alarms = [
        (a["id"], a["state"], a["source_time"]) for a in client.all("alarm") if a["kind"] != "stale"
    ]
    return sorted(alarms), {flow["source_time"]: flow["vm_pu"] for flow in client.all("powerflow")}


async def test_a_recorded_incident_replays_with_the_same_results(tmp_path):
    recording, stories = tmp_path / "incident.rec", []
    scans = [
        NORMAL,
        NORMAL | {"bus.7.p": 9.0},
        oracle.readings(solved(6)) | {"branch.6.closed": 0},
        NORMAL,
    ]
    for replaying in (False, True):
        async with hosted("up", "demo30") as grid:
            if replaying:
                async with program("replay", recording, "--speed", 0, nats=grid.url) as player:
                    assert (await player.ended(), "Replayed 4 inputs" in player.output) == (0, True)
            else:
                async with program("record", recording, nats=grid.url) as recorder:
                    await recorder.prints("Recording")
                    for step, readings in enumerate(scans):
                        await grid.solved(
                            "telemetry", "contingency", time=1000 + step, **frame(readings)
                        )
            await grid.next("alarm", id="overload.branch.7", state="cleared")
            await grid.next("status", source_time=1003, operating_state="normal")
            stories.append(story(grid))
    assert stories[0] == stories[1]
    assert len(stories[0][1]) == 4


async def test_silent_meters_raise_stale_and_withdraw_advice(tmp_path):
    (tmp_path / "s.toml").write_text('[[event]]\nat_s = 0\ntrip = "branch.6"\n')
    async with hosted("up", "demo30", stale_s=3) as grid:
        options = "--scenario", tmp_path / "s.toml", "--scan-s", 60, "--speed", 300, "--deadband", 1
        async with program("simulate", "demo30", *options, nats=grid.url):
            await grid.next("setpoint", status="recommended")
            await eventually(lambda: len(grid.all("powerflow")) > 1)
        first, second = (flow["source_time"] for flow in grid.all("powerflow")[:2])
        assert round(second - first) % 60 == 0 < second - first
        await grid.next("alarm", len(grid.seen), id="stale.input", state="active")
        await eventually(lambda: grid.all("setpoint")[-1]["status"] == "withdrawn")


@pytest.mark.skipif(not (shutil.which("curl") or os.environ.get("CI")), reason="needs curl")
async def test_the_examples_in_connect_your_simulator(tmp_path, monkeypatch):
    """Each block is saved under the name that precedes it, or else run."""
    page = (grids.ROOT / "docs/connect.md").read_text()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    for name, content in re.findall(r"`([\w.]+)`:\n\n```\w+\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).write_text(content)
    commands = (
        "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).replace("\\\n", "").splitlines()
    )
    (start,) = [command for command in commands if command.startswith("opsbus up")]
    async with hosted(*shlex.split(start)[1:]) as grid:
        monkeypatch.setenv("OPSBUS_NATS", grid.url)
        for command in (command for command in commands if command != start):
            command = command.replace("nats://127.0.0.1:4222", grid.url).replace(
                "http://127.0.0.1:8080", grid.http
            )
            done = await asyncio.to_thread(
                subprocess.run, command, shell=True, capture_output=True, text=True
            )
            assert (done.returncode, "warning" in done.stderr) == (0, False), (command, done)
        await grid.next("alarm", kind="bad_data", element="branch.2.p_from")
        assert not grid.all("rejected")
        assert all(
            estimate["converged"] and not estimate["dropped"] for estimate in grid.all("estimate")
        )
        # Anderson and Fouad's solution, from the page's first scan.
        assert grid.all("powerflow")[0]["vm_pu"][4] == pytest.approx(0.996, abs=1e-3)

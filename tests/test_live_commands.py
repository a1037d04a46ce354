"""Starting, stopping and combining the live commands."""

import asyncio
import json
import re
import socket
from contextlib import suppress

import pytest

import grids
from live import eventually, hosted, is_gone, program
from opsbus.bus.connection import cancellable
from opsbus.bus.server import embedded_server
from test_live_loop import state_of, true_case

HEAVY = {"bus": [7], "p_mw": [74.0]}  # insecure, but within limits now


async def test_the_demo():
    async with program("demo", "--once") as demo:
        assert await demo.ended() == 0
    story = (
        "survive all",
        r"the meter branch\.\d+\.p_from reads",
        "trips",
        "ALARM",
        "would not survive",
        "verified: secure",
        "accepted",
        "follows",
        "cleared +overload",
    )
    assert re.search(".*".join(story), demo.output, re.DOTALL)


@pytest.mark.parametrize("how", ["Ctrl-C", "Ctrl-C while starting", "terminate", "kill"])
async def test_no_process_is_left_behind(how):
    async with program("up", "demo30") as host:
        await (eventually(host.workers) if "starting" in how else host.prints("Waiting for input"))
        family = host.family()
        assert any("nats-server" in child.name() for child in family)
        if how.startswith("Ctrl-C"):
            assert await host.interrupt() == 0
        else:
            getattr(host.process, how)()
            assert await host.ended() == (0 if how == "terminate" else -9)
        await eventually(lambda: all(map(is_gone, family)))


@pytest.mark.parametrize("flag", ["--port", "--http-port"])
async def test_a_port_in_use_names_its_flag(flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        async with program("up", "demo30", flag, port) as host:
            assert await host.ended() == 2
    assert f"port {port} is in use; choose another with {flag}" in host.output


async def test_a_server_that_is_not_there_is_named_without_its_password():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        async with program("watch", "--nats", f"nats://ana:secret@{address}") as watcher:
            assert await watcher.ended() == 2
    assert f"cannot reach NATS at nats://{address}" in watcher.output
    assert "secret" not in watcher.output


async def test_silence_is_never_secure():
    async with hosted("up", "demo30", stale_s=3) as grid:
        await grid.next("alarm", id="stale.input", state="active")
        assert (await grid.get("/api/v1/main/powerflow"))[0] == 404  # the file's point is not live
        assert not grid.all("powerflow")

        async def is_advised():
            await grid.solved("load", "contingency", **HEAVY)
            return grid.all("setpoint", status="recommended")

        advice, since = (await eventually(is_advised))[0], len(grid.seen)
        assert grid.all("alarm", id="stale.input", state="cleared")
        await grid.next("alarm", since, id="stale.input", state="active")
        await grid.next("setpoint", id=advice["id"], status="withdrawn")
        await grid.next("status", since, stale=True, operating_state="unknown")
        assert (await grid.api("contingency"))["stale"]
        assert not (await grid.command("accept", advice["id"]))["ok"]
        assert {alarm["kind"] for alarm in await grid.api("alarms")} == {"stale", "overload"}


async def test_advice_is_renewed_while_it_holds_and_expires_without_input():
    async with hosted("up", "demo30", advice_s=3, stale_s=600) as grid:

        async def is_renewed():
            await grid.solved("load", "contingency", **HEAVY)
            sent = grid.all("setpoint", status="recommended")[-2:]
            return len(sent) == 2 and sent[0]["id"] == sent[1]["id"] and sent

        first, second = await eventually(is_renewed)
        assert second["expires"] > first["expires"]
        ended = await grid.next("setpoint", id=first["id"], status="withdrawn")
        assert ended["reasons"] == ["it has expired"]


async def test_alarms_stand_across_a_restart_until_input_clears_them(tmp_path):
    async with hosted("up", "demo30", "--data", tmp_path) as grid:
        await grid.send("load", **HEAVY)
        alarm, advice = await grid.next("alarm"), await grid.next("setpoint")
        assert (await grid.command("acknowledge", alarm["id"]))["ok"]
        before = await grid.api("alarms")
        grid.host.process.kill()
        await grid.host.ended()
    async with hosted("up", "demo30", "--data", tmp_path) as grid:
        await grid.next("status", operating_state="unknown")
        assert await grid.api("alarms") == before
        assert {"id": advice["id"], "status": "withdrawn"}.items() <= (
            await grid.api("setpoint")
        ).items()
        await grid.send("load", bus=[7], p_mw=[22.8])
        await grid.next("alarm", id=alarm["id"], state="cleared", acknowledged=True)


async def test_the_switching_outlasts_a_restart(tmp_path):
    async with hosted("up", "demo30", "--data", tmp_path) as grid:
        await grid.solved("state", "contingency", **state_of(true_case(6)))
    async with hosted("up", "demo30", "--data", tmp_path) as grid:
        flow = await grid.solved("load", bus=[7], p_mw=[22.8])
    assert (flow["open_branches"], flow["violations"][0]["element"]) == ([6], "branch.7")


async def test_a_cancellation_that_the_client_swallows_still_stops_the_task():
    started = asyncio.Event()

    @cancellable
    async def flush():
        with suppress(asyncio.CancelledError):
            started.set()
            await asyncio.Future()

    task = asyncio.create_task(flush())
    await started.wait()
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()


async def test_services_in_separate_processes_share_the_model_on_the_bus(tmp_path):
    (tmp_path / "outages.txt").write_text("west *.>: 5-7 + 2-6\nbranch.2\n")
    model = "--case", "demo30", "--outages", tmp_path / "outages.txt"
    async with (
        embedded_server(0, None) as server,
        program("run", "contingency", "--nats", server.url) as worker,
    ):
        await worker.prints("waiting for a model")
        async with hosted(
            "run", "powerflow", "alarms", "redispatch", "--nats", server.url, *model, stale_s=4
        ) as grid:
            await worker.prints("Waiting for input")

            async def feeding_until(topic, since=0, **fields):
                async def has_come():
                    await grid.solved("load", **HEAVY)
                    await asyncio.sleep(0.2)
                    return grid.all(topic, since, **fields)

                return (await eventually(has_come))[0]

            assert (await feeding_until("contingency"))["checked"] == 2
            await feeding_until("alarm", contingency="west *.>")
            await feeding_until("setpoint", status="recommended")
            await worker.interrupt()
            since = len(grid.seen)
            await feeding_until("alarm", since, id="stale.service.contingency", state="active")
            await feeding_until("setpoint", since, status="withdrawn")
            await feeding_until("status", since, stale=True)


async def test_the_simulator_follows_advice_and_watch_prints_it():
    scenario = grids.ROOT / "examples/trip.toml"
    async with (
        hosted("up", "demo30") as grid,
        program(
            "simulate",
            "demo30",
            "--nats",
            grid.url,
            "--scenario",
            scenario,
            "--scan-s",
            0.2,
            "--noise",
            0.1,
        ),
    ):
        advice = await grid.next("setpoint", status="recommended")
        async with program("watch", "alarm", "setpoint", "--json", nats=grid.url) as watcher:
            await watcher.prints("overload.branch.7")  # from before it started
            assert (await grid.command("accept", advice["id"]))["ok"]
            await watcher.prints('"cleared".*\n')
        assert {json.loads(line)["topic"] for line in watcher.output.splitlines()} == {
            "alarm",
            "setpoint",
        }
        async with program("watch", nats=grid.url) as watcher:
            await watcher.prints("the grid's state is normal")
            await watcher.prints(r"opf +[\d,.]+ \$/h")


async def test_the_client_example():
    async with (
        hosted("up", "demo30") as grid,
        program(grids.ROOT / "examples/client.py", grid.url, script=True) as client,
    ):
        assert await client.ended() == 0
    assert re.search(r"advice \[\(.*\nreply \{'ok': True", client.output)


async def test_a_service_of_the_users_own(tmp_path, monkeypatch):
    manual = (grids.ROOT / "docs/python.md").read_text()
    (tmp_path / "logbook.py").write_text(
        re.search(r"```python\n(from opsbus\.plugin.*?)```", manual, re.DOTALL)[1]
    )
    (installed := tmp_path / "logbook-1.dist-info").mkdir()
    (installed / "METADATA").write_text("Name: logbook\nVersion: 1\n")
    (installed / "entry_points.txt").write_text("[opsbus.services]\nlogbook = logbook:Logbook\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    async with hosted("up", "demo30") as grid:
        await grid.send("load", **HEAVY)
        await grid.host.prints(r"logbook: active overload\.branch")

"""The life of an alarm, through a real bus."""

import asyncio
import json
import time

import msgpack
import numpy as np
import pytest

import grids
from grids import LOAD, SLACK, bus, gen, line, rated
from live import eventually, hosted, program, state_of, true_case

LOOP = "run", "powerflow", "contingency", "alarms", "--outages", "branches", "--case"
OVERLOAD = "overload.branch.1"


@pytest.fixture(autouse=True)
def radial_feeders(monkeypatch):
    """These grids lose all their load with one line, which would be an alarm of its own."""
    monkeypatch.setenv("OPSBUS_MAX_LOST_LOAD_PCT", "100")


def feeder(folder):
    """A load of P MW loads line 1 to P %, give or take 0.01; line 2 carries nothing."""
    buses = [bus(1, SLACK), bus(2, LOAD, 80), bus(3)]
    return grids.write(
        folder, buses, [gen(1, 80)], [line(1, 2, 0.01, rates=rated(100)), line(1, 3)]
    )


async def test_a_value_that_hovers_at_its_limit_for_an_hour_gives_one_alarm(tmp_path):
    loads = np.random.default_rng(0).normal(100, 1, 900).tolist()
    assert np.count_nonzero(np.diff(np.array(loads) > 100)) > 400
    async with hosted(*LOOP, feeder(tmp_path), embedded=True) as grid:
        flows, began = await grid.bus.subscribe("opsbus.main.powerflow"), time.time()
        for scan, load in enumerate(loads):
            await grid.send("load", time=4 * scan, bus=[2], p_mw=[load])
            await flows.next_msg(timeout=60)
        await grid.next("status", source_time=3596)
        assert grid.all("powerflow")[0]["received"] >= began
        assert len(grid.all("alarm", event="raised")) == 1
        assert not grid.all("alarm", state="cleared")

        await grid.send("load", time=3600, bus=[2], p_mw=[90])
        await grid.next("alarm", id=OVERLOAD, state="cleared", source_time=3600)


async def test_the_delays_go_by_the_feeds_clock(tmp_path):
    delays = {"on_delay_s": 100, "off_delay_s": 200}
    async with hosted(*LOOP, feeder(tmp_path), embedded=True, **delays) as grid:
        script = [105] * 2 + [80] + [105] * 4 + [99] * 8 + [97] * 7
        for step, load in enumerate(script):
            await grid.solved("load", "contingency", time=50 * step, bus=[2], p_mw=[load])
            await grid.next("status", source_time=50 * step)
        events = [(one["event"], one["source_time"]) for one in grid.all("alarm", id=OVERLOAD)]
    # The first excursion is too short; 99 is inside the deadband; 97 begins at 750 s.
    assert events == [("raised", 250), ("cleared", 950)]


async def test_a_trip_that_violates_fifty_limits_gives_one_group(tmp_path):
    towns = range(3, 52)
    buses = [bus(1, SLACK), bus(2), *(bus(k, LOAD, 1, 1) for k in towns)]
    lines = [line(1, 2, 0.02), line(1, 2, 0.3), *(line(2, k, 0.01) for k in towns)]
    case = grids.write(tmp_path, buses, [gen(1, 49)], lines)
    (outages := tmp_path / "outages.txt").write_text("branch.2\n")
    async with hosted(*LOOP, case, "--outages", outages, embedded=True) as grid:
        await grid.solved("state", "contingency", **state_of(true_case(path=case)))
        sent = await grid.send("state", **state_of(true_case(1, path=case)))
        await grid.next("status", source_time=sent, operating_state="emergency")
        raised = grid.all("alarm", event="raised", severity="critical")
        assert {one["element"] for one in raised} == {f"bus.{k}" for k in (2, *towns)}
        ((group, cause),) = {(one["group"], one["group_text"]) for one in raised}
        assert cause.startswith("the loss of branch.1")

        assert (await grid.command("acknowledge", group))["ok"]
        assert [one["user"] for one in await grid.api("alarms")] == ["ana"] * 50


async def test_an_alarm_is_shelved_acknowledged_and_found_again_from_the_command_line(tmp_path):
    async with hosted(*LOOP, feeder(tmp_path), embedded=True) as grid:

        async def run(*arguments, status=0):
            async with program(*arguments, "--nats", grid.url) as command:
                assert await command.ended() == status
            return command.output

        await grid.send("load", bus=[2], p_mw=[120])
        await grid.next("alarm", id=OVERLOAD)
        await run("shelve", OVERLOAD, "--minutes", 0.01, "--user", "bo")
        shelved = await grid.next("alarm", event="shelved", shelved_by="bo")
        assert shelved["shelved_until"] == pytest.approx(shelved["time"] + 0.6, abs=0.1)
        assert (await grid.next("alarm", event="unshelved"))["time"] >= shelved["shelved_until"]

        await grid.send("load", bus=[2], p_mw=[50])
        await grid.next("alarm", id=OVERLOAD, state="cleared")
        assert await grid.api("alarms") == []
        assert "returned" in await run("alarms")
        await run("acknowledge", OVERLOAD, "--user", "cy")
        assert await grid.api("alarms?all") == []
        assert "no alarm" in await run("acknowledge", OVERLOAD, status=1)

        found = json.loads(await run("history", "BRANCH.1", "--json"))
        events = ["acknowledged", "cleared", "unshelved", "shelved", "raised"]
        assert [one["event"] for one in found] == events
        assert found[0]["user"] == "cy"
        assert found[0]["acknowledged_at"] == pytest.approx(found[0]["time"], abs=1)
        page = await grid.api("history?q=bo&limit=1")
        assert [one["event"] for one in page["events"]] == ["shelved"]


async def test_advice_that_has_expired_or_been_replaced_cannot_be_accepted():
    services = "run", "redispatch", *LOOP[1:], "demo30"
    async with hosted(*services, embedded=True, advice_s=2) as grid:
        await grid.send("state", **state_of(true_case(6)))
        first = await grid.next("setpoint", status="recommended")
        await grid.send("state", **state_of(true_case(7)))
        await grid.next("setpoint", id=first["id"], status="withdrawn")
        assert not (await grid.command("accept", first["id"]))["ok"]

        since = len(grid.seen)
        await grid.send("state", **state_of(true_case(6)))
        await grid.next("status", since, operating_state="emergency")
        await eventually(lambda: grid.all("setpoint", since, reasons=["it has expired"]))
        last = grid.all("setpoint")[-1]
        assert time.time() > last["expires"]
        assert not (await grid.command("accept", last["id"]))["ok"]
        assert not grid.all("setpoint", status="accepted")


async def test_advice_can_be_accepted_the_moment_that_it_is_heard_of():
    async with hosted("run", "redispatch", *LOOP[1:], "demo30", embedded=True) as grid:
        replies = asyncio.Queue()

        async def answer(message):
            if (advice := msgpack.unpackb(message.data))["status"] == "recommended":
                replies.put_nowait(await grid.command("dismiss", advice["id"]))

        await grid.bus.subscribe("opsbus.main.setpoint", cb=answer)
        for _ in range(5):
            await grid.solved("state", "contingency", **state_of(true_case()))
            await grid.send("state", **state_of(true_case(6)))
            assert (await asyncio.wait_for(replies.get(), 60))["ok"]

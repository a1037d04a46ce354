"""The services and the console judge by the same rules as the studies."""

import aiohttp
import pytest

import grids
import opsbus
from live import hosted, state_of, true_case
from opsbus.bus.access import Access
from opsbus.bus.connection import connect
from opsbus.bus.model import unpack
from opsbus.bus.outputs import Switching
from opsbus.bus.server import embedded_server
from opsbus.bus.storage import Storage
from test_verdicts import CASES, two_units

LOOP = "run", "powerflow", "contingency", "alarms", "console"
STORED = grids.ROOT / "tests/stored"


async def ask(grid, view, **question):
    url = f"{grid.http}/console/{view}"
    async with aiohttp.ClientSession() as session, session.post(url, json=question) as response:
        return (await response.json())["answer"]


def kinds(found):
    return [(violation["kind"], violation["element"]) for violation in found["violations"]]


@pytest.mark.parametrize("unlimited", [False, True])
async def test_a_slack_outside_its_range_is_an_alert(tmp_path, unlimited):
    path = two_units(tmp_path, p_range=(0, 30))
    settings = {"outages": "meshed", "unlimited_slack": unlimited, "stale_s": 600}
    async with hosted(*LOOP, "--case", path, embedded=True, **settings) as grid:
        flow = await grid.solved("state", **state_of(true_case(path=path)))
        expected = [] if unlimited else [("generation", "gen.1")]
        assert kinds(flow) == expected
        status = await grid.next("status", operating_state="normal" if unlimited else "alert")
        if unlimited:
            assert "the slack's limits and the reserve are not checked" in status["caveats"]
        else:
            await grid.next("alarm", id="generation.gen.1", severity="warning")
        assert kinds(await ask(grid, "whatif", open=["branch.1"])) == expected


async def test_a_shortfall_after_an_outage_is_an_alert_and_the_advice_names_its_cure():
    path = CASES / "shortfall.m"
    settings = {"outages": "generators", "stale_s": 600}
    async with hosted(*LOOP, "redispatch", "--case", path, embedded=True, **settings) as grid:
        await grid.send("state", **state_of(true_case(path=path)))
        await grid.next("status", operating_state="alert")
        alarm = await grid.next("alarm", kind="reserve", contingency="gen.2")
        assert alarm["value"] - alarm["limit"] == pytest.approx(403, abs=1)
        assert ("reserve", alarm["element"]) in kinds(await ask(grid, "outage", id="gen.2"))
        advice = await grid.next("setpoint", secure=False)
        assert any("must be started" in left["reason"] for left in advice["uncovered"])


async def test_what_carries_a_model_id_of_the_last_release_is_still_taken():
    earlier = unpack((STORED / "model_format_2.msgpack").read_bytes()).network.id
    path = STORED / "model_format_2.raw"
    assert opsbus.read_case(path).id != earlier
    async with embedded_server(0, None) as server:
        async with hosted("run", "powerflow", "--case", path, nats=server.url):
            pass  # it makes the buckets
        async with connect(Access(server.url), "main") as bus:
            await Storage(bus).put_switching(earlier, Switching([2], [], [], []))
        async with hosted("run", "powerflow", "--case", path, nats=server.url) as grid:
            load = {"bus": [3], "p_mw": [50.0]}
            flow = await grid.solved("load", model=earlier, **load)
            assert flow["open_branches"] == [2]
            await grid.send("load", model="0123456789ab", **load)
            assert "is for the model" in (await grid.next("rejected"))["reason"]

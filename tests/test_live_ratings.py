"""Ratings that arrive live, and interfaces, through real services."""

import time

import msgpack
import pytest
from playwright.async_api import expect
from pypower.idx_brch import PF

import live
import opsbus
import oracle
from browser import console
from opsbus.bus.columns import criteria_at
from opsbus.bus.outputs import PowerFlowResult, Ratings
from opsbus.bus.server import embedded_server
from opsbus.formats.recording import Entry, Header, append
from opsbus.grid.monitoring import Known, Monitoring
from opsbus.grid.outages import Criteria

SERVICES = "run", "powerflow", "contingency", "alarms", "--case", "demo30"
SOLVED = oracle.power_flow(live.true_case(), q_limits=True)
FLOW_MVA = oracle.flows_mva(SOLVED)[6]
LOW = {"branch": [7], "normal_mva": [0.8 * FLOW_MVA]}


async def answer(grid, **fields):
    request = msgpack.packb({"time": time.time(), **fields})
    return msgpack.unpackb((await grid.bus.request("opsbus.main.rating", request, 30)).data)


async def test_a_rating_holds_until_it_expires_and_freshens_nothing():
    async with live.hosted(*SERVICES, embedded=True, stale_s=300, off_delay_s=0) as grid:
        first = await grid.solved("state", "contingency", **live.state_of(live.true_case()))
        assert first["secure"]
        since = len(grid.seen)
        expires = time.time() + 4
        await grid.send("rating", **LOW, expires=expires)
        flow = await grid.next("powerflow", since, violation_count=1)
        assert flow["violations"][0]["value"] == pytest.approx(FLOW_MVA, abs=0.01)
        assert flow["violations"][0]["limit"] == pytest.approx(0.8 * FLOW_MVA)
        assert (flow["received"], flow["source_time"]) == (first["received"], first["source_time"])
        await grid.next("contingency", since, secure=False)
        await grid.next("alarm", since, id="overload.branch.7", severity="critical")

        restored = await grid.next("powerflow", since, violation_count=0)
        assert (restored["ratings"], restored["received"]) == (None, first["received"])
        assert restored["time"] >= expires
        await grid.next("contingency", since, secure=True)
        async with grid.feeding("state", **live.state_of(live.true_case())):
            await grid.next("alarm", since, id="overload.branch.7", state="cleared")

        for fields, cause in (
            ({"branch": [99], "normal_mva": [5]}, "unknown branch 99"),
            ({"branch": [7, 8], "normal_mva": [5]}, "unequal length"),
            ({"branch": [7], "normal_mva": [0]}, "above 0"),
            ({"branch": [7], "normal_mva": [90_000]}, "kVA"),
            ({"branch": [], "normal_mva": []}, "empty"),
            (LOW | {"emergency_mva": [1]}, "below normal_mva"),
            (LOW | {"expires": 60}, "has passed"),
            (LOW | {"expires": 1000 * time.time()}, "milliseconds"),
        ):
            assert cause in (await answer(grid, **fields))["reason"]


async def test_ratings_outlive_a_restart_and_are_replayed(tmp_path):
    state = live.state_of(live.true_case())
    service = "run", "powerflow", "--case", "demo30"
    with (tmp_path / "day.rec").open("wb") as file:
        append(file, Header(None))
        for topic, fields in ("rating", LOW | {"expires": 1600.0}), ("state", state):
            append(file, Entry(1000.0, topic, msgpack.packb({"time": 1000.0, **fields})))
    async with embedded_server(0, None) as server:
        async with live.hosted(*service, nats=server.url) as grid:
            replay = "replay", tmp_path / "day.rec", "--wait", "powerflow"
            async with live.program(*replay, nats=server.url) as player:
                assert await player.ended() == 0
            assert (await grid.next("powerflow"))["violation_count"] == 1
            assert len(grid.all("powerflow")) == 1
        async with live.hosted(*service, nats=server.url) as grid:
            flow = await grid.solved("state", **state)
            assert (flow["ratings"]["branch"], flow["violation_count"]) == ([7], 1)


async def test_an_interface_raises_an_alarm_and_shows_in_the_console(tmp_path):
    table = tmp_path / "north.csv"
    table.write_text("element,interface,limit_mw\n4-6,north,5\n2-6,north\n")
    async with live.hosted(*SERVICES, "console", "--monitor", table, embedded=True) as grid:
        await grid.solved("state", "contingency", **live.state_of(live.true_case()))
        alarm = await grid.next("alarm", kind="interface", severity="critical")
        assert alarm["element"] == "interface.north"
        assert alarm["value"] == pytest.approx(SOLVED["branch"][5:7, PF].sum(), abs=0.01)
        await grid.next("status", operating_state="emergency")
        assert (await grid.get("/console/model"))[1]["interfaces"] == {"interface.north": [6, 5]}


async def test_the_page_shows_known_violations_and_interfaces(tmp_path):
    monitor = tmp_path / "north.csv"
    monitor.write_text("element,interface,limit_mw\n4-6,north,5\n2-6,north\n")
    known = tmp_path / "known.csv"
    report = opsbus.contingencies("demo30", monitor=monitor, write_known=known)
    options = {"monitor": monitor, "known": known}
    async with (
        live.hosted(*SERVICES, "console", embedded=True, **options) as grid,
        grid.feeding("state", **live.state_of(live.true_case())),
        console(grid.http) as page,
    ):
        await expect(page.locator("#state")).to_contain_text("normal")
        summary = f"None of {report.checked} outages insecure · 2 known violations"
        await expect(page.locator("#summary")).to_have_text(summary)
        await page.get_by_role("tab", name="Outages").click()
        await page.get_by_text("1 known violation").first.click()
        await expect(page.locator("#study")).to_contain_text("No limit is passed beyond 1 known")
        await grid.send("rating", **LOW)
        await expect(page.locator("#summary")).to_contain_text("1 limit passed now")


def test_a_known_overload_falls_with_its_rating_and_never_rises():
    network = opsbus.read_case("demo30")
    own = network.branches.rate_a[6] * 100
    criteria = Criteria(
        monitoring=Monitoring(known=(Known("overload", "branch.7", "", 1.2 * own),))
    )
    for share, accepted in (0.5, 0.6), (1.1, 1.2), (1.5, 1.5):
        flow = PowerFlowResult(converged=True, ratings=Ratings([7], [share * own], [2 * own], 100))
        limits = criteria_at(criteria, flow).normal_limits(network)
        assert 100 * limits.accepted.high[6] == pytest.approx(accepted * own)

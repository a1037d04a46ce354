import csv
import re
import time

import pytest
from playwright.async_api import expect
from pypower.idx_brch import PF, PT, QF, QT

import grids
import oracle
from browser import console
from deployed import free_ports
from live import hosted, program, state_of, true_case

LOOP = "powerflow", "contingency", "alarms"


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


async def show(page, view):
    await page.get_by_role("tab", name=view).click()


async def test_an_operator_clears_an_incident_and_the_page_outlives_its_gateway():
    (port,) = free_ports(1)
    async with hosted("demo", "--manual", dynamics="demo30_machines") as demo:
        gateway = "run", "console", "--nats", demo.url, "--http-port", port
        async with program(*gateway) as first:
            await first.prints("is ready")
            async with console(f"http://127.0.0.1:{port}") as page:
                await clear_the_incident(page, demo)
                await look_at_each_view(page)

                await first.kill()
                await expect(page.locator("#blind")).to_contain_text("DISCONNECTED")
                await expect(page.locator("#state")).to_contain_text("unknown")
                async with program(*gateway):
                    await expect(page.locator("#blind")).to_be_hidden()
                    await expect(page.locator("#state")).to_contain_text(re.compile("normal|alert"))


async def clear_the_incident(page, demo):
    await expect(page.locator("#state")).to_contain_text("emergency")
    alarm = page.locator(".alarm.critical:not(.group)").first
    await expect(alarm).to_contain_text("MVA limit")
    await button(alarm, "Acknowledge").click()
    await expect(page.locator("#toast")).to_contain_text("your name")
    await page.locator("#user").fill("ana")
    await button(alarm, "Acknowledge").click()
    await expect(page.locator("#alarms")).to_contain_text("acknowledged by ana")

    advice = page.locator("#advice")
    for words in ("Verified: secure afterwards", "$/h", "Before", "After"):
        await expect(advice).to_contain_text(words)
    await button(advice, "Accept").click()
    accepted = await demo.next("setpoint", status="accepted")
    assert accepted["user"] == "ana"
    assert accepted["accepted_at"] == pytest.approx(accepted["time"], abs=1)
    await expect(page.locator(".alarm.critical")).to_have_count(0)
    await expect(advice).to_contain_text("None stands")


async def look_at_each_view(page):
    def rows(name):
        return page.get_by_role("table", name=name).locator("tbody tr")

    await show(page, "Meters")
    await expect(rows("Suspect meters").first).to_contain_text("left out")
    await show(page, "Prices")
    await expect(rows("Prices")).to_have_count(30)
    await show(page, "Stability")
    await expect(page.locator(".chart .scatterlayer .trace")).to_have_count(6)
    await show(page, "Latency")
    await expect(page.locator("#views")).to_contain_text(re.compile("contingency", re.IGNORECASE))
    await show(page, "History")
    await page.get_by_label("Search the history").fill("ana accepted")
    await button(page, "Search").click()
    await expect(rows("History").first).to_contain_text("ana")
    await show(page, "Outages")
    await rows("Worst outages").first.click()
    await expect(page.locator("#study")).to_contain_text("From the state of")


async def test_names_stay_text_and_a_what_if_changes_only_a_copy(tmp_path):
    names = ["<img src=x onerror=alert(1)>", "=cmd|x!A1", *(f"town {k}" for k in range(3, 31))]
    case = tmp_path / "named.m"
    listed = ";\n".join(f"'{name}'" for name in names)
    case.write_text(f"{grids.DEMO.read_text()}\nmpc.bus_name = {{\n{listed}\n}};\n")
    tokens = {"viewer_token": "v" * 16, "operator_token": "o" * 16}
    async with (
        hosted("run", "console", *LOOP, "--case", case, embedded=True, stale_s=4, **tokens) as grid,
        console(grid.http) as page,
    ):
        token = page.locator("#login input")
        await token.fill("wrong")
        await token.press("Enter")
        await expect(page.locator("#login")).to_contain_text("not known")
        await token.fill(tokens["operator_token"])
        await token.press("Enter")
        await expect(page.locator("#blind")).to_contain_text("NO DATA")
        await expect(page.locator("#grid")).to_have_text("named")

        async with grid.feeding("state", **state_of(true_case())):
            await show(page, "What if")
            await page.get_by_label("Element").fill("branch.6")
            await button(page, "Add change").click()
            cells = page.get_by_role("table", name="Limits passed").locator("tbody tr td")
            await expect(cells.first).to_contain_text("branch.7")
            flow = oracle.power_flow(true_case(6), q_limits=True)["branch"][6]
            mva = max(abs(complex(flow[PF], flow[QF])), abs(complex(flow[PT], flow[QT])))
            assert float(await cells.nth(2).inner_text()) == pytest.approx(mva, abs=2e-3)
            await page.get_by_label("Element").fill("bus.30")
            await page.get_by_label("New load, MW").fill("900")
            await button(page, "Add change").click()
            await expect(page.locator("#study")).to_contain_text(
                "No answer: the power flow diverged"
            )
            assert not any(flow["open_branches"] for flow in grid.all("powerflow"))

            await page.locator("#find input").fill("onerror")
            await page.locator("#find input").press("Enter")
            await expect(page.locator("#card")).to_contain_text(names[0])
            assert await page.locator("img").count() == 0

            await page.locator("#user").fill("=1+1")
            await grid.send("state", source="b", time=time.time(), **state_of(true_case(6)))
            await button(page.locator("#alarms"), "Acknowledge").first.click()
            await grid.next("alarm", event="acknowledged")

        await show(page, "History")
        await page.get_by_label("Filter History").fill("acknowledged")
        await expect(page.get_by_role("table", name="History")).to_contain_text("=1+1")
        async with page.expect_download() as saved:
            await button(page, "Export").click()
        text = (await (await saved.value).path()).read_text("utf-8-sig")
        assert {(row["Event"], row["By"]) for row in csv.DictReader(text.splitlines())} == {
            ("acknowledged", "'=1+1")
        }
        await expect(page.locator("#blind")).to_contain_text("STALE")
        await expect(page.locator("#state")).to_contain_text("unknown")

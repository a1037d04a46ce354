"""The services end to end, on a real NATS server and real pools."""

import json
import time

import jsonschema
import msgpack
import pytest
import pytest_asyncio
from pypower.idx_bus import PD, QD, VM
from pypower.idx_gen import PG

import grids
import oracle
from live import eventually, hosted, state_of, true_case

pytestmark = pytest.mark.asyncio(loop_scope="module")
LINE_2_6 = 6


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def running():
    async with hosted("up", "demo30", stale_s=600) as client:
        yield client


@pytest_asyncio.fixture(loop_scope="module")
async def grid(running):
    """The one `opsbus up`, back in its normal state."""
    sent = (await running.solved("state", "contingency", **state_of(true_case())))["source_time"]
    await running.next("status", source_time=sent, operating_state="normal")
    await eventually(lambda: all(m["status"] == "withdrawn" for m in running.all("setpoint")[-1:]))

    async def is_quiet():
        return await running.api("alarms") == []

    await eventually(is_quiet)
    running.seen.clear()
    return running


async def test_a_load_is_shared_and_solved(grid):
    case = true_case()
    case["bus"][6, [PD, QD]] *= 40 / case["bus"][6, PD]
    oracle.share(case["gen"], case["gen"][:, 7] > 0, 40 - 22.8)
    expected = oracle.power_flow(case, q_limits=True)
    flow = await grid.solved("load", as_json=True, bus=[7], p_mw=[40], colour="ignored")
    assert flow["vm_pu"] == pytest.approx(expected["bus"][:, VM], abs=1e-6)
    assert flow["gen_p_mw"] == pytest.approx(expected["gen"][:, PG], abs=1e-4)
    optimum = await grid.next("opf", source_time=flow["source_time"])
    assert optimum["objective"] == pytest.approx(oracle.opf(case)["f"], rel=1e-5)


async def test_a_burst_is_merged_and_loses_nothing(grid):
    dropped = await grid.metric("opsbus_messages_total", service="powerflow", outcome="dropped")
    for step in range(300):
        await grid.send("load", bus=[1 + step % 30], p_mw=[step / 100])
    flow = await grid.solved("generation", gen=[4], p_mw=[30], vm_pu=[1.01])
    assert flow["load_p_mw"] == pytest.approx([step / 100 for step in range(270, 300)])
    assert (flow["gen_p_mw"][3], flow["vm_pu"][7]) == pytest.approx((30, 1.01))
    dropped = (
        await grid.metric("opsbus_messages_total", service="powerflow", outcome="dropped") - dropped
    )
    assert dropped > 0
    assert dropped + len(grid.all("powerflow")) == 301


async def test_from_a_trip_to_a_cleared_alarm(grid):
    case = true_case(LINE_2_6)
    await grid.send("state", **state_of(case))
    alarm = await grid.next("alarm", element="branch.7", state="active")
    flows = oracle.flows_mva(oracle.power_flow(case, q_limits=True))
    assert (alarm["kind"], alarm["severity"], alarm["contingency"]) == (
        "overload",
        "critical",
        None,
    )
    assert (alarm["value"], alarm["limit"]) == pytest.approx((flows[6], 42))

    advice = await grid.next("setpoint", status="recommended")
    assert advice["secure"]
    assert "branch.7 (4 to 6)" in advice["reasons"][0]
    assert not (await grid.command("accept", "another"))["ok"]
    assert (await grid.command("accept", advice["id"]))["ok"]
    assert (await grid.next("setpoint", status="accepted"))["user"] == "ana"
    # Accepting changes nothing in the model: only measurements do.
    unmoved = await grid.solved("load", bus=[7], p_mw=[22.8])
    assert unmoved["gen_p_mw"][3] == pytest.approx(20, abs=1e-4)

    for unit in advice["setpoints"]:
        case["gen"][unit["id"] - 1, [1, 5]] = unit["p_mw"], unit["vm_pu"]
    assert (await grid.solved("state", "contingency", **state_of(case)))["secure"]
    await grid.next("alarm", id=alarm["id"], state="cleared")
    await grid.next("setpoint", id=advice["id"], status="withdrawn")
    assert not (await grid.command("accept", advice["id"]))["ok"]
    assert [m["state"] for m in grid.all("alarm", id=alarm["id"])] == ["active", "cleared"]
    for topic, message in grid.seen:
        jsonschema.validate(message, json.loads((grids.ROOT / f"schemas/{topic}.json").read_text()))
        assert message["model"] == alarm["model"]


async def test_one_alarm_for_an_element_names_its_worst_outage(grid):
    case = true_case(LINE_2_6)
    case["gen"][3, PG] = 32  # enough to relieve the intact grid, and no more
    base = oracle.power_flow(case, q_limits=True)
    base["bus"][:, 1] = case["bus"][:, 1]
    outages = [f"branch.{k}" for k in range(1, 42) if k != LINE_2_6]
    flows = {
        lost: oracle.flows_mva(oracle.power_flow(oracle.after_outage(base, lost), True))[6]
        for lost in outages
    }
    assert sum(mva > 63.1 for mva in flows.values()) > 1

    verdict = await grid.solved("state", "contingency", **state_of(case))
    assert verdict["checked"] == 46
    await grid.next("status", operating_state="alert")
    (alarm,) = grid.all("alarm", element="branch.7")
    assert (alarm["severity"], alarm["contingency"]) == ("warning", max(flows, key=flows.get))
    assert (await grid.command("acknowledge", alarm["id"]))["ok"]
    (standing,) = [a for a in await grid.api("alarms") if a["id"] == alarm["id"]]
    assert (standing["acknowledged"], standing["user"]) == (True, "ana")
    assert await grid.metric("opsbus_alarms", service="alarms", severity="warning") == len(
        await grid.api("alarms")
    )


async def redispatch_runs(grid):
    return await grid.metric("opsbus_solve_seconds_count", service="redispatch")


async def after_a_redispatch_run(grid, **load):
    before = await redispatch_runs(grid)
    await grid.send("load", **load)

    async def has_run():
        return await redispatch_runs(grid) > before

    await eventually(has_run)


async def test_advice_changes_only_when_the_situation_does(grid):
    await grid.send("state", **state_of(true_case(LINE_2_6)))
    first = await grid.next("setpoint")
    for p_mw in (22.9, 22.6, 23.0, 22.8):
        await after_a_redispatch_run(grid, bus=[7], p_mw=[p_mw])
    assert grid.all("setpoint") == [first]
    assert len(grid.all("alarm", element="branch.7")) == 1

    await grid.send("load", bus=[7], p_mw=[40])
    await eventually(lambda: len(grid.all("setpoint")) == 3)
    _, withdrawn, second = grid.all("setpoint")
    assert (withdrawn["id"], withdrawn["status"]) == (first["id"], "withdrawn")
    assert (second["id"] != first["id"], second["status"]) == (True, "recommended")


async def test_advice_is_refused_until_it_is_verified_for_a_changed_grid(grid):
    await grid.send("state", **state_of(true_case(LINE_2_6)))
    advice, workers = await grid.next("setpoint"), grid.host.workers()
    slow = [worker for worker in workers if worker.nice() > grid.host.family()[0].nice()]
    try:
        for worker in slow:
            worker.suspend()
        await grid.solved("load", bus=[7], p_mw=[60])
        assert "has changed" in (await grid.command("accept", advice["id"]))["reason"]
    finally:
        for worker in slow:
            worker.resume()


async def test_dismissed_advice_stays_away_until_something_changes(grid):
    await grid.send("state", **state_of(true_case(LINE_2_6)))
    advice = await grid.next("setpoint")
    assert (await grid.command("dismiss", advice["id"]))["ok"]
    for _ in range(3):
        await grid.solved("load", "contingency", bus=[7], p_mw=[22.8])
    changed = await grid.send("state", **state_of(true_case(LINE_2_6, 20)))
    await grid.next("setpoint", source_time=changed)
    assert [m["status"] for m in grid.all("setpoint")] == [
        "recommended",
        "withdrawn",
        "recommended",
    ]


async def test_a_load_without_a_solution_and_the_recovery(grid):
    before = await grid.solved("state", **state_of(true_case(LINE_2_6)))
    advice = await grid.next("setpoint")
    flow = await grid.solved("load", bus=[30], p_mw=[5000])
    assert (flow["converged"], flow["vm_pu"], flow["losses_mw"]) == (False, [], None)
    alarm = await grid.next("alarm", kind="diverged", state="active")
    await grid.next("setpoint", id=advice["id"], status="withdrawn")
    status = await grid.next("status", operating_state="unknown", stale=True)
    assert "contingency" in status["stale_results"]
    assert (await grid.api("contingency"))["stale"]
    assert not grid.all("alarm", state="cleared")

    after = await grid.solved("load", bus=[30], p_mw=[10.6])
    assert after["gen_p_mw"] == pytest.approx(before["gen_p_mw"], abs=1e-5)
    assert after["vm_pu"] == pytest.approx(before["vm_pu"], abs=1e-7)
    await grid.next("alarm", id=alarm["id"], state="cleared")


def packed(**fields):
    return msgpack.packb({"time": time.time() + 10, "bus": [7], "p_mw": [99.0]} | fields)


async def test_bad_input_is_rejected_and_changes_nothing(grid):
    before = await grid.solved("load", bus=[7], p_mw=[22.8])
    nested = b'{"time": 1, "x": ' + b"[" * 100_000
    bad = [
        ("load", b"\xc1\xff\x00", "cannot decode"),
        ("load", b"", "cannot decode"),
        ("load", b"time=1", "cannot decode"),
        ("load", nested, "nested too deeply"),
        ("load", packed(padding="x" * 2_000_000), "too large"),
        ("load", packed(p_mw=[float("nan")]), "p_mw[0] is NaN"),
        ("load", b'{"time": 1, "bus": [7], "p_mw": [NaN]}', "NaN"),
        ("load", packed(time=float("inf")), "time is infinite"),
        ("load", packed(bus=[7, 99], p_mw=[50, 1]), "unknown bus 99"),
        ("load", packed(q_mvar=[1, 2]), "unequal length"),
        ("load", packed(p_mw="many"), "p_mw"),
        ("load", packed(time=before["source_time"] - 5), "older"),
        ("load", packed(model="another"), "for the model 'another'"),
        ("generation", packed(gen=[0]), "unknown gen 0"),
        ("state", packed(vm_pu=[1], va_deg=[0]), "every energised bus"),
        ("command", b"{}", "action"),
    ]
    for topic, data, reason in bad:
        since = len(grid.seen)
        await grid.send_bytes(topic, data)
        rejected = await grid.next("rejected", since)
        assert (rejected["subject"], reason in rejected["reason"]) == (
            f"opsbus.main.{topic}",
            True,
        ), rejected
    assert grid.all("powerflow") == [before]
    after = await grid.solved("load", bus=[8], p_mw=[30])
    assert after["vm_pu"] == pytest.approx(before["vm_pu"], abs=1e-9)


async def test_a_wild_time_blocks_nothing(grid):
    await grid.solved("load", time=4e12, bus=[7], p_mw=[23])
    assert (await grid.solved("load", bus=[7], p_mw=[24]))["load_p_mw"][6] == pytest.approx(24)


async def test_http(grid):
    flow = await grid.solved("load", bus=[7], p_mw=[25])
    assert [(await grid.get(path))[0] for path in ("/healthz", "/readyz", "/")] == [200] * 3
    await grid.next("contingency", source_time=flow["source_time"])
    latest = await grid.api("powerflow")
    assert (latest["vm_pu"], latest["stale"]) == (flow["vm_pu"], False)
    assert [
        (await grid.get(f"/api/v1/{path}"))[0]
        for path in ("other/powerflow", "main/load", "main/*")
    ] == [404] * 3
    for service in ("powerflow", "contingency"):
        solves = await grid.metric("opsbus_solves_total", service=service, outcome="converged")
        assert await grid.metric("opsbus_pipeline_seconds_count", service=service) >= solves > 0
        assert 0 <= await grid.metric("opsbus_result_age_seconds", service=service) < 600


async def test_killed_workers_are_replaced(grid):
    workers = grid.host.workers()
    assert len(workers) >= 5
    for worker in workers:
        worker.kill()
    assert (await grid.solved("load", "contingency", bus=[7], p_mw=[25]))["secure"]


async def test_a_state_that_the_model_cannot_reproduce_is_not_normal(grid):
    sent = await grid.send("state", **state_of(true_case(LINE_2_6)) | {"open_branches": []})
    await grid.next("alarm", id="mismatch.state", state="active")
    await grid.next("contingency", source_time=sent)
    await grid.next("status", len(grid.seen))
    assert not grid.all("status", source_time=sent, operating_state="normal")

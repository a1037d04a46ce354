"""Noisy meters on a steady grid raise no flood, and hide no lasting violation."""

import numpy as np
import pytest
from pypower.idx_brch import BR_STATUS, TAP
from pypower.idx_bus import BS, PD, QD, VMAX
from pypower.idx_gen import VG

import grids
import opsbus
import oracle
from grids import LOAD, PV, SLACK, bus, gen, line, rated
from live import eventually, hosted
from opsbus.analysis.redispatch.effort import Effort
from opsbus.analysis.redispatch.solve import solve_redispatch
from opsbus.bus.inputs import Noise
from opsbus.grid.findings import UnitSetpoint
from opsbus.grid.outages import Criteria
from opsbus.runtime.evidence import Evidence
from opsbus_services.alarms.rates import Rates

LOOP = "run", "estimator", "powerflow", "contingency", "alarms"
SETTINGS = {"embedded": True, "sigma_mw": 1, "stale_s": 600, "point_age_s": 600}
SCAN_S = 2


class Plant:
    """PYPOWER's state, sent with noise. Each scan waits for its verdict, so no clock is needed."""

    def __init__(self, grid, case, noise=1.0):
        self.grid = grid
        self.noise = noise
        self.random = np.random.default_rng(0)
        self.time = 0
        self.move_to(case)

    def move_to(self, case, **positions):
        self.readings = oracle.readings(oracle.power_flow(case, q_limits=True))
        self.positions = positions

    async def scan(self, count=1):
        sigma = [0.004 if name.endswith("vm") else 1 for name in self.readings]
        for _ in range(count):
            self.time += SCAN_S
            values = self.random.normal(list(self.readings.values()), self.noise * np.array(sigma))
            points = dict(zip(self.readings, values.tolist(), strict=True)) | self.positions
            frame = {"time": self.time, "points": list(points), "values": list(points.values())}
            verdict = await self.grid.solved("telemetry", "contingency", **frame)
            await eventually(lambda: self.grid.all("status")[-1]["time"] > verdict["time"])  # noqa: B023

    def raised(self, after_s=0):
        alarms = self.grid.all("alarm", event="raised")
        return [alarm["id"] for alarm in alarms if (alarm["source_time"] or 0) > after_s]

    def states(self, after_s=0):
        later = [one for one in self.grid.all("status") if (one["source_time"] or 0) > after_s]
        return {status["operating_state"] for status in later}


def on_the_edge(folder):
    """Units hold their buses at the top of the band, and six feeders of 5 MVA are 90% loaded."""
    buses = [bus(1, SLACK, 50), *(bus(k, PV, 20) for k in range(2, 8))]
    buses += [bus(k, LOAD, 4.5) for k in range(8, 14)]
    for row in buses:
        row[VMAX] = 1.05
    gens = [gen(k, 20, vm=1.05) for k in range(1, 8)]
    lines = [line(k, k % 7 + 1, rates=rated(200)) for k in range(1, 8)]
    lines += [line(k - 6, k, r=0.05, rates=rated(5)) for k in range(8, 14)]
    return grids.write(folder, buses, gens, lines)


@pytest.mark.parametrize(("noise", "expected"), [(1, []), (2, ["noise.meters"])])
async def test_a_steady_grid_on_its_limits_is_quiet(tmp_path, noise, expected):
    path = on_the_edge(tmp_path)
    async with hosted(*LOOP, "redispatch", "--case", path, **SETTINGS) as grid:
        plant = Plant(grid, oracle.load(path), noise)
        await plant.scan(120)
        assert sum(bool(flow["violations"]) for flow in grid.all("powerflow")) > 20
        assert plant.raised() == expected
        assert plant.states(after_s=SCAN_S) == {"normal"}
        assert not grid.all("setpoint")


async def test_a_small_lasting_overload_is_raised_once_and_a_large_one_at_once(tmp_path):
    path = on_the_edge(tmp_path)
    case = oracle.load(path)
    async with hosted(*LOOP, "--case", path, **SETTINGS) as grid:
        plant = Plant(grid, case)
        await plant.scan(10)
        case["bus"][7, PD] = 5 + grid.all("estimate")[-1]["branches"][7]["sigma_mva"]
        plant.move_to(case)
        await plant.scan(60 // SCAN_S)
        assert plant.raised() == ["overload.branch.8"]
        await plant.scan(40)
        assert plant.raised() == ["overload.branch.8"]
        assert not grid.all("alarm", state="cleared")
        assert plant.states(after_s=80) == {"emergency"}

        case["bus"][8, PD] = 12
        plant.move_to(case)
        await plant.scan()
        await grid.next("alarm", id="overload.branch.9", severity="critical")
        assert await grid.metric("opsbus_alarms_in_ten_minutes", service="alarms") == 2
        labels = {"service": "alarms", "alarm": "overload.branch.9"}
        assert await grid.metric("opsbus_alarms_most_frequent", **labels) == 1


async def test_advice_outlasts_the_noise_and_is_accepted():
    case = oracle.load(grids.DEMO)
    async with hosted(*LOOP, "redispatch", "--case", "demo30", **SETTINGS) as grid:
        plant = Plant(grid, case)
        await plant.scan(3)
        case["branch"][5, BR_STATUS] = 0
        plant.move_to(case, **{"branch.6.closed": 0})
        await plant.scan()
        first = await grid.next("alarm", event="raised", source_time=plant.time)
        assert (first["id"], first["leads_group"]) == ("overload.branch.7", True)
        assert (await grid.api("alarms"))[0]["id"] == first["id"]
        advice = await grid.next("setpoint", status="recommended")
        await plant.scan(30)
        assert (await grid.command("accept", advice["id"]))["ok"]
        sent = grid.all("setpoint")
        assert all(
            (one["id"], one["setpoints"]) == (advice["id"], advice["setpoints"]) for one in sent
        )


async def test_a_wrong_tap_and_a_reported_shunt_reach_the_power_flow():
    case = oracle.load(grids.DEMO)
    case["branch"][14, TAP] = 1.0
    case["bus"][6, BS] = 8
    async with hosted(*LOOP, "--case", "demo30", **SETTINGS) as grid:
        plant = Plant(grid, case, noise=0)
        plant.move_to(case, **{"bus.7.shunt": 8})
        await plant.scan()
        alarm = await grid.next("alarm", id="tap.branch.15", leads_group=True)
        assert alarm["value"] == pytest.approx(1, abs=1e-3)
        flow = grid.all("powerflow")[-1]
        assert (flow["shunt_bus"], flow["shunt_mvar"]) == ([7], [pytest.approx(8)])
        assert flow["state_error_pu"] < 1e-4
        assert flow["load_q_mvar"][6] == pytest.approx(case["bus"][6, QD], abs=0.05)


async def test_a_suspect_bus_is_never_normal(tmp_path):
    buses = [bus(1, SLACK), bus(2, p=50, q=10), bus(3, p=40, q=10)]
    path = grids.write(tmp_path, buses, [gen(1)], [line(1, 2), line(1, 3)])
    points = {"bus.1.vm": 1, "bus.2.q": -10, "bus.3.q": -10, "branch.1.p_from": 50, "bus.3.p": -40}
    (tmp_path / "outages.txt").write_text("branch.1\n")
    rules = {"outages": tmp_path / "outages.txt", "max_lost_load_pct": 100}
    async with hosted(*LOOP, "--case", path, **SETTINGS, **rules) as grid:
        for mw, state in ((40, "normal"), (80, "unknown")):
            frame = {"points": [*points, "branch.2.p_from"], "values": [*points.values(), mw]}
            verdict = await grid.solved("telemetry", "contingency", **frame)
            await eventually(lambda: grid.all("status")[-1]["time"] > verdict["time"] + 0.1)  # noqa: B023
            assert grid.all("status")[-1]["operating_state"] == state
        await grid.next("alarm", id="suspect.grid")


def scans_to_confirm(excess, seed, most):
    """Of raw scans, with no average before the evidence."""
    evidence = Evidence(hold_s=60)
    noise = Noise([], [], [])
    for scan, sigmas in enumerate(np.random.default_rng(seed).normal(excess, 1, most)):
        evidence.weigh({"x": sigmas} if sigmas > 0 else {}, noise, scan, near={"x"})
        if evidence.confirms_any:
            return scan + 1
    return np.inf


def test_the_run_lengths_are_those_of_pages_test():
    """Siegmund's approximation for k = 0.5 and h = 6 gives 12.3 scans at one sigma."""
    assert np.mean([scans_to_confirm(1, seed, 200) for seed in range(300)]) == pytest.approx(
        12.3, rel=0.15
    )
    assert max(scans_to_confirm(8, seed, 5) for seed in range(100)) == 1
    assert min(scans_to_confirm(-0.5, seed, 300) for seed in range(100)) == np.inf


def test_advice_does_not_take_back_an_accepted_move():
    network = opsbus.modified(opsbus.read_case("demo30"), trip=["branch.6"])

    def moves(accepted=()):
        plan = solve_redispatch(
            network, network.point, Criteria(), "moves", Effort(accepted=accepted)
        )
        return {unit.id: unit.delta_mw for unit in plan.setpoints()}

    assert moves()[2] < -1
    raised = UnitSetpoint(2, 2, 65.0, float(oracle.load(grids.DEMO)["gen"][1, VG]), 10.0, 0.0)
    assert moves((raised,)).get(2, 0) >= 0


def test_a_flood_begins_above_ten_alarms_in_ten_minutes_and_ends_below_five():
    rates = Rates()
    begins = [rates.note(f"alarm {second % 3}", second) for second in range(0, 120, 10)]
    assert begins == [False] * 10 + [True, False]
    assert (rates.in_ten_minutes(665), rates.is_flooded(665)) == (5, True)
    assert (rates.in_ten_minutes(675), rates.is_flooded(675)) == (4, False)
    assert rates.most_frequent(700) == {"alarm 0": 4, "alarm 1": 4, "alarm 2": 4}
    assert rates.most_frequent(90_000) == {}

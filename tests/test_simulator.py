"""The simulator's plant and meters, and the estimator's scan of them."""

import numpy as np
import pytest

import grids
import opsbus
import oracle
from grids import PV, SLACK, bus, gen, line
from opsbus.bus.inputs import Telemetry
from opsbus.grid.findings import UnitSetpoint
from opsbus.grid.points import Accuracy, PointTable
from opsbus_services.estimator.scan import Scan
from opsbus_services.simulator.meters import Meters
from opsbus_services.simulator.plant import Plant
from opsbus_services.simulator.profile import read_profile
from opsbus_services.simulator.scenario import Event


@pytest.fixture(scope="module")
def table():
    return PointTable.usual(opsbus.read_case("demo30"), Accuracy())


def plant_of(network, profile=None):
    return Plant(network, network.point, profile, q_limits=True)


def shown(meters, flow, time_s=0.0):
    frame = meters.read(flow, time_s, 0, time_s)
    return {
        meters.table.tags[row]: value for row, value in zip(frame.rows, frame.values, strict=True)
    }


def test_meters_show_the_true_state_plus_seeded_noise(table):
    flow = plant_of(table.points.network).advance(0)
    truth = oracle.readings(oracle.power_flow(oracle.load(grids.DEMO), q_limits=True))
    exact, noisy = shown(Meters(table, noise=0), flow), shown(Meters(table, seed=3), flow)
    assert {name: exact[name] for name in truth} == pytest.approx(truth, abs=1e-5)
    sigma = dict(zip(table.tags, table.sigma, strict=True))
    errors = [(noisy[name] - value) / sigma[name] for name, value in truth.items()]
    assert np.std(errors) == pytest.approx(1, abs=0.15)
    assert noisy == shown(Meters(table, seed=3), flow) != shown(Meters(table, seed=4), flow)
    assert noisy["branch.1.closed"] == 1


def test_meter_faults_begin_and_end(table):
    plant, meters = plant_of(table.points.network), Meters(table, noise=0)
    before = shown(meters, plant.advance(0))
    event = Event(
        at_s=1,
        for_s=2,
        load_scale=1.1,
        stuck="bus.7.p",
        wild=("bus.3.p", "branch.2.closed"),
        error=40,
        dropout="branch.4.*",
    )
    plant.undergo(event)
    meters.undergo(event)
    during, after = shown(meters, plant.advance(1), 1), shown(meters, plant.advance(3), 3)
    assert (during["bus.7.p"], during["bus.3.p"], during["branch.2.closed"]) == pytest.approx(
        (-22.8, 40 - 2.64, 0)
    )
    assert set(before) - set(during) == {
        f"branch.4.{name}" for name in ("p_from", "q_from", "closed")
    }
    assert (after["bus.7.p"], len(after)) == pytest.approx((-22.8 * 1.1, len(before)))


def test_report_by_exception(table):
    plant, meters = plant_of(table.points.network), Meters(table, noise=0, deadband=2)
    everything = shown(meters, plant.advance(0))
    assert shown(meters, plant.advance(1), 1) == {}
    plant.undergo(Event(at_s=2, trip="branch.6"))
    changed = shown(meters, plant.advance(2), 2)
    assert {"branch.6.closed", "branch.7.p_from"} <= set(changed)
    assert "bus.30.p" not in changed
    assert set(shown(meters, plant.advance(11), 11)) == set(everything)


def test_a_ramp_of_load(table):
    plant = plant_of(table.points.network)
    plant.undergo(Event(at_s=10, load_scale=1.2, ramp_s=100))
    assert [plant.advance(t).point.load_p[6] * 100 / 22.8 for t in (10, 35, 500)] == pytest.approx(
        [1, 1.05, 1.2]
    )


def test_units_follow_at_their_ramp_rates(tmp_path):
    gens = [gen(1, 100), gen(2, ramp=60), gen(2)]
    plant = plant_of(
        opsbus.read_case(
            grids.write(tmp_path, [bus(1, SLACK), bus(2, PV, 100)], gens, [line(1, 2)])
        )
    )
    plant.follow([UnitSetpoint(2, 2, 30, 1, 30), UnitSetpoint(3, 2, 20, 1, 20)])
    outputs = [plant.advance(t).point.gen_p * 100 for t in (100, 200, 400)]
    np.testing.assert_allclose(outputs, [[70, 10, 20], [60, 20, 20], [50, 30, 20]], atol=1e-5)


def test_a_profile_drives_each_area(data):
    network, rows = (
        opsbus.read_case(data / "matpower/case_RTS_GMLC.m"),
        grids.rows(data / "load/rts_gmlc_hourly.csv"),
    )
    flow = plant_of(network, read_profile(data / "load/rts_gmlc_hourly.csv", network)).advance(
        12.5 * 3600
    )
    for area in (1, 2, 3):
        demand, here = [float(row[f"area{area}_mw"]) for row in rows], network.buses.area == area
        share = flow.point.load_p[here].sum() / network.point.load_p[here].sum()
        assert share == pytest.approx((demand[12] + demand[13]) / 2 / max(demand))


def known(scan, now):
    values = scan.snapshot(now)[0]
    return {
        name: value
        for name, value in zip(scan.points.names, values, strict=True)
        if np.isfinite(value)
    }


def test_points_age_out_and_positions_do_not(table):
    scan = Scan(table, most_age_s=30)
    scan.merge(
        Telemetry(time=0, points=["bus.7.p", "branch.6.closed"], values=[-20, False]), now=100
    )
    scan.merge(Telemetry(time=0, points=["bus.8.p"], values=[-9]), now=120)
    assert {"bus.7.p": -20, "bus.8.p": -9}.items() <= known(scan, 129).items()
    assert ("bus.7.p" in known(scan, 131), known(scan, 999)["branch.6.closed"]) == (False, 0)


def test_bad_points_are_dropped_and_counted(table):
    scan = Scan(table, most_age_s=30)
    scan.merge(Telemetry(time=0, points=["bus.7.p"], values=[-20]), now=0)
    points = ["bus.7.p", "bus.99.p", "bus.1.vm", "branch.6.closed", "bus.2.p", "bus.3.p"]
    frame = Telemetry(
        time=0, points=points, values=[5, 1, 132, 0.5, None, -2], valid=[False] + [True] * 5
    )
    assert scan.merge(frame, now=1)[0] == {"unknown": 1, "invalid": 4}
    assert {name: value for name, value in known(scan, 1).items() if name in points} == {
        "bus.3.p": -2,
        "branch.6.closed": 1,
    }

"""What an estimate says of its own errors, and the explanations that it tries for a misfit."""

import numpy as np
import pytest
from pypower.idx_brch import BR_STATUS, PF, PT, QF, QT, TAP
from pypower.idx_bus import BASE_KV, BS, PD, VM

import grids
import opsbus
import oracle
from grids import SLACK, bus, gen, line
from opsbus.analysis.estimation import solve
from opsbus.analysis.estimation.tracking import follow
from opsbus.formats.point_table import load_point_table
from opsbus.grid.points import Accuracy
from test_estimation import Meters, error


@pytest.fixture
def estimate(tmp_path):
    def run(rows, case=grids.DEMO):
        """Rows are (point, value) or (point, value, sigma)."""
        rows = rows.items() if isinstance(rows, dict) else rows
        text = "".join(",".join(map(str, (*row, "")[:3])) + "\n" for row in rows)
        (tmp_path / "scan.csv").write_text("point,value,sigma\n" + text)
        return opsbus.estimate(case, tmp_path / "scan.csv")

    return run


def changed_demo(table, row, column, value):
    case = oracle.load(grids.DEMO)
    case[table][row - 1, column] = value
    return Meters(grids.DEMO, case)


def test_the_sigmas_of_two_buses_follow_from_the_meters(tmp_path, estimate):
    """With no flow, two voltmeters see nearly one voltage, and two meters see each power."""
    path = grids.write(tmp_path, [bus(1, SLACK), bus(2, p=1)], [gen(1)], [line(1, 2, 1e-4)])
    rows = [("bus.1.vm", 1, 0.003), ("bus.2.vm", 1, 0.004), ("bus.2.p", -1, 3), ("bus.2.q", 0, 3)]
    report = estimate([*rows, ("branch.1.p_from", 1, 4), ("branch.1.q_from", 0, 4)], path)
    assert report.buses[0].vm_sigma_pu == pytest.approx(0.0024, rel=1e-3)
    assert report.branches[0].sigma_mva == pytest.approx(2.4 * np.sqrt(2), rel=1e-3)


def test_two_sigmas_hold_95_in_100_of_the_errors():
    meters = Meters(grids.DEMO)
    thin = meters.without("bus.1", "gen")
    true_flows = meters.solved["branch"][:, PF] + 1j * meters.solved["branch"][:, QF]
    voltages, flows = [], []
    for seed in range(300):
        found = meters.estimate(thin, seed)
        assert not found.unobservable.any()
        fit = found.attempt.fit
        voltages.append((found.point.vm - abs(meters.truth)) / found.vm_sigma)
        errors = abs(fit.values[fit.of_flows] @ [1, 1j] - true_flows / 100)
        flows.append((errors / found.flow_sigma)[abs(true_flows) > 1e-6])  # the rest are exact
    assert np.mean(abs(np.array(voltages)) < 2) == pytest.approx(0.954, abs=0.025)
    assert np.sqrt(np.mean(np.square(flows))) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("ratio", [0.93, 1.03])
def test_a_wrong_tap_is_estimated_and_no_meter_is_blamed(estimate, ratio):
    meters = changed_demo("branch", 15, TAP, ratio)
    report = estimate(meters.readings)
    [tap] = report.wrong_taps
    assert (tap.id, tap.reported) == (15, oracle.load(grids.DEMO)["branch"][14, TAP])
    assert tap.estimated == pytest.approx(ratio, abs=1e-4)
    assert (report.bad_points, report.suspect_buses) == ([], [])


@pytest.mark.parametrize("is_closed", [False, True])
def test_a_wrong_status_is_found_without_a_meter_on_its_branch(estimate, is_closed):
    meters = changed_demo("branch", 6, BR_STATUS, is_closed)
    report = estimate(meters.without("branch.6.") | {"branch.6.closed": int(not is_closed)})
    assert (report.wrong_status, report.bad_points) == ([6], [])
    assert report.branches[5].p_from_mw == pytest.approx(meters.solved["branch"][5, PF], abs=1e-3)


def with_a_capacitor(folder, mvar):
    buses = [bus(1, SLACK), bus(2), bus(3, p=60, q=40)]
    buses[1][BS] = mvar
    return grids.write(folder, buses, [gen(1)], [line(1, 2), line(2, 3), line(1, 3)])


@pytest.mark.parametrize("mvar", [0, 60])
def test_a_shunt_is_overruled_or_reported(tmp_path, estimate, mvar):
    true = oracle.load(with_a_capacitor(tmp_path, mvar))
    path = with_a_capacitor(tmp_path, 30)
    readings = Meters(path, true).readings
    report = estimate(readings, path)
    [shunt] = report.wrong_shunts
    assert (shunt.id, shunt.reported, shunt.estimated) == pytest.approx((2, 30, mvar), abs=0.01)
    assert not report.bad_points
    told = estimate(readings | {"bus.2.shunt": mvar}, path)
    assert (told.wrong_shunts, told.bad_points) == ([], [])
    assert told.buses[1].vm_pu == pytest.approx(readings["bus.2.vm"], abs=1e-6)


def test_two_meters_that_only_check_each_other_leave_their_buses_suspect(tmp_path, estimate):
    buses = [bus(1, SLACK), bus(2, p=50, q=10), bus(3, p=40, q=10)]
    rows = {"bus.1.vm": 1, "bus.2.q": -10, "bus.3.q": -10, "branch.1.p_from": 50}
    rows |= {"bus.3.p": -40, "branch.2.p_from": -40}
    path = grids.write(tmp_path, buses, [gen(1)], [line(1, 2), line(1, 3)])
    report = estimate(rows, path)
    assert (len(report.bad_points), report.suspect_buses) == (1, [1, 3])
    assert any("suspect" in caveat for caveat in report.caveats)
    decided = estimate(rows | {"branch.2.p_to": -40}, path)
    assert (decided.bad_points, decided.suspect_buses) == (["branch.2.p_from"], [])


def test_critical_points_are_those_that_no_other_can_check(tmp_path, estimate):
    assert estimate(Meters(grids.DEMO).readings).critical_points == []
    buses = [bus(1, SLACK), bus(2, p=50, q=10), bus(3, p=40, q=10)]
    path = grids.write(tmp_path, buses, [gen(1)], [line(1, 2), line(1, 3)])
    rows = [("bus.1.vm", 1), ("bus.2.p", -50), ("bus.2.q", -10), ("bus.3.q", -10)]
    rows += [("bus.3.p", -40, 0.05), ("branch.2.p_to", -40, 1), ("branch.1.q_to", -10)]
    assert set(estimate(rows, path).critical_points) == {"bus.1.vm", "bus.2.p", "bus.3.q"}


def test_a_bus_that_is_barely_observable_is_not_passed_off_as_measured(tmp_path, estimate):
    """A Mvar of noise behind 4 pu of reactance is 0.04 pu of voltage."""
    buses = [bus(1, SLACK), bus(2, p=50), bus(3, p=1)]
    path = grids.write(tmp_path, buses, [gen(1)], [line(1, 2), line(2, 3, 4)])
    rows = [("bus.1.vm", 1), ("bus.2.p", -50), ("bus.2.q", 0), ("bus.3.p", -1, 1)]
    report = estimate([*rows, ("bus.3.q", 0, 1)], path)
    assert report.buses[2].vm_sigma_pu == pytest.approx(0.04, rel=0.1)
    assert report.unobservable == [3]
    assert estimate([*rows, ("bus.3.q", 0, 0.05)], path).unobservable == []


def test_noisy_meters_widen_the_sigmas_and_are_not_thrown_out(data):
    meters = Meters(data / "matpower/case118.m")
    honest = meters.estimate(seed=0)
    values = meters.values() + 2 * (meters.values(seed=0) - meters.values())
    noisy = solve.estimate(meters.network, meters.network.point, values, meters.sigma)
    assert (honest.attempt.sigma_scale, noisy.bad) == (1, [])
    assert noisy.vm_sigma / honest.vm_sigma == pytest.approx(2, rel=0.1)


def test_kv_and_amperes(estimate):
    meters = Meters(grids.DEMO)
    solved = meters.solved
    kv = solved["bus"][:, VM] * solved["bus"][:, BASE_KV]
    readings = {name: value for name, value in meters.readings.items() if name[-2:] != "vm"}
    readings |= {f"bus.{k + 1}.kv": value for k, value in enumerate(kv)}
    for end, (column, p, q) in {"from": (0, PF, QF), "to": (1, PT, QT)}.items():
        for k, row in enumerate(solved["branch"], 1):
            at_kv = kv[int(row[column]) - 1]
            readings[f"branch.{k}.i_{end}"] = 1000 * np.hypot(row[p], row[q]) / np.sqrt(3) / at_kv
    report = estimate(readings)
    assert [one.vm_pu for one in report.buses] == pytest.approx(solved["bus"][:, VM], abs=1e-6)
    assert report.bad_points == []
    assert report.branches[0].sigma_mva < estimate(meters.readings).branches[0].sigma_mva
    for point in ("branch.15.i_to", "bus.7.kv"):
        [bad] = estimate(readings | {point: 1.5 * readings[point]}).removed
        assert (bad.point, bad.value) == (point, pytest.approx(1.5 * readings[point]))


def test_kv_needs_a_base(tmp_path, estimate):
    buses = [bus(1, SLACK), bus(2, p=1)]
    buses[1][BASE_KV] = 0
    with pytest.raises(opsbus.InputError, match="no base kV"):
        estimate({"bus.2.kv": 130}, grids.write(tmp_path, buses, [gen(1)], [line(1, 2)]))


def test_two_meters_on_one_point(tmp_path, estimate):
    path = grids.write(tmp_path, [bus(1, SLACK), bus(2, p=50)], [gen(1)], [line(1, 2)])
    rows = [("bus.1.vm", 1), ("bus.2.q", 0), ("bus.2.p", -50, 1)]
    report = estimate([*rows, ("bus.2.p", -55, 2)], path)
    assert report.branches[0].p_to_mw == pytest.approx(-51)  # weights of 1 and 1/4

    judged = estimate([*rows, ("bus.2.p", -90, 1), ("branch.1.p_from", 50)], path)
    assert [(bad.point, bad.value) for bad in judged.removed] == [("bus.2.p", pytest.approx(-90))]
    assert judged.branches[0].p_to_mw == pytest.approx(-50)


def test_a_branch_is_open_if_the_breaker_at_either_end_is(estimate):
    readings = changed_demo("branch", 6, BR_STATUS, 0).readings
    report = estimate([*readings.items(), ("branch.6.closed", 1), ("branch.6.closed", 0)])
    assert (report.branches[5].in_service, report.wrong_status) == (False, [])


def test_a_dispute_that_nothing_can_settle_uses_neither_meter(tmp_path, estimate):
    buses = [bus(1, SLACK), bus(2, p=50), bus(3, p=50)]
    path = grids.write(tmp_path, buses, [gen(1)], [line(1, 2), line(1, 3)])
    rows = [("bus.1.vm", 1), ("bus.2.q", 0), ("bus.3.q", 0), ("bus.3.p", -50)]
    report = estimate([*rows, ("bus.2.p", -50), ("bus.2.p", -90)], path)
    assert (report.bad_points, report.unobservable) == (["bus.2.p"] * 2, [2])


def test_a_table_of_several_scans_is_refused(tmp_path):
    (tmp_path / "scan.csv").write_text("time,point,value\n1,bus.1.vm,1.0\n2,bus.1.vm,1.01\n")
    with pytest.raises(opsbus.InputError, match="on line 2 too, and a table is one scan"):
        opsbus.estimate("demo30", tmp_path / "scan.csv")


def test_default_sigmas_follow_the_range_unless_the_user_gives_one(tmp_path):
    lines = [line(1, 2, rates=grids.rated(mva)) for mva in (5, 400, 0, 9900)]
    network = opsbus.read_case(grids.write(tmp_path, [bus(1, SLACK), bus(2)], [gen(1)], lines))
    rows = "".join(f"L{k},branch.{k}.p_from,\n" for k in (1, 2, 3, 4))
    (tmp_path / "points.csv").write_text(f"tag,point,sigma\n{rows}own,branch.1.q_from,7\n")

    def sigmas(accuracy):
        return load_point_table(tmp_path / "points.csv", network, accuracy).sigma.tolist()

    assert sigmas(Accuracy()) == pytest.approx([0.05, 4, 1, 1, 7])
    assert sigmas(Accuracy(sigma_mw=2)) == pytest.approx([2, 2, 2, 2, 7])


def test_a_track_averages_the_noise_and_starts_again_at_a_step():
    meters = Meters(grids.DEMO)
    track, raw, averaged = None, [], []
    for seed in range(200):
        found = meters.estimate(seed=seed)
        track = follow(track, found)
        raw.append(found.point.load_p[6])
        averaged.append(track.point.load_p[6])
    # An exponential average with a gain of 1/8 leaves 1/15 of the variance.
    assert np.std(averaged[20:]) / np.std(raw) == pytest.approx(15**-0.5, abs=0.1)

    stepped = changed_demo("bus", 7, PD, 40).estimate(seed=1)
    track = follow(track, stepped)
    assert track.has_jumped
    assert track.point is stepped.point


def test_a_track_does_not_fall_far_behind_a_ramp():
    track, lags = None, []
    for scan in range(40):
        mw = 22.8 + 0.4 * scan  # 0.6 sigmas of the estimate a scan, which would lag by 4.2
        track = follow(track, changed_demo("bus", 7, PD, mw).estimate(seed=scan))
        lags.append(mw - 100 * track.point.load_p[6])
    assert np.mean(lags[10:]) < 1


def test_exact_values_are_not_averaged():
    track = follow(None, Meters(grids.DEMO).estimate())
    meters = changed_demo("bus", 7, PD, 22.9)
    assert error(follow(track, meters.estimate()), meters) < 1e-6

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pypower.idx_brch import PF, PT, QF, QT

import grids
import opsbus
import oracle
from grids import ISOLATED, PV, SLACK, bus, gen, line
from opsbus.grid.sharing import share_change

CASES = [
    *("case9", "case14", "case24_ieee_rts", "case30", "case_ieee30", "case39", "case57"),
    *("case_RTS_GMLC", "case118", "case_ACTIVSg200", "case300", "case1354pegase"),
    *("case_ACTIVSg2000", "case2869pegase", "case9241pegase"),
]
# The reference never lets a bus return to voltage control, and on these some must.
SWITCH_BACK = ["case_ACTIVSg2000", "case9241pegase"]


def phasors(report):
    return np.array([b.vm_pu * np.exp(1j * np.radians(b.va_deg)) for b in report.buses])


@pytest.mark.parametrize(
    ("name", "q_limits"),
    [(name, limits) for name in CASES for limits in (0, 1) if not (limits and name in SWITCH_BACK)],
)
def test_reference_voltages_and_losses(data, name, q_limits):
    report = opsbus.power_flow(data / f"matpower/{name}.m", q_limits=bool(q_limits))
    ids, vm, va = np.loadtxt(
        data / f"expected/pf/{name}{'_qlim' * q_limits}.csv", delimiter=",", skiprows=1
    ).T
    assert [b.id for b in report.buses] == ids.tolist()
    assert abs(phasors(report) - vm * np.exp(1j * np.radians(va))).max() < 1e-6
    summary = {
        (row["case"], int(row["q_limits"])): row
        for row in grids.rows(data / "expected/pf/summary.csv")
    }
    assert report.losses_mw == pytest.approx(float(summary[name, q_limits]["losses_mw"]), abs=1e-3)


@pytest.mark.parametrize("name", SWITCH_BACK)
def test_switching_back_agrees_with_an_independent_loop(data, name):
    path = data / f"matpower/{name}.m"
    expected = oracle.phasors(oracle.power_flow(oracle.load(path), q_limits=True))
    assert abs(phasors(opsbus.power_flow(path)) - expected).max() < 1e-6


@pytest.mark.parametrize("q_limits", [False, True])
def test_an_awkward_grid_agrees_with_pypower(tmp_path, q_limits):
    path = grids.awkward(tmp_path)
    report, solved = (
        opsbus.power_flow(path, q_limits=q_limits),
        oracle.power_flow(oracle.load(path), q_limits),
    )
    np.testing.assert_allclose(phasors(report), oracle.phasors(solved), atol=1e-7)
    flows = [[b.p_from_mw, b.q_from_mvar, b.p_to_mw, b.q_to_mvar] for b in report.branches]
    np.testing.assert_allclose(flows, solved["branch"][:, [PF, QF, PT, QT]], atol=1e-5)
    outputs = [[unit.p_mw, unit.q_mvar] for unit in report.generators]
    np.testing.assert_allclose(outputs, solved["gen"][:, 1:3], atol=1e-5)


def two_buses(tmp_path, p_mw, **branch):
    return grids.write(tmp_path, [bus(1, SLACK), bus(2, p=p_mw)], [gen(1)], [line(1, 2, **branch)])


@pytest.mark.parametrize("p_mw", [100, 490, 499.9])
def test_two_buses_reach_the_upper_root_right_up_to_the_nose(tmp_path, p_mw):
    # V⁴ - V² + (P·X)² = 0, which has a root up to P = 1 / 2X = 500 MW.
    expected = math.sqrt((1 + math.sqrt(1 - 4 * (p_mw / 1000) ** 2)) / 2)
    assert opsbus.power_flow(two_buses(tmp_path, p_mw)).buses[1].vm_pu == pytest.approx(
        expected, abs=1e-6
    )


def test_past_the_nose_there_is_no_answer(tmp_path):
    with pytest.raises(opsbus.NoSolutionError, match=r"diverged.*bus\.2 is 0\.500 MW short"):
        opsbus.power_flow(two_buses(tmp_path, 501))


def test_a_branch_without_impedance(tmp_path):
    report = opsbus.power_flow(two_buses(tmp_path, 100, x=0))
    assert report.buses[1].vm_pu == pytest.approx(1, abs=1e-9)
    assert report.branches[0].p_from_mw == pytest.approx(100, abs=1e-5)
    assert "without impedance" in report.notices[0]


def test_a_large_phase_shift_from_a_flat_start(tmp_path):
    far = opsbus.power_flow(two_buses(tmp_path, 0, ratio=1, shift=150)).buses[1]
    assert far.vm_pu * np.exp(1j * np.radians(far.va_deg)) == pytest.approx(
        np.exp(-1j * np.radians(150))
    )


@pytest.mark.parametrize("shift", [120, 150, -150, 180])
@pytest.mark.parametrize("slack_deg", [0, 50])
def test_a_flat_start_behind_a_vector_group_ends_at_the_real_solution(tmp_path, shift, slack_deg):
    def solved(shift):
        buses = [bus(1, SLACK, va=slack_deg), bus(2), bus(3, PV), bus(4, p=2, q=1)]
        lines = [line(1, 2, 0.48, r=0.01, ratio=1, shift=shift), line(2, 3, 0.03, r=0.06)]
        lines.append(line(3, 4, 0.3, r=0.5))
        return grids.write(tmp_path, buses, [gen(1), gen(3, 6)], lines)

    expected = oracle.power_flow(oracle.load(solved(0)))  # in a radial grid a shift moves no power
    report = opsbus.power_flow(solved(shift), q_limits=False)
    assert report.generators[0].p_mw == pytest.approx(expected["gen"][0, 1], abs=1e-5)
    assert report.generators[1].q_mvar == pytest.approx(expected["gen"][1, 2], abs=1e-5)


def test_a_slack_without_a_running_unit_moves_to_the_largest_that_runs(tmp_path):
    buses = [bus(1, SLACK), bus(2, PV), bus(3, PV), bus(4, PV, 50)]
    gens = [
        gen(1, on=0),
        gen(2, 10, p_range=(0, 60)),
        gen(3, 10, p_range=(0, 90)),
        gen(4, p_range=(0, 900), on=0),
    ]
    report = opsbus.power_flow(
        grids.write(tmp_path, buses, gens, [line(1, 2), line(2, 3), line(3, 4)])
    )
    assert [unit.p_mw for unit in report.generators] == pytest.approx([0, 10, 40, 0], abs=1e-5)
    assert "bus 3 is taken as the slack" in report.notices[0]


def test_islands_are_solved_or_reported_dead(tmp_path):
    buses = [
        bus(1, SLACK),
        bus(2, p=30),
        bus(3, PV),
        bus(4, p=20),
        bus(5, p=7),
        bus(6, ISOLATED, 9),
    ]
    lines = [line(1, 2), line(3, 4), line(4, 5, on=0), line(2, 6)]
    report = opsbus.power_flow(grids.write(tmp_path, buses, [gen(1), gen(3), gen(6, 5)], lines))
    assert [unit.p_mw for unit in report.generators] == pytest.approx([30, 20, 0], abs=1e-5)
    assert [b.energised for b in report.buses] == [True] * 4 + [False] * 2
    assert "bus 5 is cut off and not solved, with 7.0 MW of load" in report.notices
    assert not report.violations


@pytest.mark.parametrize(
    ("q_mvar", "outputs", "holds"), [(30, [7.5, 22.5], True), (50, [10, 30], False)]
)
def test_units_on_one_bus_hold_its_voltage_until_all_saturate(tmp_path, q_mvar, outputs, holds):
    gens = [gen(1), gen(2, q_range=(0, 10)), gen(2, q_range=(0, 30))]
    report = opsbus.power_flow(
        grids.write(tmp_path, [bus(1, SLACK), bus(2, PV, 0, q_mvar)], gens, [line(1, 2)])
    )
    assert [unit.q_mvar for unit in report.generators[1:]] == pytest.approx(outputs, abs=1e-5)
    # With 10 Mvar short, V² - V + Q·X = 0.
    assert report.buses[1].vm_pu == pytest.approx(1 if holds else (1 + math.sqrt(0.96)) / 2)


def test_a_unit_returns_to_voltage_control(tmp_path):
    # Both start past a limit, pushing against each other. Once bus 2 gives way, bus 3 can hold.
    buses = [bus(1, SLACK), bus(2, PV), bus(3, PV)]
    gens = [gen(1), gen(2, vm=1.05, q_range=(-10, 10)), gen(3, vm=1.0, q_range=(-30, 30))]
    report = opsbus.power_flow(grids.write(tmp_path, buses, gens, [line(1, 2), line(2, 3, 0.05)]))
    assert report.generators[1].q_mvar == pytest.approx(10, abs=1e-5)
    assert report.buses[2].vm_pu == pytest.approx(1.0, abs=1e-9)
    assert -30 < report.generators[2].q_mvar < 0


def test_a_warm_start_needs_no_iteration(tmp_path):
    network = opsbus.read_case(grids.awkward(tmp_path))
    cold = opsbus.power_flow(network)
    assert (
        cold.iterations > 2,
        opsbus.power_flow(opsbus.with_solution(network, cold)).iterations,
    ) == (True, 0)


@pytest.mark.parametrize(("rating", "violated"), [(100, False), (99.91, False), (99.89, True)])
def test_a_rating_counts_as_passed_beyond_a_tenth_of_a_per_cent(tmp_path, rating, violated):
    report = opsbus.power_flow(two_buses(tmp_path, 100, x=1e-4, rates=grids.rated(rating)))
    found = [(v.kind, v.element, round(v.value, 3), v.limit) for v in report.violations]
    assert found == [("overload", "branch.1", 100, rating)] * violated


@given(st.floats(-300, 300), st.lists(st.floats(0, 1.1), min_size=6, max_size=6))
def test_sharing_agrees_with_repeated_proportional_sharing(change_mw, loading):
    generators, table = opsbus.read_case("demo30").generators, oracle.load(grids.DEMO)["gen"]
    table[:, 1] = table[:, 8] * loading
    units = np.arange(6) != 2
    shared = share_change(generators, table[:, 1] / 100, units, change_mw / 100)
    oracle.share(table, units, change_mw)
    np.testing.assert_allclose(shared * 100, table[:, 1], atol=1e-8)

from dataclasses import replace

import numpy as np
import pytest

import grids
import opsbus
import oracle
from grids import PV, SLACK, bus, gen, line, price, rated
from opsbus.analysis.contingency.aftermath import find_aftermath
from opsbus.analysis.contingency.alone import solve_alone
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.redispatch.sensitivities import Adjoint
from opsbus.analysis.remedial.remedies import Remedies, UnitOutputs, VoltageSetpoints
from opsbus.grid.outages import Outage


def left_insecure(tmp_path, network, report, outages, q_limits):
    """What PYPOWER finds wrong with the written case."""
    opsbus.write_case(opsbus.with_solution(network, report), tmp_path / "after.m")
    names = [
        c.id
        for c in opsbus.contingencies(
            tmp_path / "after.m", outages, q_limits=q_limits
        ).contingencies
    ]
    assert len(names) == report.checked
    return oracle.insecure(tmp_path / "after.m", names, q_limits)


@pytest.mark.parametrize("row", range(3))
def test_the_cheapest_secure_dispatch(data, tmp_path, row):
    reference = grids.rows(data / "redispatch/costs.csv")[row]
    network, least = opsbus.read_case(data / reference["case"]), float(reference["secure_cost"])
    report = opsbus.redispatch(network, "cost", "meshed", q_limits=False)
    assert (report.secure, report.uncovered) == (True, [])
    assert report.cost == pytest.approx(least, rel=1e-3)
    assert report.cost - report.cost_of_security == pytest.approx(
        float(reference["unsecured_cost"]), rel=1e-5
    )
    assert left_insecure(tmp_path, network, report, "meshed", q_limits=False) == set()
    as_published = opsbus.redispatch(
        network, "cost", "meshed", q_limits=False, unlimited_slack=True
    )
    assert as_published.cost == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("objective", ["moves", "cost"])
def test_the_demo_incident_is_made_secure(tmp_path, objective):
    network = opsbus.modified(opsbus.read_case("demo30"), trip=["branch.6"])
    report = opsbus.redispatch(network, objective)
    assert report.secure
    assert report.insecure_before
    assert left_insecure(tmp_path, network, report, "all", q_limits=True) == set()
    assert objective == "cost" or len(report.setpoints) <= 3


def test_a_secure_grid_gets_no_moves():
    report = opsbus.redispatch("demo30")
    assert (report.secure, report.setpoints, report.cost_of_security) == (True, [], 0)


def corridor(tmp_path, local_units, tail=(), slack_ramp=0):
    """150 MW comes over two short lines of 100 MVA, so 50 MW must move to the far end."""
    buses = [bus(1, SLACK), bus(2, PV, 150 - 20 * len(tail)), bus(3, p=20 * len(tail))]
    lines = [line(1, 2, 1e-3, rates=rated(100))] * 2 + list(tail or [line(2, 3)])
    gens = [gen(1, 150, ramp=slack_ramp), *local_units]
    return grids.write(tmp_path, buses, gens, lines, [price(10)] + [price(30)] * len(local_units))


def moves(report):
    return {unit.id: unit.delta_mw for unit in report.setpoints if abs(unit.delta_mw) > 0.01}


def test_the_fewest_mw_on_one_of_several_equal_units(tmp_path):
    report = opsbus.redispatch(corridor(tmp_path, [gen(2), gen(2), gen(2)]), outages="meshed")
    assert report.secure
    assert moves(report) == pytest.approx({1: -50, 2: 50}, abs=0.1)
    assert report.cost_of_security == pytest.approx(50 * 20, abs=2)


def test_a_margin_is_kept(tmp_path):
    report = opsbus.redispatch(corridor(tmp_path, [gen(2)]), outages="meshed", margin_pct=5)
    assert moves(report) == pytest.approx({1: -55, 2: 55}, abs=0.1)


def test_ramp_limits_spread_the_move(tmp_path):
    report = opsbus.redispatch(
        corridor(tmp_path, [gen(2, ramp=30), gen(2, ramp=30)]), outages="meshed"
    )
    assert report.secure
    assert moves(report) == pytest.approx({1: -50, 2: 30, 3: 20}, abs=0.1)


@pytest.mark.parametrize("slow", ["unit", "slack"])
def test_what_the_ramp_cannot_remove_is_named(tmp_path, slow):
    path = corridor(
        tmp_path, [gen(2, ramp=30 * (slow == "unit"))], slack_ramp=30 * (slow == "slack")
    )
    report = opsbus.redispatch(path, outages="meshed")
    assert moves(report) == pytest.approx({1: -30, 2: 30}, abs=0.01)
    assert max(map(abs, moves(report).values())) <= 30 + 1e-6
    assert not report.secure
    assert {left.id for left in report.uncovered} == {"branch.1", "branch.2"}
    assert "120.0 MVA" in report.uncovered[0].reason


@pytest.mark.parametrize("objective", ["moves", "cost"])
def test_what_can_be_removed_is_removed_beside_what_cannot(tmp_path, objective):
    path = corridor(tmp_path, [gen(2)], tail=[line(2, 3, 1e-3, rates=rated(25))] * 2)
    report = opsbus.redispatch(path, objective, "meshed")
    assert {left.id for left in report.uncovered} == {"branch.3", "branch.4"}
    assert moves(report) == pytest.approx({1: -50, 2: 50}, abs=0.1)


@pytest.mark.parametrize("objective", ["moves", "cost"])
def test_an_overload_of_the_intact_grid_that_no_unit_can_ease_is_named(tmp_path, objective):
    path = corridor(tmp_path, [gen(2)], tail=[line(2, 3, 1e-3, rates=rated(15))])
    report = opsbus.redispatch(path, objective, "meshed")
    assert [left.id for left in report.uncovered] == ["base"]
    assert not report.secure


def test_an_outage_that_collapses_the_grid_is_cured(tmp_path):
    # One line carries 500 MW at most. Unit 2 gives no reactive power, but can take load off it.
    buses = [bus(1, SLACK, band=(1, 1)), bus(2, PV, 560)]
    gens = [gen(1, 560, p_range=(0, 900), q_range=(-900, 900)), gen(2, q_range=(0, 0))]
    report = opsbus.redispatch(
        grids.write(tmp_path, buses, gens, [line(1, 2)] * 2), outages="meshed"
    )
    assert report.secure
    # At 0.9 pu the line delivers V·√(1 - V²) / X.
    assert moves(report)[2] == pytest.approx(560 - 900 * 0.19**0.5, abs=0.5)


def test_a_low_voltage_is_cured_by_a_set_point(tmp_path):
    buses = [bus(1, SLACK), bus(2, p=0, q=60, band=(0.95, 1.1))]
    report = opsbus.redispatch(
        grids.write(tmp_path, buses, [gen(1)], [line(1, 2)] * 2), outages="meshed"
    )
    (unit,) = report.setpoints
    assert report.secure
    assert unit.vm_pu == 1.015  # the first step above V1 = V2 + Q·X / V2 = 0.95 + 0.06 / 0.95


def test_on_a_grid_that_cannot_be_secure_the_rest_is_named_truly(tmp_path):
    network = opsbus.read_case("ieee30_market")
    report = opsbus.redispatch(network)
    assert 0 < len(report.uncovered) < report.insecure_before
    assert {left.id for left in report.uncovered} == left_insecure(
        tmp_path, network, report, "all", True
    )


def test_outages_that_the_moves_make_worse_are_marked(data):
    network = opsbus.read_case(data / "matpower/case30.m")
    report = opsbus.redispatch(network)
    assert not report.violations
    before, after = (
        {c.id: c.max_loading_pct for c in opsbus.contingencies(case).contingencies}
        for case in (network, opsbus.with_solution(network, report))
    )
    worse = {left.id for left in report.uncovered if after[left.id] > max(100, before[left.id]) + 1}
    assert worse
    assert worse <= {left.id for left in report.uncovered if left.worsened}


def test_a_large_grid_is_improved_and_verified_in_full(data):
    network = opsbus.read_case(data / "matpower/case1354pegase.m")
    report = opsbus.redispatch(network, time_limit_s=0.001)
    again = opsbus.contingencies(opsbus.with_solution(network, report))
    assert {left.id for left in report.uncovered} - {"base"} == {
        c.id for c in again.contingencies if c.insecure
    }
    assert report.checked == again.checked
    assert again.insecure <= report.insecure_before
    assert not any(left.worsened for left in report.uncovered)
    assert {v.element for v in report.violations} < {
        v.element for v in opsbus.power_flow(network).violations
    }


def remedies_of(flow):
    return Remedies(UnitOutputs(flow, least_move=0), VoltageSetpoints(flow))


@pytest.mark.parametrize("lost", ["branch.3", "gen.2", "branch.10", "gen.1"])
@pytest.mark.parametrize("element", [3, 13])  # branch.4, and bus 1005
def test_slopes_equal_finite_differences(tmp_path, lost, element):
    network = opsbus.read_case(grids.awkward(tmp_path))

    def solved(point):
        base = solve_power_flow(network, point, q_limits=False)
        aftermath = find_aftermath(base, Outage.of(network, [lost]))
        return base, aftermath, solve_alone(base, aftermath, q_limits=False)

    base, aftermath, flow = solved(network.point)
    remedies = remedies_of(base)
    after = Adjoint(flow, q_limits=False)
    quantity = after.monitored(element)[0]
    slopes = remedies.sensitivities(base, aftermath, after.slopes(quantity.terms))
    on_slack = np.flatnonzero(base.topology.slack_units[remedies.outputs.running])
    for step in np.delete(2e-4 * np.eye(len(slopes)), on_slack, axis=0):
        ends = [solved(remedies.applied(h, base.point)) for h in (step, -step)]
        moved = remedies.moves_to(ends[0][0].point) - remedies.moves_to(ends[1][0].point)
        moved += 2 * step * (remedies.ranges.step > 0)  # the slack's move is in it too
        expected = ends[0][2].monitored[element] - ends[1][2].monitored[element]
        found = (slopes @ moved * np.conj(np.sign(quantity.value))).real
        assert found == pytest.approx(expected, abs=4e-8)


def test_slopes_hold_for_a_current_in_a_part_that_lives_on():
    network = opsbus.read_case(grids.ROOT / "tests/stored/cases/island.m")
    branches = replace(network.branches, rating_is_current=np.ones(6, bool))
    base = solve_power_flow(replace(network, branches=branches), network.point, q_limits=True)
    base = solve_power_flow(
        base.network, opsbus.modified(network, load_mw={1: 300}).point, q_limits=True
    )
    remedies, outage = remedies_of(base), Outage.of(network, ["branch.3"])

    def after(wanted):
        flow = solve_power_flow(base.network, remedies.applied(wanted, base.point), q_limits=True)
        return solve_alone(flow, find_aftermath(flow, outage), q_limits=True)

    adjoint = Adjoint(after(np.zeros(6)), q_limits=True)
    for element in (0, 3):  # one in each part
        end = adjoint.monitored(element)[0]
        slopes = remedies.sensitivities(
            base, find_aftermath(base, outage), adjoint.slopes(end.terms)
        )
        slopes = (slopes * np.sign(end.value).conj()).real
        for step in np.array([[-1, 0, 1, 0, 0, 0], [0, 0, 0, 0.1, 0.1, 0.1]]) * 1e-3:
            up, down = (after(sign * step).monitored[element] for sign in (1, -1))
            assert slopes @ step == pytest.approx((up - down) / 2, rel=0.01, abs=1e-8)

"""What the live loop keeps between solves must not change an answer."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_bus import PD, QD, VA, VM
from pypower.idx_gen import PG, QG

import grids
import opsbus
import oracle
from opsbus.analysis.contingency.study import assess
from opsbus.analysis.opf.solve import solve_opf
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.powerflow.tracking import Tracker
from opsbus.grid.outages import Criteria, Outage
from opsbus.numerics.interior_point import Memory


def scaled(path, factors):
    """For opsbus, and for PYPOWER."""
    point, case = opsbus.read_case(path).point, oracle.load(path)
    case["bus"][:, [PD, QD]] *= factors[:, None]
    return replace(point, load_p=point.load_p * factors, load_q=point.load_q * factors), case


@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize("grid", ["awkward", "demo"])
def test_a_tracked_power_flow_agrees_with_pypower(tmp_path, grid, q_limits):
    path = grids.awkward(tmp_path) if grid == "awkward" else grids.DEMO
    network, random = opsbus.read_case(path), np.random.default_rng(0)
    tracker, kept = Tracker(network, q_limits=q_limits), 0
    for level in (1, 1.01, 1.2, 1.6, 1.61, 0.7, 1):  # units reach their limits, and leave them
        point, case = scaled(path, level * random.uniform(0.99, 1.01, len(network.buses)))
        solved, expected = tracker.solve(point).point, oracle.power_flow(case, q_limits)
        kept += tracker._kept is not None
        np.testing.assert_allclose(solved.vm, expected["bus"][:, VM], atol=1e-7)
        np.testing.assert_allclose(np.degrees(solved.va), expected["bus"][:, VA], atol=1e-5)
        for ours, column in ((solved.gen_p, PG), (solved.gen_q, QG)):
            theirs = expected["gen"][:, column] * point.gen_online
            np.testing.assert_allclose(
                100 * network.at_buses(ours), network.at_buses(theirs), atol=1e-4
            )
    assert kept >= 4


def test_a_tracker_holds_remote_voltages_and_leaves_a_dead_bus_dead():
    network = opsbus.read_case("demo30")
    remote_bus = np.select([network.buses.id == 11, network.buses.id == 13], [9, 9], -1)
    network = replace(network, buses=replace(network.buses, remote_bus=remote_bus))
    point = Outage.of(network, ["branch.34"]).switched(network.point)  # it feeds bus 26 alone
    point = replace(point, gen_vm=np.where(np.arange(6) >= 4, 1.02, point.gen_vm))
    tracker = Tracker(network, q_limits=True)
    for level in (1, 1.02, 0.97):
        flow = tracker.solve(
            replace(point, load_p=level * point.load_p, load_q=level * point.load_q)
        )
        supplied = network.at_buses(flow.point.gen_p) + 1j * network.at_buses(flow.point.gen_q)
        np.testing.assert_allclose(
            flow.injections, (supplied - flow.load) * (flow.point.vm > 0), atol=2e-8
        )
        assert flow.point.vm[[9, 25]] == pytest.approx([1.02, 0], abs=1e-8)
    assert tracker._kept


def test_a_tracker_notices_a_trip_and_recovers_from_a_collapse():
    network = opsbus.read_case("demo30")
    tracker, point = Tracker(network, q_limits=True), network.point
    for _ in range(2):
        tracker.solve(point)
    with pytest.raises(opsbus.NoSolutionError):
        tracker.solve(replace(point, load_p=10 * point.load_p))
    for _ in range(2):
        tracker.solve(point)
    tripped = tracker.solve(Outage.of(network, ["branch.6"]).switched(point))
    case = oracle.load(grids.DEMO)
    case["branch"][5, 10] = 0
    np.testing.assert_allclose(
        tripped.point.vm, oracle.power_flow(case, True)["bus"][:, VM], atol=1e-7
    )


def test_an_opf_from_the_last_optimum_agrees_with_pypower_in_fewer_steps():
    network, memory = opsbus.read_case("demo30"), Memory()
    cold = solve_opf(network, network.point, memory=memory)
    point, case = scaled(grids.DEMO, np.random.default_rng(0).uniform(0.99, 1.01, 30))
    warm = solve_opf(network, point, memory=memory)
    assert warm.objective == pytest.approx(oracle.opf(case)["f"], rel=1e-6)
    assert warm.flow.iterations < cold.flow.iterations / 2

    case["branch"][9, 10] = 0
    switched = solve_opf(network, Outage.of(network, ["branch.10"]).switched(point), memory=memory)
    assert switched.objective == pytest.approx(oracle.opf(case)["f"], rel=1e-6)


def test_the_order_of_the_outages_changes_no_answer():
    network = opsbus.read_case("brazil107")
    base = solve_power_flow(network, network.point, q_limits=True)
    first = assess(base, Criteria())
    again = assess(base, Criteria(), earlier=first)
    assert len(set(first.outcomes.summaries["steps"].tolist())) > 3
    for name in ("solved", "vm_min", "max_loading"):
        np.testing.assert_allclose(
            *(one.outcomes.summaries[name] for one in (first, again)), atol=1e-7
        )

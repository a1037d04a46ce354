"""The other objectives and methods of the optimal power flow, and the plan for each outage."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_brch import TAP
from pypower.idx_bus import BUS_I, PD, QD, VM
from pypower.idx_gen import PG, VG

import grids
import opsbus
import oracle
from grids import PV, SLACK, bus, gen, line, price, rated
from live import hosted, state_of, true_case

OBJECTIVES = "losses", "shedding", "loadability", "collapse", "voltage"
IPOPT = {  # from benchmarks/objectives.py; shedding is at 1.4 times the load
    "14_ieee": (12.510461, 38.601276, 1.1948844, 1.1948844, 0.0031088085),
    "118_ieee": (94.412596, 208.81255, 1.286558, 1.469158, 0.01378484),
    "1354_pegase": (1009.6845, 3665.6498, 1.1188733, 1.3826433, 0.23148961),
}


@pytest.mark.parametrize("name", IPOPT)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_each_objective_agrees_with_ipopt(data, name, objective):
    network = opsbus.read_case(data / f"pglib/pglib_opf_case{name}.m")
    if objective == "shedding":
        point = network.point
        heavy = replace(point, load_p=1.4 * point.load_p, load_q=1.4 * point.load_q)
        network = replace(network, point=heavy)
    expected = IPOPT[name][OBJECTIVES.index(objective)]
    assert opsbus.opf(network, objective).objective == pytest.approx(expected, rel=1e-4)


def test_the_nose_of_two_buses(tmp_path):
    # At unity power factor a line carries V² / 2X at most: 500 MW.
    buses = [bus(1, SLACK, band=(1, 1)), bus(2, p=100)]
    path = grids.write(tmp_path, buses, [gen(1, q_range=(-900, 900))], [line(1, 2)])
    assert opsbus.opf(path, "collapse").objective == pytest.approx(5, abs=1e-4)
    # At 0.9 pu, P·X = V·√(1 - V²).
    expected = 10 * 0.9 * math.sqrt(1 - 0.81)
    assert opsbus.opf(path, "loadability").objective == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("method", ["interior-point", "reduced-gradient", "sqp"])
def test_each_method_finds_the_checked_losses_of_brazil107(method):
    assert opsbus.opf("brazil107_losses", "losses", method).objective == pytest.approx(
        308.37, abs=0.01
    )


def test_sqp_states_its_size_limit(data):
    with pytest.raises(opsbus.InputError, match="up to 500 variables"):
        opsbus.opf(data / "matpower/case300.m", method="sqp")


def test_a_tap_ends_on_its_best_step(tmp_path):
    buses = [bus(1, SLACK, band=(1, 1)), bus(2, p=80, q=40)]
    path = grids.write(tmp_path, buses, [gen(1)], [line(1, 2, ratio=1)])
    (table := tmp_path / "taps.csv").write_text(
        "from_bus,to_bus,tap_min,tap_max,step\n1,2,.9,1.1,.025"
    )
    case, errors = oracle.load(path), {}
    for case["branch"][0, TAP] in np.arange(0.9, 1.11, 0.025):
        errors[case["branch"][0, TAP]] = (oracle.power_flow(case)["bus"][1, VM] - 1) ** 2
    report, best = opsbus.opf(path, "voltage", taps=table), min(errors, key=errors.get)
    assert (report.devices[0].after, report.objective) == pytest.approx(
        (best, errors[best]), abs=1e-7
    )


def test_limits_in_conflict_are_named(tmp_path):
    buses, units = [bus(1, SLACK), bus(2, PV, 100)], [gen(1), gen(2, p_range=(0, 30))]
    path = grids.write(tmp_path, buses, units, [line(1, 2, rates=rated(50))], [price(1), price(2)])
    with pytest.raises(
        opsbus.NoSolutionError, match=r"branch\.1 .* past its 50.*gen\.2"
    ) as failure:
        opsbus.opf(path)
    assert failure.value.details["conflicts"][0]["value"] == pytest.approx(70, abs=0.5)


def test_every_outage_of_brazil107_gets_an_outcome_on_any_number_of_workers():
    options = {"q_limits": False, "corrective": True, "objective": "losses"}
    plans = opsbus.contingencies("brazil107_losses", "branches", workers=2, **options).corrective
    outcomes = Counter(plan.outcome for plan in plans)
    assert outcomes.total() == 171
    assert outcomes["optimal"] >= 121
    some = [plan for plan in plans if plan.outcome == "optimal"][::30]
    alone = opsbus.contingencies(
        "brazil107_losses", [plan.id for plan in some], **options
    ).corrective
    assert [p.objective for p in alone] == pytest.approx([p.objective for p in some], rel=1e-9)


def carried_out(path, plan):
    """The case after the outage and the plan, as PYPOWER solves it."""
    case = oracle.after_outage(oracle.power_flow(oracle.load(path), q_limits=True), plan.id)
    for unit in plan.setpoints:
        case["gen"][unit.id - 1, [PG, VG]] = unit.p_mw, unit.vm_pu
    for cut in plan.shedding:
        row = np.flatnonzero(case["bus"][:, BUS_I] == cut.bus)[0]
        case["bus"][row, [PD, QD]] *= 1 - cut.p_mw / case["bus"][row, PD]
    return oracle.power_flow(case, q_limits=True)


def test_pypower_confirms_each_corrective_plan(tmp_path):
    opsbus.write_case(
        opsbus.modified(opsbus.read_case("demo30"), trip=["branch.6"]), path := tmp_path / "c.m"
    )
    before = oracle.violated(oracle.power_flow(oracle.load(path), q_limits=True), False)
    report = opsbus.contingencies(path, "meshed", corrective=True)
    pairs = list(zip(report.contingencies, report.corrective, strict=True))
    assert sum(outage.insecure for outage, _ in pairs) >= 3
    for outage, plan in pairs:
        assert plan.solved
        assert plan.setpoints or not outage.insecure
        assert set(oracle.violated(carried_out(path, plan), True)) <= set(before)


def pocket(folder, unit_mw):
    """150 MW behind two lossless lines of 100 MVA, and a unit beside it. Voltages are fixed."""
    buses = [bus(1, SLACK, band=(1, 1)), bus(2, PV, 150, band=(1, 1))]
    lines = [line(1, 2, 0.01, rates=rated(100))] * 2
    return grids.write(folder, buses, [gen(1), gen(2, p_range=(0, unit_mw))], lines)


@pytest.mark.parametrize(("unit_mw", "moved", "shed"), [(80, 50, 0), (20, 20, 30)])
def test_load_is_shed_only_when_no_unit_can_move(tmp_path, unit_mw, moved, shed):
    (plan,) = opsbus.contingencies(
        pocket(tmp_path, unit_mw), ["branch.1"], corrective=True
    ).corrective
    found = plan.setpoints[1].p_mw, sum(cut.p_mw for cut in plan.shedding)
    assert found == pytest.approx((moved, shed), abs=0.01)


def test_an_outage_with_no_solution_gets_a_plan_that_has_one(tmp_path):
    buses = [bus(1, SLACK, band=(1, 1)), bus(2, p=600)]
    path = grids.write(tmp_path, buses, [gen(1, p_range=(0, 900))], [line(1, 2)] * 2)
    report = opsbus.contingencies(path, ["branch.1"], corrective=True)
    assert report.contingencies[0].short_buses[0].bus == 2
    carried_mw = 1000 * 0.9 * math.sqrt(1 - 0.81)
    assert report.corrective[0].shedding[0].p_mw == pytest.approx(600 - carried_mw, abs=0.05)


async def test_live_plans_follow_the_advice_that_leaves_outages_uncovered(tmp_path):
    path = pocket(tmp_path, 20)
    async with hosted("up", path, stale_s=600) as grid:
        await grid.send("state", **state_of(true_case(path=path)))
        advice = await grid.next("setpoint", status="recommended")
        result = await grid.next("corrective", advice=advice["id"], pending=0)
        assert [plan["id"] for plan in result["plans"]] == ["gen.1", "branch.1", "branch.2"]
        shed = [plan["shedding"] for plan in result["plans"][:2]]
        assert shed == [[{"bus": 2, "p_mw": pytest.approx(mw, abs=0.01)}] for mw in (130, 30)]
        await grid.send("load", bus=[2], p_mw=[15])
        assert (await grid.next("corrective", advice=None))["plans"] == []

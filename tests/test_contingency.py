from itertools import combinations

import pytest

import grids
import opsbus
import oracle
from grids import PV, SLACK, bus, gen, line
from opsbus.analysis.contingency import batches
from opsbus.analysis.contingency.aftermath import find_aftermath
from opsbus.analysis.contingency.alone import solve_alone
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.grid.outages import Outage


def by_id(report):
    return {outage.id: outage for outage in report.contingencies}


@pytest.mark.parametrize("name", ["case14", "case39", "case_RTS_GMLC", "case118", "case1354pegase"])
def test_reference_outages(data, name):
    path = data / f"matpower/{name}.m"
    found = by_id(opsbus.contingencies(path, "branches", q_limits=False, unlimited_slack=True))
    expected = grids.rows(data / f"expected/n1/{name}.csv")
    assert len(found) == len(expected)
    for row in expected:
        outage = found[f"branch.{row['branch']}"]
        assert outage.islanded == (row["outcome"] == "islanded")
        if row["outcome"] == "solved":
            assert outage.vm_min_pu == pytest.approx(float(row["vm_min"]), abs=1e-6)
            assert outage.vm_max_pu == pytest.approx(float(row["vm_max"]), abs=1e-6)
            loading = row["max_loading_pct"]
            assert outage.max_loading_pct == (
                pytest.approx(float(loading), abs=1e-3) if loading else None
            )


def check_against_pypower(path, outages, q_limits):
    case = oracle.load(path)
    base = oracle.power_flow(case, q_limits)
    base["bus"][:, 1] = case["bus"][:, 1]  # the buses' kinds, before any reached a limit
    report = opsbus.contingencies(
        path, outages, q_limits=q_limits, unlimited_slack=True, max_lost_load_pct=100
    )
    assert report.contingencies
    for outage in report.contingencies:
        solved = oracle.power_flow(oracle.after_outage(base, outage.id), q_limits)
        assert (outage.outcome == "solved") == (solved is not None), outage.id
        if solved:
            vm = oracle.voltages(solved)
            assert (outage.vm_min_pu, outage.vm_max_pu) == pytest.approx(
                (vm.min(), vm.max()), abs=1e-6
            ), outage.id
            assert outage.max_loading_pct == pytest.approx(
                oracle.max_loading_pct(solved), abs=1e-3
            ), outage.id
            assert {v.element for v in outage.violations} == oracle.violated(
                solved, after_outage=True
            ), outage.id


@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize("name", ["awkward", "ieee30_market", "brazil107"])
def test_every_single_outage_agrees_with_pypower(tmp_path, name, q_limits):
    path = grids.awkward(tmp_path) if name == "awkward" else grids.EXAMPLES / f"{name}.m"
    check_against_pypower(path, "all", q_limits)


@pytest.mark.parametrize("q_limits", [False, True])
def test_double_outages_agree_with_pypower(tmp_path, q_limits):
    elements = [f"branch.{k}" for k in (1, 2, 3, 4, 5, 6, 8, 10)] + [
        "gen.2",
        "gen.3",
        "gen.4",
        "gen.6",
    ]
    check_against_pypower(grids.awkward(tmp_path), list(combinations(elements, 2)), q_limits)


def test_an_outage_is_the_same_in_a_batch_and_alone():
    network = opsbus.read_case("ieee30_market")
    base = solve_power_flow(network, network.point, q_limits=True)
    for outage in opsbus.contingencies(network).contingencies:
        alone = solve_alone(
            base, find_aftermath(base, Outage.of(network, [outage.id])), q_limits=True
        )
        assert outage.vm_min_pu == pytest.approx(
            alone.point.vm[alone.topology.energised].min(), abs=1e-7
        )


def test_the_lanes_solve_nearly_everything(data, monkeypatch):
    alone = []
    monkeypatch.setattr(
        batches, "solve_alone", lambda *a, **k: alone.append(a) or solve_alone(*a, **k)
    )
    report = opsbus.contingencies(data / "matpower/case1354pegase.m")
    assert 0 < len(alone) < report.checked / 100


def test_a_pool_gives_the_same_answer(data):
    path = data / "matpower/case1354pegase.m"
    assert (
        opsbus.contingencies(path, workers=2).contingencies
        == opsbus.contingencies(path).contingencies
    )


def test_a_pool_runs_a_listed_set():
    report = opsbus.contingencies("demo30", ["branch.34", ("gen.1", "branch.2")], workers=2)
    assert by_id(report)["branch.34"].lost_load_mw == pytest.approx(3.5)  # the load at bus 26
    assert by_id(report)["gen.1+branch.2"].outcome == "solved"


def twin_lines(tmp_path, rates, tail_rating=0):
    """100 MW on two short lines, 20 of it for a radial tail."""
    buses = [bus(1, SLACK), bus(2, p=80), bus(3, p=20)]
    lines = [line(1, 2, 1e-3, rates=rates)] * 2 + [line(2, 3, 1e-3, rates=grids.rated(tail_rating))]
    return grids.write(tmp_path, buses, [gen(1)], lines)


@pytest.mark.parametrize(
    ("rates", "limit"),
    [((60, 0, 0), 60), ((60, 70, 0), 70), ((60, 70, 90), 90), ((60, 70, 110), None)],
)
def test_the_limit_after_an_outage_is_the_last_rating_given(tmp_path, rates, limit):
    report = opsbus.contingencies(twin_lines(tmp_path, rates), "branches")
    outage = by_id(report)["branch.1"]
    assert outage.max_loading_pct == pytest.approx(100 / 0.6, abs=1e-3)
    assert [(v.element, v.limit) for v in outage.violations] == [("branch.2", limit)] * bool(limit)
    assert report.secure == (limit is None)


def test_lost_load_is_reported_and_is_no_violation(tmp_path):
    report = opsbus.contingencies(twin_lines(tmp_path, (200, 0, 0)), "branches")
    assert report.secure
    assert (report.contingencies[0].id, report.contingencies[0].lost_load_mw) == ("branch.3", 20)
    assert set(by_id(opsbus.contingencies(twin_lines(tmp_path, (200, 0, 0)), "meshed"))) == {
        "branch.1",
        "branch.2",
    }


def test_a_violation_that_is_no_worse_is_existing(tmp_path):
    report = opsbus.contingencies(twin_lines(tmp_path, (45, 0, 0), tail_rating=15), "meshed")
    marks = {v.element: v.existing for v in by_id(report)["branch.1"].violations}
    assert marks == {"branch.2": False, "branch.3": True}
    assert not report.secure


def test_losing_the_only_unit_is_not_secure(tmp_path):
    report = opsbus.contingencies(twin_lines(tmp_path, (200, 0, 0)), "generators")
    (outage,) = report.contingencies
    assert (report.secure, outage.outcome, outage.lost_load_mw, outage.vm_min_pu) == (
        False,
        "diverged",
        100,
        None,
    )


def test_generation_that_no_unit_can_replace_is_reported(tmp_path):
    gens = [gen(1, 40, p_range=(0, 70)), gen(2, 60, p_range=(0, 60))]
    path = grids.write(tmp_path, [bus(1, SLACK), bus(2, PV, 100)], gens, [line(1, 2)])
    assert by_id(opsbus.contingencies(path))["gen.2"].shortfall_mw == pytest.approx(30, abs=1e-4)


def test_the_band_can_be_widened_after_outages():
    def low_buses(widening):
        (outage,) = opsbus.contingencies(
            "ieee30_market", ["branch.36"], band_widening_pu=widening
        ).contingencies
        return {(v.element, v.limit) for v in outage.violations if v.kind == "voltage"}

    assert ("bus.29", 0.95) in low_buses(0)
    assert low_buses(0.1) == {("bus.30", 0.85)}


def test_the_worst_come_first():
    ranked = opsbus.contingencies("brazil107").contingencies
    classes = [(outage.outcome == "diverged", outage.insecure) for outage in ranked]
    assert classes == sorted(classes, reverse=True)
    assert len(set(classes)) == 3

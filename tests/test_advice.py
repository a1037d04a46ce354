"""Advice has few actions, harms nothing, and says why. Short lines make flows easy to derive."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_brch import BR_STATUS, RATE_A
from pypower.idx_bus import BUS_TYPE, VM, VMAX, VMIN
from pypower.idx_gen import PG, VG

import grids
import opsbus
import oracle
from grids import PV, SLACK, bus, gen, line, rated
from live import hosted, state_of, true_case
from opsbus.analysis.redispatch.effort import Effort
from opsbus.analysis.redispatch.solve import solve_redispatch
from opsbus.analysis.remedial import search
from opsbus.bus.inputs import Noise
from opsbus.bus.outputs import ContingencyResult, PowerFlowResult
from opsbus.grid.findings import Threat, UnitSetpoint, Violation
from opsbus.grid.outages import Criteria
from opsbus.grid.topology import find_topology
from opsbus_services.redispatch.advice import without_noise
from opsbus_services.redispatch.history import History

X = 1e-3


def moves(report):
    return {unit.id: unit.delta_mw for unit in report.setpoints}


def star(folder, loads, rating=100, units=None):
    """The slack feeds each load over two lines, and each load has an idle unit beside it."""
    numbers = range(2, 2 + len(loads))
    buses = [bus(1, SLACK), *(bus(k, PV, mw) for k, mw in zip(numbers, loads, strict=True))]
    gens = [gen(1, sum(loads), p_range=(0, 2000)), *(units or [gen(k) for k in numbers])]
    lines = [line(1, k, X, rates=rated(rating)) for k in numbers for _ in range(2)]
    return grids.write(folder, buses, gens, lines)


def advise(path, **options):
    return opsbus.redispatch(path, outages="meshed", **options)


def test_the_cap_takes_the_worst_first_and_says_what_more_would_gain(tmp_path):
    report = advise(star(tmp_path, [110, 150, 130]), max_actions=2)
    assert moves(report) == pytest.approx({1: -50, 3: 50}, abs=0.1)
    assert {(left.id, left.obstacle) for left in report.uncovered} == {
        (f"branch.{k}", "cap") for k in (1, 2, 5, 6)
    }
    assert report.next_actions.count == 2
    assert set(report.next_actions.cured) == {f"branch.{k}" for k in (1, 2, 5, 6)}
    assert report.next_actions.excess_pct == pytest.approx(2 * 10 + 2 * 30, abs=0.5)


def test_the_intact_grid_comes_before_a_worse_overload_after_an_outage(tmp_path):
    buses = [bus(1, SLACK), bus(2, PV, 190), bus(3, PV, 105)]
    lines = [*[line(1, 2, X, rates=rated(100))] * 2, line(1, 3, X, rates=rated(100))]
    path = grids.write(tmp_path, buses, [gen(1, 295), gen(2), gen(3)], lines)
    assert moves(advise(path, max_actions=2)) == pytest.approx({1: -5, 3: 5}, abs=0.1)


def test_what_is_new_comes_before_what_is_worse(tmp_path):
    network = opsbus.read_case(star(tmp_path, [110, 150]))
    effort = Effort(max_actions=2, new_elements=("branch.1", "branch.2"))
    plan = solve_redispatch(network, network.point, Criteria("meshed"), "moves", effort)
    assert {unit.id for unit in plan.setpoints()} == {1, 2}


def test_after_a_switching_the_search_waits_to_learn_what_is_new():
    def verdict(switching, *elements):
        violations = (Violation("overload", element, 110, 100) for element in elements)
        threats = [Threat("branch.9", violation) for violation in violations]
        return ContingencyResult(converged=True, solve_s=0, switching=switching, threats=threats)

    history = History()
    switched = PowerFlowResult(converged=True, solve_s=0, switching="after")
    history.take_verdict(verdict("before", "branch.1"))
    assert history.awaits_verdict(switched)
    history.take_verdict(verdict("after", "branch.1", "branch.2"))
    assert not history.awaits_verdict(switched)
    assert history.new_elements == ("branch.2",)


@pytest.mark.parametrize(
    ("estimated", "turn", "expected"), [(1.002, 0, 1), (1.01, 0, 1.01), (1.002, 0.005, 1.002)]
)
def test_noise_is_not_passed_on_as_a_voltage_set_point(tmp_path, estimated, turn, expected):
    network = opsbus.read_case(star(tmp_path, [110]))
    noise = Noise(vm_pu=[0.001] * 2, branch_mva=[1] * 2, gen_mw=[1] * 2)
    unit = UnitSetpoint(2, 2, 10, estimated, 10, turn)
    (given,) = without_noise([unit], find_topology(network, network.point), noise)
    assert given.vm_pu == expected


@pytest.mark.parametrize(("least", "expected"), [(None, 1), (5, 5), (0, 0.4)])
def test_a_small_move_is_raised_to_the_least_and_not_rounded_away(tmp_path, least, expected):
    report = advise(star(tmp_path, [100.4]), min_move_mw=least)
    assert report.secure
    assert moves(report)[2] == pytest.approx(expected, abs=0.06)
    assert min(map(abs, moves(report).values())) >= (1 if least is None else least) - 1e-6


def test_each_action_names_the_limit_that_it_relieves(tmp_path):
    # A ring of three equal lines: 2/3 of a transfer from bus 1 to bus 2 takes the direct one.
    buses = [bus(1, SLACK), bus(2, PV, 180), bus(3)]
    lines = [line(1, 2, X, rates=(100, 500, 500)), line(1, 3, X), line(3, 2, X)]
    report = advise(grids.write(tmp_path, buses, [gen(1, 180), gen(2)], lines))
    assert moves(report) == pytest.approx({1: -30, 2: 30}, abs=0.1)
    for unit in report.setpoints:
        assert (unit.relieves.element, unit.relieves.contingency) == ("branch.1", None)
        assert unit.relieves.per_mw == pytest.approx(2 / 3, abs=1e-3)


@pytest.mark.parametrize(
    ("unit", "obstacle"),
    [(gen(1), "leverage"), (gen(2, p_range=(0, 20)), "room"), (gen(2, ramp=20), "ramps")],
)
def test_what_is_left_says_why(tmp_path, unit, obstacle):
    report = advise(star(tmp_path, [150], units=[unit]))
    assert {left.obstacle for left in report.uncovered} == {obstacle}
    assert all(left.why for left in report.uncovered)


def chain(folder, far_rating, intact_rating=500):
    """Unit 2, at the far end, relieves the near lines, and loads the far ones by as much."""
    buses = [bus(1, SLACK), bus(2, p=200), bus(3, PV)]
    lines = [line(1, 2, X, rates=(intact_rating, 100, 100))] * 2
    lines += [line(2, 3, X, rates=rated(far_rating))] * 2
    return grids.write(folder, buses, [gen(1, 150), gen(3, 50)], lines)


def test_a_cure_stops_where_it_would_bring_a_new_violation(tmp_path):
    report = advise(chain(tmp_path, far_rating=70))
    assert moves(report) == pytest.approx({1: -20, 2: 20}, abs=0.1)
    assert {(one.id, one.obstacle, one.worsened) for one in report.uncovered} == {
        ("branch.1", "conflict", False),
        ("branch.2", "conflict", False),
    }


@pytest.fixture(params=["short list", "long list"])
def either_search(request, monkeypatch):
    if request.param == "long list":
        monkeypatch.setattr(search, "LONG_LIST", 0)


def test_an_outage_that_the_first_run_left_out_is_not_harmed(tmp_path, either_search):
    network = opsbus.read_case(chain(tmp_path, far_rating=70))
    effort = Effort(max_actions=10, telling=frozenset({"branch.1", "branch.2"}))
    plan = solve_redispatch(network, network.point, Criteria("meshed"), "moves", effort)
    found = {unit.id: unit.delta_mw for unit in plan.setpoints()}
    assert found == pytest.approx({1: -20, 2: 20}, abs=0.1)
    assert len(plan.after.outages) == 4


@pytest.mark.parametrize("most_mvar", [22, 43])
def test_a_voltage_set_point_is_one_that_the_unit_can_hold(tmp_path, most_mvar):
    # Bus 2 needs 0.03 pu more, which takes about 60 Mvar from the unit at bus 3.
    buses = [bus(1, SLACK, band=(1, 1)), bus(2, band=(1.03, 1.1)), bus(3, PV), bus(4)]
    gens = [gen(1), gen(3, p_range=(0, 0), q_range=(-50, most_mvar))]
    lines = [line(1, 2, 0.05), line(2, 3, 0.05), line(1, 4), line(1, 4)]
    path = grids.write(tmp_path, buses, gens, lines)
    (unit,) = advise(path).setpoints
    # It sends V (V - 1) / 0.1 pu of Mvar: 22 at 1.0215 pu, and 43 at 1.0413.
    assert unit.vm_pu == pytest.approx({22: 1.02, 43: 1.04}[most_mvar])


def test_a_cure_holds_even_if_the_slack_takes_all_the_new_losses(tmp_path):
    buses = [bus(1, SLACK), bus(2, PV, 150), bus(3, PV)]
    lines = [line(1, 2, 0.1, r=0.05, rates=rated(100))] * 2 + [line(3, 1, X)]
    gens = [gen(1, 20, p_range=(20, 20)), gen(2), gen(3, 136, p_range=(0, 140))]
    path = grids.write(tmp_path, buses, gens, lines)
    report = advise(path)
    assert report.secure
    after = oracle.load(path)
    for unit in report.setpoints:
        after["gen"][unit.id - 1, [PG, VG]] = unit.p_mw, unit.vm_pu
    after["branch"][0, BR_STATUS] = 0
    assert 98 < oracle.max_loading_pct(oracle.power_flow(after)) < 100.1


def test_no_advice_is_given_if_it_would_worsen_a_violation(tmp_path):
    report = advise(chain(tmp_path, far_rating=45))
    assert report.setpoints == []
    assert len(report.uncovered) == 4


def test_the_intact_grid_is_cured_even_at_a_cost_which_is_stated(tmp_path):
    report = advise(chain(tmp_path, far_rating=55, intact_rating=65))
    assert not report.violations
    assert moves(report)[2] >= 20 - 0.1  # 75 MW on each near line, down to 65
    assert {left.id for left in report.uncovered if left.worsened} == {"branch.3", "branch.4"}
    assert "worsens 2 of the outages" in report.harm


def test_a_negligible_gain_gets_no_advice(tmp_path):
    report = advise(star(tmp_path, [1500], rating=1000, units=[gen(2, p_range=(0, 3))]))
    assert report.setpoints == []


def test_a_known_violation_gets_no_advice_and_is_not_pushed_past_its_value(tmp_path):
    known = tmp_path / "known.csv"
    rows = [f"overload,branch.{k},any,60" for k in (3, 4)]
    known.write_text("\n".join(["kind,element,outage,value", *rows]))
    report = advise(chain(tmp_path, far_rating=45), known=known)
    assert moves(report) == pytest.approx({1: -10, 2: 10}, abs=0.1)
    assert report.known_count == 2
    assert {left.id for left in report.uncovered} == {"branch.1", "branch.2"}


def test_an_interface_is_cured_and_what_is_not_watched_is_left(tmp_path):
    monitor = tmp_path / "monitor.csv"
    monitor.write_text("element,interface,limit_mw\nbus.2\nbranch.1,west,60\nbranch.2,west\n")
    report = advise(star(tmp_path, [90, 150]), monitor=monitor)
    assert report.secure
    assert moves(report) == pytest.approx({1: -30, 2: 30}, abs=0.1)
    assert {unit.relieves.element for unit in report.setpoints} == {"interface.west"}


def market(folder):
    """As `star`. Unit 2 is dearer than the slack, unit 3 much cheaper, and unit 4 a little."""
    buses = [bus(1, SLACK), bus(2, PV, 150), bus(3, PV, 80), bus(4, PV, 10)]
    gens = [gen(1, 240), gen(2), gen(3, p_range=(0, 60)), gen(4, p_range=(0, 3))]
    lines = [line(1, k, X, rates=rated(100)) for k in (2, 3, 4) for _ in range(2)]
    return grids.write(folder, buses, gens, lines, [grids.price(each) for each in (20, 30, 5, 19)])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {1: -113, 2: 50, 3: 60, 4: 3}),
        ({"min_move_mw": 5}, {1: -110, 2: 50, 3: 60}),
        ({"max_actions": 3}, {1: -110, 2: 50, 3: 60}),
        ({"max_actions": 2}, {1: -50, 2: 50}),
    ],
)
def test_the_cheapest_dispatch_with_few_units(tmp_path, options, expected):
    report = advise(market(tmp_path), objective="cost", **options)
    assert report.secure
    assert len(report.setpoints) <= options.get("max_actions", 4)
    found = {unit: mw for unit, mw in moves(report).items() if mw}
    assert found == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize(
    ("option", "table", "unit_2_mw"),
    [
        (
            "known",
            "kind,element,outage,value\noverload,branch.1,any,130\noverload,branch.2,any,130",
            20,
        ),
        ("monitor", "element\nbranch.3", 0),
        ("monitor", "element,interface,limit_mw\nbranch.1,west,70\nbranch.2,west", 80),
        ("monitor", "element,interface,limit_mw,emergency_limit_mw\n2-1-1,back,200,40", 110),
    ],
)
def test_the_cheapest_dispatch_holds_what_is_watched(tmp_path, option, table, unit_2_mw):
    (tmp_path / "table.csv").write_text(table)
    report = advise(market(tmp_path), objective="cost", **{option: tmp_path / "table.csv"})
    assert report.secure
    assert report.generators[1].p_mw == pytest.approx(unit_2_mw, abs=0.15)


def excesses(case, names):
    """By PYPOWER: for each outage, how far each branch and bus is past its limit."""
    base = oracle.power_flow(case, q_limits=True)
    base["bus"][:, BUS_TYPE] = case["bus"][:, BUS_TYPE]
    for name in names:
        after = oracle.with_slack_in_range(oracle.after_outage(base, name), True) if name else base
        rating = after["branch"][:, RATE_A]
        vm, low, high = after["bus"][:, [VM, VMIN, VMAX]].T
        loading = oracle.flows_mva(after) / np.where(rating > 0, rating, np.inf)
        yield np.append(loading - 1, np.maximum(low - vm, vm - high) / 0.1).clip(min=0)


@pytest.mark.parametrize("seed", range(6))
def test_by_an_independent_solver_nothing_gets_worse(tmp_path, seed, either_search):
    random = np.random.default_rng(seed)
    network = opsbus.read_case("demo30")
    solved = opsbus.power_flow(network).branches
    flows = np.array([np.hypot(one.p_from_mw, one.q_from_mvar) for one in solved]) / 100
    rating = (flows + 0.05) * random.uniform(1.2, 3, len(flows))
    branches = replace(network.branches, rate_a=rating, rate_b=rating, rate_c=rating)
    opsbus.write_case(replace(network, branches=branches), path := tmp_path / "tight.m")
    report = advise(path, max_actions=4)
    assert 0 < len(report.setpoints) <= 4
    assert not report.harm
    before, after = oracle.load(path), oracle.load(path)
    for unit in report.setpoints:
        after["gen"][unit.id - 1, [PG, VG]] = unit.p_mw, unit.vm_pu
        assert not unit.delta_mw or abs(unit.delta_mw) >= 1 - 1e-6
        assert not unit.delta_vm_pu or unit.vm_pu * 200 == pytest.approx(round(unit.vm_pu * 200))
    names = ["", *(one.id for one in opsbus.contingencies(path, "meshed").contingencies)]
    was, now = (np.array(list(excesses(case, names))) for case in (before, after))
    assert (now - was).max() < 1.1e-3  # the tolerance of a rating
    assert (was - now).max() > 0.01


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"max_actions": 0}, "at least 1"), ({"min_move_mw": -1}, "0 MW or more")],
)
def test_a_cap_or_a_least_move_that_makes_no_sense_is_refused(options, cause):
    with pytest.raises(opsbus.InputError, match=cause):
        opsbus.redispatch("demo30", **options)


@pytest.mark.parametrize("workers", [1, 2])
async def test_live_advice_keeps_to_the_cap_and_says_why(workers):
    services = "run", "powerflow", "contingency", "redispatch", "alarms", "--case", "demo30"
    async with hosted(*services, embedded=True, max_actions=2, workers=workers) as grid:
        await grid.send("state", **state_of(true_case(6)))
        advice = await grid.next("setpoint", status="recommended")
        assert len(advice["setpoints"]) == 2
        assert all(unit["relieves"]["per_mw"] > 0 for unit in advice["setpoints"])
        assert (await grid.command("accept", advice["id"]))["ok"]

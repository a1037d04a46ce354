"""Grids that look secure by other tools' rules and are not, each beside a twin that is."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_gen import PMAX, PMIN

import grids
import opsbus
import oracle
from grids import PV, SLACK, bus, gen, line, price, rated
from opsbus.analysis.contingency import batches
from opsbus.cli.main import app

CASES = grids.ROOT / "tests/stored/cases"
AMPLE = rated(900)


def changed(folder, name, old, new):
    text = (CASES / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new))
    return folder / name


def outage_of(report, name):
    return next(outage for outage in report.contingencies if outage.id == name)


def kinds(found):
    return [(violation.kind, violation.element) for violation in found.violations]


def with_columns(network, table, **columns):
    old = getattr(network, table)
    new = {name: np.full(len(old), values) for name, values in columns.items()}
    return replace(network, **{table: replace(old, **new)})


def test_the_unit_that_takes_over_as_slack_keeps_its_reactive_limit(tmp_path):
    report = opsbus.contingencies(CASES / "slack_lost.m", "generators")
    assert not report.secure
    # PYPOWER with the unit held at 20 Mvar. The third decimal depends on who takes the losses.
    assert outage_of(report, "gen.1").vm_min_pu == pytest.approx(0.8857, abs=1e-3)
    assert opsbus.contingencies(CASES / "slack_lost.m", "generators", unlimited_slack=True).secure
    twin = changed(tmp_path, "slack_lost.m", "20 -20", "90 -20")
    assert opsbus.contingencies(twin, "generators").secure


def test_too_few_mvar_have_no_solution(tmp_path):
    report = opsbus.contingencies(CASES / "no_mvar.m", "generators")
    assert (report.secure, outage_of(report, "gen.2").outcome) == (False, "diverged")
    twin = changed(tmp_path, "no_mvar.m", "100 -100", "300 -100")
    assert opsbus.contingencies(twin, "generators").secure


def test_a_shortfall_is_a_violation_that_no_dispatch_cures(tmp_path):
    report = opsbus.contingencies(CASES / "shortfall.m", "generators")
    outage = outage_of(report, "gen.2")
    assert (report.secure, kinds(outage)) == (False, [("reserve", "bus.1")])
    case = oracle.after_outage(oracle.power_flow(oracle.load(CASES / "shortfall.m")), "gen.2")
    needed = oracle.power_flow(case)["gen"][0, oracle.PG]
    assert (outage.violations[0].value, outage.violations[0].limit) == pytest.approx((needed, 100))
    assert outage.shortfall_mw == pytest.approx(needed - 100)

    advice = opsbus.redispatch(CASES / "shortfall.m", outages="generators")
    assert (advice.secure, advice.setpoints) == (False, [])
    assert "more must be started" in advice.uncovered[0].reason
    network = with_columns(opsbus.read_case(CASES / "shortfall.m"), "generators", p_max=5.1)
    assert opsbus.contingencies(network, "generators").secure


def test_a_corrective_plan_sheds_a_shortfall():
    (plan,) = opsbus.contingencies(CASES / "shortfall.m", ["gen.2"], corrective=True).corrective
    assert plan.shedding[0].p_mw == pytest.approx(400, abs=0.3)  # and the losses of 100 MW


@pytest.mark.parametrize(("least_mw", "secure"), [(95, False), (85, True)])
def test_units_that_cannot_go_low_enough(tmp_path, least_mw, secure):
    buses = [bus(1, SLACK, 90), bus(2, p=10)]
    path = grids.write(tmp_path, buses, [gen(1, p_range=(least_mw, 200))], [line(1, 2)])
    (outage,) = opsbus.contingencies(path, "branches").contingencies
    assert outage.shortfall_mw == pytest.approx(0 if secure else -5, abs=1e-5)
    assert ("some must be stopped" in outage.trouble) != secure


def test_the_slack_passes_on_the_losses_that_it_has_no_room_for(tmp_path):
    """It is at its Pmax, so the unit behind the rated line must supply them."""
    buses = [bus(1, SLACK), bus(2, p=200), bus(3, PV)]
    lines = [line(1, 2, r=0.04)] * 2 + [line(3, 2, 0.01, rates=rated(500))]
    gens = [gen(1), gen(3, 100)]
    intact = oracle.power_flow(oracle.load(grids.write(tmp_path, buses, gens, lines)))
    gens[0] = gen(1, p_range=(0, intact["gen"][0, oracle.PG]))
    path = grids.write(tmp_path, buses, gens, lines)
    case = oracle.after_outage(oracle.power_flow(oracle.load(path)), "branch.1")
    for unlimited, solve in ((True, oracle.power_flow), (False, oracle.with_slack_in_range)):
        report = opsbus.contingencies(path, ["branch.1"], unlimited_slack=unlimited)
        expected = oracle.max_loading_pct(solve(case, False))
        assert report.contingencies[0].max_loading_pct == pytest.approx(expected, abs=1e-3)
        assert report.secure


def test_both_parts_of_a_split_grid_are_solved_in_lanes(tmp_path, monkeypatch):
    monkeypatch.delattr(batches, "solve_alone")
    report = opsbus.contingencies(CASES / "island.m", "branches")
    split = outage_of(report, "branch.3")
    assert (report.secure, split.islanded, split.live_islands) == (True, True, 1)
    assert split.lost_load_mw == 0

    network = opsbus.read_case(CASES / "island.m")
    small = with_columns(network, "buses", emergency_vm_min=[0, 0, 0, 1.0198, 0])
    large = with_columns(network, "branches", rate_c=[0.001, 9, 9, 9, 9, 9])
    for twin, violation in ((small, ("voltage", "bus.4")), (large, ("overload", "branch.1"))):
        twin = opsbus.modified(twin, load_mw={1: 390})
        assert kinds(opsbus.contingencies(twin, ["branch.3"]).contingencies[0]) == [violation]


@pytest.mark.parametrize(("most_lost_pct", "secure"), [(20, True), (2, False)])
def test_a_part_that_collapses_for_want_of_mvar_is_lost(tmp_path, most_lost_pct, secure):
    """Its unit has 1 Mvar for a load of 4, and its lines have no charging."""
    twin = changed(tmp_path, "island.m", "3 20 0 30 -30", "3 20 0 1 -30")
    report = opsbus.contingencies(twin, ["branch.3"], max_lost_load_pct=most_lost_pct)
    [split] = report.contingencies
    assert (split.outcome, split.live_islands, report.secure) == ("solved", 0, secure)
    assert (split.lost_load_mw, split.lost_generation_mw) == pytest.approx((20, 20))


def test_a_part_that_cannot_balance_is_lost_even_with_most_buses(tmp_path):
    twin = changed(tmp_path, "island.m", "3 20 0 30 -30 1.02 100 1 40", "3 9 0 30 -30 1.02 100 1 9")
    split = outage_of(opsbus.contingencies(twin, "branches"), "branch.3")
    assert (split.lost_load_mw, split.lost_generation_mw) == pytest.approx((20, 9))


@pytest.mark.parametrize(
    ("tail_mw", "limit", "secure"), [(21, 20, False), (19, 20, True), (21, 25, True)]
)
def test_losing_much_of_the_load_is_a_violation(tmp_path, tail_mw, limit, secure):
    buses = [bus(1, SLACK, 100 - tail_mw), bus(2, p=1), bus(3, p=tail_mw - 1)]
    path = grids.write(tmp_path, buses, [gen(1)], [line(1, 2), line(2, 3)])
    report = opsbus.contingencies(path, ["branch.1"], max_lost_load_pct=limit)
    found = [(v.kind, v.element, v.value, v.limit) for v in report.contingencies[0].violations]
    assert found == [("lost_load", "bus.3", pytest.approx(21), 20)] * (not secure)
    assert report.secure == secure


def two_units(folder, **slack):
    """The slack gives 40 MW, and more than half of the 60 Mvar."""
    buses = [bus(1, SLACK), bus(2, PV), bus(3, p=100, q=60)]
    lines = [line(1, 3, rates=AMPLE), line(2, 3, rates=AMPLE)] * 2
    gens = [gen(1, 40, vm=1.01, **slack), gen(2, 60)]
    return grids.write(folder, buses, gens, lines, [price(10), price(20)])


@pytest.mark.parametrize(
    ("ranges", "kind", "limit"),
    [
        ({"p_range": (50, 500)}, "generation", 50),
        ({"p_range": (0, 30)}, "generation", 30),
        ({"q_range": (-20, 20)}, "reactive", 20),
    ],
)
def test_a_slack_outside_its_range_is_a_violation_that_advice_cures(tmp_path, ranges, kind, limit):
    path = two_units(tmp_path, **ranges)
    report = opsbus.contingencies(path, "meshed")
    assert (report.secure, kinds(report)) == (False, [(kind, "gen.1")])
    assert report.violations[0].limit == limit
    assert opsbus.power_flow(path).violations == report.violations
    assert opsbus.contingencies(path, "meshed", unlimited_slack=True).secure
    assert opsbus.contingencies(path, "meshed", q_limits=False).secure == (kind == "reactive")

    advice = opsbus.redispatch(path, outages="meshed")
    assert advice.secure
    opsbus.write_case(opsbus.with_solution(opsbus.read_case(path), advice), tmp_path / "after.m")
    slack = oracle.power_flow(oracle.load(tmp_path / "after.m"), True)["gen"][0]
    if kind == "generation":
        assert slack[oracle.PG] == pytest.approx(limit, abs=0.1)
    else:  # one step of a set-point, 0.005 pu across 0.1 pu, is 5 Mvar or more
        assert limit - 10 < slack[oracle.QG] <= limit


@pytest.mark.parametrize("unknown", ["p_range", "q_range"])
def test_a_slack_with_a_range_of_zero_has_none_and_the_verdict_says_so(tmp_path, unknown):
    report = opsbus.contingencies(two_units(tmp_path, **{unknown: (0, 0)}), "meshed")
    assert report.secure
    assert len(report.caveats) == 1
    assert report.caveats[0].endswith(
        "has no MW limit" if unknown == "p_range" else "no Mvar limit"
    )


def test_a_unit_that_gives_no_mvar_gains_none_by_becoming_the_slack(tmp_path):
    buses = [bus(1, SLACK), bus(2, PV, 100, 40)]
    path = grids.write(tmp_path, buses, [gen(1), gen(2, 50, q_range=(0, 0))], [line(1, 2)])
    assert opsbus.contingencies(path, ["gen.1"]).contingencies[0].outcome == "diverged"


def test_a_slack_that_is_outside_its_range_goes_no_further_after_an_outage(tmp_path):
    path = two_units(tmp_path, q_range=(-20, 20))
    intact = oracle.power_flow(oracle.load(path))
    case = oracle.after_outage(intact, "branch.2")
    case["bus"][:2, oracle.BUS_TYPE] = 1, 3  # without losses, either unit can be the reference
    (outage,) = opsbus.contingencies(path, ["branch.2"]).contingencies
    assert outage.vm_min_pu == pytest.approx(oracle.voltages(oracle.power_flow(case)).min())


@pytest.mark.parametrize("name", ["case39", "case_RTS_GMLC"])
def test_advice_takes_the_slack_no_further_out(data, name):
    network = opsbus.read_case(data / f"matpower/{name}.m")
    on_slack = network.buses.kind[network.generators.bus] == SLACK
    before, after = (
        np.array([unit.q_mvar for unit in report.generators])[on_slack].sum()
        for report in (opsbus.power_flow(network), opsbus.redispatch(network))
    )
    assert after <= max(before, 100 * network.generators.q_max[on_slack].sum()) + 0.1


@pytest.mark.parametrize(
    ("name", "lost", "loading_pct", "old", "new", "twin_pct"),
    [
        ("current.raw", "branch.1", 101.8, "33, 0, 1,", "33, 0, 0,", 98.8),
        ("baslod.raw", "gen.3", 111.1, "500,0,2,1", "500,0,0,1", 80.3),
        ("wind.raw", "gen.3", 111.1, "0,1.0,1,1.0\n", "0,1.0,0,1.0\n", 80.3),
    ],
)
def test_what_a_raw_file_says_of_ratings_and_units_is_used(
    tmp_path, name, lost, loading_pct, old, new, twin_pct
):
    for path, pct in ((CASES / name, loading_pct), (changed(tmp_path, name, old, new), twin_pct)):
        report = opsbus.contingencies(path, [lost])
        assert report.contingencies[0].max_loading_pct == pytest.approx(pct, abs=0.05)
        assert report.secure == (pct < 100)


@pytest.mark.parametrize("study", ["opf", "moves", "cost"])
def test_a_rating_that_is_a_current_limits_a_dispatch(tmp_path, study):
    """With both ends at 0.9 pu, a current of 1 pu carries 90 MW on a short line."""
    buses = [bus(1, SLACK, band=(0.9, 0.9)), bus(2, PV, 200, band=(0.9, 0.9))]
    lines = [line(1, 2, 1e-3, rates=rated(100))] * 2
    gens = [gen(1, 200, vm=0.9), gen(2, vm=0.9)]
    network = opsbus.read_case(grids.write(tmp_path, buses, gens, lines, [price(10), price(30)]))
    network = with_columns(network, "branches", rating_is_current=True)
    report = opsbus.opf(network) if study == "opf" else opsbus.redispatch(network, study, "meshed")
    assert report.generators[0].p_mw == pytest.approx(180 if study == "opf" else 90, abs=0.1)


@pytest.mark.parametrize("study", ["opf", "moves", "cost"])
def test_no_dispatch_raises_the_wind(tmp_path, study):
    buses = [bus(1, SLACK), bus(2, PV, 150)]
    lines = [line(1, 2, 1e-3, rates=rated(100))] * 2
    gens = [gen(1, 130), gen(2, 20, p_range=(0, 900)), gen(2)]
    path = grids.write(tmp_path, buses, gens, lines, [price(10), price(0), price(30)])
    network = with_columns(
        opsbus.read_case(path), "generators", follows_weather=np.zeros(3) < [0, 1, 0]
    )
    report = opsbus.opf(network) if study == "opf" else opsbus.redispatch(network, study, "meshed")
    assert report.generators[1].p_mw == pytest.approx(20, abs=1e-3)


@pytest.mark.parametrize(("emergency", "secure"), [(0, False), (0.92, True), (0.94, False)])
def test_the_emergency_band_holds_after_an_outage(tmp_path, emergency, secure):
    """V² - V + QX = 0 gives 0.928 pu on one line."""
    buses = [bus(1, SLACK), bus(2, q=67, band=(0.95, 1.05))]
    network = opsbus.read_case(grids.write(tmp_path, buses, [gen(1)], [line(1, 2)] * 2))
    network = with_columns(network, "buses", emergency_vm_min=emergency)
    assert opsbus.contingencies(network, "meshed").secure == secure


def test_a_dispatchable_load_holds_its_power_factor():
    path = CASES / "dispatchable_load.m"
    report = opsbus.opf(path)
    load = report.generators[2]
    assert report.objective == pytest.approx(-12_032.23, abs=0.01)  # MATPOWER's
    assert load.q_mvar == pytest.approx(load.p_mw / 2)
    case = oracle.load(path)
    case["gen"][2, oracle.PMAX] = 1e-9  # so PYPOWER takes it for an ordinary unit
    free = opsbus.opf(path, free_load_mvar=True)
    assert free.objective == pytest.approx(oracle.opf(case)["f"], rel=1e-6)


@pytest.mark.parametrize("outages", [[], "meshed"])
@pytest.mark.parametrize("study", [opsbus.contingencies, opsbus.redispatch])
def test_a_list_with_no_outage_is_bad_input(study, outages):
    with pytest.raises(opsbus.InputError, match=r"empty|holds no outage"):
        study(CASES / "slack_lost.m", outages=outages)


def test_what_was_not_checked_stands_beside_the_verdict(tmp_path, capsys):
    lines = [line(1, 2), line(1, 2, rates=AMPLE), line(1, 2, on=0)]
    path = grids.write(tmp_path, [bus(1, SLACK), bus(2, p=10)], [gen(1)], lines)
    app(["n1", str(path), "--outages", "branches"], standalone_mode=False)
    assert "small is secure, but 1 of 2 branches has no rating." in capsys.readouterr().out
    app(["n1", str(path), "--outages", "branches", "--json"], standalone_mode=False)
    assert json.loads(capsys.readouterr().out)["caveats"] == ["1 of 2 branches has no rating"]
    assert (
        "1 of 1 outages has nothing in service to lose"
        in opsbus.contingencies(path, ["branch.3"]).caveats
    )
    assert opsbus.contingencies("demo30").caveats == []


@pytest.mark.parametrize("name", ["30_ieee", "73_ieee_rts", "118_ieee"])
def test_the_slack_of_a_pglib_case_is_judged_as_pypower_solves_it(data, name):
    """These files put every unit at the middle of its range, whatever the load."""
    path = data / f"pglib/pglib_opf_case{name}.m"
    case = oracle.power_flow(oracle.load(path), False)
    on_slack = case["gen"][:, 0] == case["bus"][case["bus"][:, 1] == SLACK, 0]
    total, least, most = case["gen"][on_slack][:, [oracle.PG, PMIN, PMAX]].sum(axis=0)
    found = opsbus.contingencies(path, "meshed", q_limits=False).violations
    outputs = [violation.value for violation in found if violation.kind == "generation"]
    assert sum(outputs) == pytest.approx(0 if least <= total <= most else total)

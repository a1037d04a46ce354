import csv
import json
import math
import time
from itertools import product

import numpy as np
import pytest
from pypower.idx_brch import TAP
from pypower.idx_bus import BS, PD, QD, VM
from pypower.idx_gen import GEN_STATUS

import grids
import opsbus
import oracle
from grids import SLACK, bus, gen, line
from live import hosted
from opsbus.formats.load_profile import read_load_profile
from test_cli import run

SHAPE = [0.8 - 0.2 * math.cos(math.pi * (hour - 3) / 12) for hour in range(24)]


def table(folder, content, name="profile.csv"):
    (folder / name).write_text(content)
    return folder / name


def profile(folder, scales, minutes=60):
    rows = [f"{1.6e9 + 60 * minutes * k:.0f},{scale}" for k, scale in enumerate(scales)]
    return table(folder, "\n".join(["time,scale", *rows]))


def feeder(folder, lines=None, band=(0.9, 1.1)):
    buses = [bus(1, SLACK), bus(2, p=60, q=40, band=band), bus(3, p=30, q=20)]
    lines = lines or [line(1, 2, ratio=1.01), line(2, 3, ratio=1.01)]
    return grids.write(folder, buses, [gen(1)], lines)


def solved(path, scale, ratios, q_limits=False):
    case = oracle.load(path)
    oracle.share(
        case["gen"], case["gen"][:, GEN_STATUS] > 0, (scale - 1) * case["bus"][:, PD].sum()
    )
    case["bus"][:, [PD, QD]] *= scale
    for branch, ratio in ratios.items():
        case["branch"][branch - 1, TAP] = ratio
    return oracle.power_flow(case, q_limits)


def deviation(case):
    return abs(case["bus"][:, VM] - 1).sum()


@pytest.mark.parametrize("seed", range(10))
def test_the_exhaustive_optimum_of_ieee30(data, seed):
    path = data / "matpower/case_ieee30.m"
    (period,) = opsbus.taps(path, "ieee30_market_taps", q_limits=False, seed=seed).periods
    assert (period.deviation_before_pu, period.deviation_pu) == pytest.approx(
        (0.9036, 0.5137), abs=5e-5
    )
    assert [tap.ratio for tap in period.taps] == pytest.approx([1.10, 0.95, 1.07, 0.96])


def test_pypower_finds_each_hour_of_case118_as_reported_and_unharmed(data, tmp_path):
    path = data / "matpower/case118.m"
    report = opsbus.taps(
        path, None, profile(tmp_path, SHAPE), max_moves=2, max_steps=3, move_cost=0.001
    )
    for scale, period in list(zip(SHAPE, report.periods, strict=True))[::3]:
        alone = solved(path, scale, {}, q_limits=True)
        planned = solved(path, scale, {tap.id: tap.ratio for tap in period.taps}, q_limits=True)
        found = period.deviation_before_pu, period.deviation_pu
        assert found == pytest.approx((deviation(alone), deviation(planned)), abs=1e-5)
        assert deviation(planned) < deviation(alone)
        assert set(oracle.violated(planned, False)) <= set(oracle.violated(alone, False))
    first = oracle.load(path)["branch"][[tap.id - 1 for tap in report.periods[0].taps], TAP]
    changes = abs(
        np.diff([first, *([tap.ratio for tap in p.taps] for p in report.periods)], axis=0)
    )
    assert (changes > 1e-9).sum(axis=0).max() == 2
    assert changes.max() < 0.03 + 1e-9
    assert (changes > 1e-9).sum() == report.moves == sum(period.moves for period in report.periods)


def test_the_day_is_planned_as_a_whole(tmp_path):
    """Against every schedule of one tap that moves at most twice."""
    path, scales, ratios = feeder(tmp_path), [0.2, 0.3, 1, 0.9, 0.2], np.arange(93, 102) / 100
    taps = table(tmp_path, "branch,tap_min,tap_max\n1,0.93,1.01", "taps.csv")
    errors = np.array([[deviation(solved(path, k, {1: r})) for r in ratios] for k in scales])
    allowed = [p for p in product(range(9), repeat=5) if np.count_nonzero(np.diff([8, *p])) <= 2]
    totals = errors[np.arange(5), allowed]
    least = totals[(totals <= errors[:, 8]).all(axis=1)].sum(axis=1).min()
    report = opsbus.taps(
        path, taps, profile(tmp_path, scales), max_moves=2, max_steps=0, move_cost=0
    )
    assert sum(period.deviation_pu for period in report.periods) == pytest.approx(least, abs=1e-6)


def test_a_gain_that_would_bring_a_violation_is_not_taken(tmp_path):
    path = feeder(tmp_path, band=(0.9, 0.96))
    (period,) = opsbus.taps(path).periods
    assert 0.95 < solved(path, 1, {tap.id: tap.ratio for tap in period.taps})["bus"][1, VM] < 0.9601


def test_parallel_transformers_move_together(tmp_path):
    lines = [
        line(1, 2, 0.2, ratio=1.01),
        line(1, 2, 0.2, ratio=1.01),
        line(2, 1, 0.2, ratio=0.99),
        line(2, 3),
    ]
    first, second, facing = (
        tap.ratio for tap in opsbus.taps(feeder(tmp_path, lines)).periods[0].taps
    )
    assert first == second < 1
    assert facing == pytest.approx(2 - first)


def test_shunt_steps_and_targets_by_bus(tmp_path):
    path = feeder(tmp_path, [line(1, 2), line(2, 3)])
    shunts = table(tmp_path, "bus,q_min_mvar,q_max_mvar,step_mvar\n3,-20,100,10", "shunts.csv")
    targets, errors, case = (
        table(tmp_path, "area,bus,target_pu\n,3,1.02\n1,,0.99"),
        {},
        oracle.load(path),
    )
    for case["bus"][2, BS] in range(-20, 101, 10):
        errors[case["bus"][2, BS]] = abs(
            oracle.power_flow(case)["bus"][:, VM] - [0.99, 0.99, 1.02]
        ).sum()
    (period,) = opsbus.taps(path, shunts=shunts, targets=targets).periods
    assert (period.shunts[0].q_mvar, period.deviation_pu) == pytest.approx(
        min(errors.items(), key=lambda x: x[1])
    )


def test_a_period_without_a_solution_is_reported_and_the_rest_planned(tmp_path):
    report = opsbus.taps(feeder(tmp_path), None, profile(tmp_path, [1, 9, 1]))
    assert [period.converged for period in report.periods] == [True, False, True]
    assert report.periods[1].deviation_pu is None
    assert "period 2 is not planned" in report.notices[-1]
    assert report.periods[2].deviation_pu < report.periods[2].deviation_before_pu


def test_short_periods_move_on_the_hour_and_each_day_has_its_own_operations(tmp_path):
    scales = profile(tmp_path, np.repeat([0.1, 1, 1, 1], 24), minutes=30)
    report = opsbus.taps(feeder(tmp_path), None, scales, max_moves=1, max_steps=2)
    moves = [move for move in report.schedule if move.element == "branch.1"]
    assert [(move.period - 1) // 48 for move in moves] == [0, 1]
    assert all(move.period % 2 == 1 and move.steps <= 2 for move in report.schedule)


def test_a_seed_gives_one_plan_on_any_number_of_workers(tmp_path):
    arguments = "ieee30_market", "ieee30_market_taps", profile(tmp_path, SHAPE[::4])
    one, two = (opsbus.taps(*arguments, seed=3, workers=n).periods for n in (1, 2))
    assert one == two


def test_the_genetic_search_finds_the_fittest_setting(tmp_path):
    path, ratios = feeder(tmp_path), np.arange(90, 111) / 100

    def unfitness(pair):
        errors = abs(solved(path, 1, dict(enumerate(pair, 1)))["bus"][:, VM] - 1)
        return ((errors * (1 + 0.6 * np.mean(np.array(pair) != 1.01))) ** 0.25).sum()

    (period,) = opsbus.taps(path, method="genetic").periods
    assert tuple(tap.ratio for tap in period.taps) == min(
        product(ratios[:9], ratios[5:13]), key=unfitness
    )
    day = opsbus.taps(
        path, None, profile(tmp_path, [1, 1, 1]), method="genetic", max_steps=1, switching_penalty=0
    )
    assert {move.steps for move in day.schedule} == {1}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("hour,scale\n1,0.5\n2,1.2", [[30, 15], [72, 36]]),
        ("Hour;Load (%)\n0;50\n1;120", [[30, 15], [72, 36]]),
        ("time,area1_mw\n00:00,2000\n00:15,4000", [[30, 15], [60, 30]]),
        ("date,hour,total_mw\n2024-01-31,24,10\n2024-02-01,1,5", [[60, 30], [30, 15]]),
        ("time,bus3_mw\n2024-01-01 00:00,7\n2024-01-01 01:00,8", [[60, 7], [60, 8]]),
        ("hour,bus,p_mw\n0,2,1\n1,2,3\n0,3,2\n1,3,4", [[1, 2], [3, 4]]),
    ],
)
def test_forms_of_a_profile(tmp_path, content, expected):
    read = read_load_profile(table(tmp_path, content), opsbus.read_case(feeder(tmp_path)))
    np.testing.assert_allclose(100 * read.load_p[:, 1:], expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("hour,scale\n0,1\n1,1\n3,1\n4,1", "line 4: there is a gap"),
        ("hour,scale\n0,1\n1,1\n1,1", "line 4: this time is given twice"),
        ("hour,scale\n0,1\n1,", "line 3: scale"),
        ("hour,area,scale\n0,1,1\n0,7,1", "line 3: the case has no area 7"),
        ("hour,area7_mw\n0,1", "line 1: the case has no area 7"),
        ("hour,bus,p_mw\n0,2,1\n0,3,1\n1,2,1", "line 4: bus3_p_mw has no value"),
    ],
)
def test_a_bad_profile_names_its_row(tmp_path, content, cause):
    with pytest.raises(opsbus.InputError, match=cause):
        opsbus.taps(feeder(tmp_path), None, table(tmp_path, content))


def test_the_command_writes_tables_and_a_plot(tmp_path):
    files = "--plot", tmp_path / "day.html", "-o", tmp_path / "day.csv"
    arguments = "taps", feeder(tmp_path), "--profile", profile(tmp_path, SHAPE)
    report = json.loads(run(*arguments, "--json", *files).stdout)
    with (tmp_path / "day.csv").open(encoding="utf-8-sig") as file:
        assert [float(row["after"]) for row in csv.DictReader(file)] == [
            m["after"] for m in report["schedule"]
        ]
    assert "branch.1 (1 to 2)" in (tmp_path / "day.html").read_text()
    assert f"{report['moves']} operations" in run(*arguments).stdout


@pytest.mark.parametrize(("high_pu", "is_cleared"), [(1.1, True), (1.0, False)])
async def test_the_service_advises_only_what_leaves_every_outage_no_worse(
    tmp_path, high_pu, is_cleared
):
    """If the far load is lost, the voltage rises; a tight band cannot take that after a move."""
    buses = [
        bus(1, SLACK),
        bus(2, p=10, q=5, band=(0.8, high_pu)),
        bus(3, p=30, q=40, band=(0.8, 1.1)),
    ]
    path = grids.write(tmp_path, buses, [gen(1)], [line(1, 2, ratio=1.01), line(2, 3, 0.01)])
    async with hosted("up", path, stale_s=600) as grid:
        times = [time.time() + 3600 * k for k in (1, 2, 3)]
        status, reply = await grid.post("forecast", time=1, times=times, area=[4], p_mw=[[1]] * 3)
        assert (status, reply["reason"][:17]) == (400, "area 4 is unknown")
        await grid.send("forecast", times=times, p_mw=[40, 41, 42])
        plan = await grid.solved("load", "taps", bus=[2], p_mw=[10])
        (move,) = plan["moves" if is_cleared else "withheld"]
        assert (move["element"], move["after"], len(plan["times"])) == ("branch.1", 0.97, 4)
        assert not plan["withheld" if is_cleared else "moves"]

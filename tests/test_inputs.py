"""How inputs change the live grid, and the order of their times."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pypower.idx_brch import BR_STATUS, TAP
from pypower.idx_bus import PD, QD, VA, VM
from pypower.idx_gen import GEN_STATUS, PG, QG, VG

import grids
import opsbus
import oracle
from opsbus.bus.codec import decode_input, encode
from opsbus.bus.inputs import Generation, Load, State
from opsbus.grid.live import LiveGrid
from opsbus.grid.topology import find_topology
from opsbus.runtime.order import TimeOrder
from opsbus_services.powerflow.updates import apply_generation, apply_load, apply_state


def live(case):
    network = opsbus.read_case(case)
    return LiveGrid.at(find_topology(network, network.point), network.point)


def state(solved, **fields):
    alive = solved["bus"][solved["bus"][:, 1] != 4][::-1]  # in any order
    ids = alive[:, 0].astype(int).tolist()
    return State(
        time=0, bus=ids, vm_pu=alive[:, VM].tolist(), va_deg=alive[:, VA].tolist(), **fields
    )


def test_injections_are_derived_from_voltages_alone(tmp_path):
    path = grids.awkward(tmp_path)
    case = oracle.load(path)
    case["bus"][[2, 6], PD], case["gen"][1, PG], case["gen"][3, GEN_STATUS] = (70, 11), 72, 0
    case["branch"][1, TAP], case["branch"][3, BR_STATUS] = 1.01, 0
    solved = oracle.power_flow(case)
    point = apply_state(
        live(path), state(solved, tap_branch=[2], tap_ratio=[1.01], open_branches=[4, 8])
    ).point
    np.testing.assert_allclose(point.load_p * 100, case["bus"][:, PD], atol=1e-6)
    np.testing.assert_allclose(point.load_q * 100, case["bus"][:, QD], atol=1e-6)
    assert point.gen_p[1:3] * 100 == pytest.approx([92 * 90 / 115, 92 * 25 / 115])  # by Pmax


def test_given_outputs_reveal_the_load_at_their_bus(tmp_path):
    path = grids.awkward(tmp_path)
    case = oracle.load(path)
    case["bus"][1, PD] = 33
    solved = oracle.power_flow(case)
    outputs = {
        "gen": [1, 2, 3, 5, 6],
        "gen_p_mw": solved["gen"][[0, 1, 2, 4, 5], PG].tolist(),
        "gen_q_mvar": solved["gen"][[0, 1, 2, 4, 5], QG].tolist(),
    }
    point = apply_state(live(path), state(solved, **outputs)).point
    assert (point.load_p[1] * 100, point.gen_p[2] * 100) == pytest.approx((33, 20))


@pytest.mark.parametrize(("most_mvar", "q_limits"), [(20, True), (20, False), (200, True)])
def test_a_unit_at_its_mvar_limit_keeps_its_set_point(tmp_path, most_mvar, q_limits):
    buses = [grids.bus(1, grids.SLACK), grids.bus(2, grids.PV, 50, 30)]
    gens = [grids.gen(1), grids.gen(2, vm=1.05, q_range=(-20, most_mvar))]
    path = grids.write(tmp_path, buses, gens, [grids.line(1, 2)])
    case = oracle.load(path)
    case["gen"][1, VG] = 1.04
    solved = oracle.power_flow(case, q_limits=True)
    point = apply_state(live(path), state(solved), q_limits=q_limits).point
    expected = 1.05 if most_mvar == 20 and q_limits else solved["bus"][1, VM]
    assert point.gen_vm[1] == pytest.approx(expected)


def test_a_bus_with_neither_load_nor_unit_stays_at_zero():
    solved = oracle.power_flow(oracle.load(grids.DEMO))
    solved["bus"][:, VA] += np.random.default_rng(0).normal(0, 0.01, 30)
    point = apply_state(live("demo30"), state(solved)).point
    assert not point.load_p[[5, 8, 21, 24, 26, 27]].any()


def test_an_island_left_out_of_a_state_is_dead_until_it_returns(tmp_path):
    path = grids.awkward(tmp_path)
    whole = oracle.power_flow(oracle.load(path))
    split = oracle.power_flow(oracle.after_outage(whole, "branch.10"))
    split["bus"][5:, 1] = 4  # which leaves them out
    grid = apply_state(live(path), state(split, open_branches=[8, 10]))
    assert grid.topology.energised.tolist() == [True] * 5 + [False] * 2
    grid = apply_state(grid, state(split))  # omitted means unchanged
    assert not grid.point.branch_closed[9]
    grid = apply_state(grid, state(whole, open_branches=[8]))
    assert grid.point.gen_p[4] * 100 == pytest.approx(45)


def test_the_power_factor_outlasts_a_spell_at_zero():
    grid = live("demo30")
    for p_mw in (0, 45.6):
        grid = apply_load(grid, Load(time=0, bus=[7], p_mw=[p_mw]))
    assert grid.point.load_q[6] * 100 == pytest.approx(2 * 10.9)


def test_the_other_units_share_a_change_in_generation():
    grid = apply_generation(live("wscc9"), Generation(time=0, gen=[2], p_mw=[143]))
    assert grid.point.gen_p * 100 == pytest.approx([91.6, 143, 85])  # unit 3 is at its limit


def test_a_trip_in_a_copy_is_shared_like_an_outage(tmp_path):
    path = grids.awkward(tmp_path)
    base = oracle.power_flow(oracle.load(path))
    network = opsbus.read_case(path)
    network = opsbus.with_solution(network, opsbus.power_flow(network, q_limits=False))
    report = opsbus.power_flow(
        opsbus.modified(network, trip=["gen.2", "branch.11"]), q_limits=False
    )
    expected = oracle.power_flow(oracle.after_outage(base, "gen.2+branch.11"))["gen"][:, PG]
    assert [unit.p_mw for unit in report.generators] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("apply", "message", "cause"),
    [
        (apply_load, Load(time=0, bus=[3, 3], p_mw=[1, 2]), "bus 3 is in bus more than once"),
        (apply_load, Load(time=0, bus=[], p_mw=[]), "bus is empty"),
        (apply_load, Load(time=0, bus=[3], p_mw=[1e300]), "not between"),
        (apply_generation, Generation(time=0, gen=[4], p_mw=[5]), "gen 4 .* is offline"),
        (apply_generation, Generation(time=0, gen=[2], p_mw=[5], vm_pu=[230]), "vm_pu holds 230"),
        (apply_state, State(time=0, bus=[3], vm_pu=[1], va_deg=[0], gen=[1]), "without gen_p_mw"),
        (
            apply_state,
            State(time=0, bus=[3], vm_pu=[1], va_deg=[0], open_branches=[12]),
            "unknown branch 12",
        ),
    ],
)
def test_refusals(tmp_path, apply, message, cause):
    with pytest.raises(opsbus.InputError, match=cause):
        apply(live(grids.awkward(tmp_path)), message)


@given(st.integers(0, 60), st.binary(max_size=6), st.booleans())
def test_damaged_bytes_are_used_or_refused(place, patch, as_json):
    whole = b'{"time": 1.5, "bus": [7, 8], "p_mw": [20.0, 30], "source": "rtu"}'
    whole = whole if as_json else encode(decode_input(whole, Load, 999))
    try:
        grid = apply_load(
            live("demo30"),
            decode_input(whole[:place] + patch + whole[place + len(patch) :], Load, 999),
        )
    except opsbus.InputError as error:
        assert str(error)
    else:
        assert np.isfinite(grid.point.gen_p).all()


NOW = 1.8e9


def accepted(times, gap_s=1.0):
    order, taken = TimeOrder(stale_s=30), []
    for step, time in enumerate(times):
        try:
            order.check(("load", ""), time, NOW + step * gap_s)
        except opsbus.InputError:
            continue
        order.accept(("load", ""), time, NOW + step * gap_s)
        taken.append(time)
    return taken


@pytest.mark.parametrize(
    ("times", "refused"),
    [
        ([100, 101, 100.5, 101, 102], [100.5]),
        ([NOW, NOW + 3600, NOW + 1, NOW + 0.5], [NOW + 0.5]),
        ([4e12, NOW, NOW + 1], []),
        ([NOW, 4e12, 4e12, 5e12, NOW + 1, NOW - 1], [NOW - 1]),
        ([1000, 2000, NOW, 2001, 1500], [1500]),  # a replay, with one time from today
        ([NOW, NOW + 3600, NOW + 7200, NOW + 10800, NOW + 4000], [NOW + 4000]),  # accelerated
    ],
)
def test_time_order(times, refused):
    assert accepted(times) == [time for time in times if time not in refused]


def test_a_feed_that_starts_again_is_taken_once_the_old_one_is_stale():
    assert accepted([500, *range(8)], gap_s=10) == [500, *range(2, 8)]
    assert accepted([500, 1, 1, 1, 1, 1], gap_s=100) == [500]

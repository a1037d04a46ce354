"""Routes to a wrong "stable", each beside a twin that stays stable."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import opsbus
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.stability.study import Bench
from opsbus.grid.dynamics import DynamicCriteria, Fault
from opsbus_services.alarms.faults import fault_alarms
from raw_text import raw, read
from test_cli import run
from test_dynamic_models import TIMES, degrees, record

INFINITE = "1 'GENCLS' 1 0 0 /\n"
ROUND = "7 0.04 0.6 0.06 4 0 1.9 1.8 0.32 0.5 0.22 0.15"
NEAR_UNIT = f"{INFINITE}2 'GENROU' 1 {ROUND} 0 0 /\n"


def one_unit(source_x=0.3, step_up_x=0.0):
    return raw(
        bus=["1,'INF',230,3", "2,'HV',230,2"],
        generator=[
            "1,'1',0,0,9999,-9999,1,0,10000,0,0.2,0,0,1,1,100,9999,-9999",
            f"2,'1',90,0,999,-999,1,0,100,0,{source_x},0,{step_up_x},1,1,100,100,0",
        ],
        branch=["1,2,'1',0,0.3", "1,2,'2',0,0.3"],
    )


def two_units(far_x=0.15, far_mw=170):
    return raw(
        bus=["1,'GRID',230,3,1,1,1,1.03", "2,'NEAR',230,2", "3,'FAR',230,2"],
        load=["1,'1',1,1,1,200,20"],
        generator=[
            "1,'1',0,0,900,-900,1.03,0,1000,0,0.01,0,0,1,1,100,900,-900",
            "2,'1',20,0,50,-50,1.03,0,100,0,0.22,0,0,1,1,100,90,0",
            f"3,'1',{far_mw},0,120,-60,1.05,0,200,0,0.22,0,0,1,1,100,190,0",
        ],
        branch=["1,2,'1',0.002,0.05", f"1,3,'1',0.01,{far_x}"],
    )


@pytest.fixture
def files(tmp_path):
    def written(case, dynamics, fault):
        faults = f"fault_bus,clearing_s,tripped\n{fault}\n"
        texts = {"case.raw": case, "models.dyr": dynamics, "faults.csv": faults}
        for name, text in texts.items():
            (tmp_path / name).write_text(text)
        return [tmp_path / name for name in texts]

    return written


@pytest.fixture
def study(files):
    return lambda *texts, **options: opsbus.stability(*files(*texts), **options)


# A step-up transformer in the generator's record.


def test_a_step_up_transformer_shortens_the_critical_clearing_time(study):
    dynamics = f"{INFINITE}2 'GENCLS' 1 3.5 0 /"
    cases = one_unit(0.3, 0.15), one_unit(0.45), one_unit(0.3)
    found = [study(case, dynamics, "2,0.18,1-2-1", cct=True).faults[0] for case in cases]
    assert [one.stable for one in found] == [False, False, True]
    assert [one.cct_s for one in found] == pytest.approx([0.161, 0.161, 0.192], abs=0.001)


@pytest.mark.parametrize("ratio", [1, 1.06])
@pytest.mark.parametrize("stabiliser_input", [2, 3, 5])
def test_controls_sense_the_terminals_behind_a_step_up(ratio, stabiliser_input):
    """The twin has the transformer as a branch, and the unit at a bus of its own."""
    grid = "1,'1',0,0,9999,-9999,1,0,250,0,0.1"
    inside = read(
        raw(
            bus=["1,'A',230,3", "2,'B',230,2"],
            generator=[grid, f"2,'1',200,0,9999,-9999,1.03,0,250,0.004,0.24,0.005,0.15,{ratio}"],
            branch=["1,2,'1',0,0.1"],
        )
    )
    point = solve_power_flow(inside, inside.point, q_limits=False).point
    current = ratio * np.conj(complex(point.gen_p[1], point.gen_q[1]) / point.voltage[1])
    terminal = point.voltage[1] / ratio + complex(0.005, 0.15) / 2.5 * current
    p_mw = 100 * (terminal * current.conjugate()).real
    apart = read(
        raw(
            bus=["1,'A',230,3", "2,'B',230,1", "3,'C',230,2"],
            generator=[grid, f"3,'1',{p_mw},0,9999,-9999,{abs(terminal)},0,250,0.004,0.24"],
            branch=["1,2,'1',0,0.1", "2,3,'1',0.002,0.06"],
        )
    )
    apart = replace(apart, point=replace(apart.point, tap_ratio=np.array([1.0, ratio])))
    texts = (
        f"GENROU {ROUND} 0.1 0.4",
        "EXST1 0.02 0.3 -0.3 1 2 120 0.05 4 -3 0.2 0.005 1",
        f"IEEEST {stabiliser_input} 0 0 0 0 0 0 0 0 0 0 0 1 1 0.3 0.05 -0.05 0 0",
    )
    records = record("GENCLS 0 0", 0), *(record(text, 1) for text in texts)

    def angles(network):
        flow = solve_power_flow(network, network.point, q_limits=False)
        bench = Bench(flow, DynamicCriteria(records, ()))
        return degrees(bench, Fault("", 1, 0.1, x_pu=0.01), TIMES)

    assert angles(inside) == pytest.approx(angles(apart), abs=1e-3)


# Saturation.


@pytest.mark.parametrize("machine", ["GENROU", "GENROE"])
@pytest.mark.parametrize("saturation", ["0 0", "0 1"])
def test_a_machine_with_no_saturation_at_1_pu_has_none(study, machine, saturation):
    dynamics = f"{NEAR_UNIT}3 '{machine}' 1 {ROUND} {saturation} /"
    report = study(two_units(), dynamics, "3,0.3\n3,0.1", cct=True, simplify=True)
    assert [one.stable for one in report.faults] == [False, True]
    assert report.faults[0].cct_s == pytest.approx(0.180, abs=0.001)
    assert report.caveats == []


def test_an_exciter_with_no_saturation_at_its_lower_point_has_none(study):
    def widest(points):
        exciter = f"3 'IEEET1' 1 0 80 0.06 6 -4 1 0.4 0.05 0.9 0 {points} /"
        report = study(two_units(), f"{NEAR_UNIT}3 'GENROU' 1 {ROUND} 0 0 /\n{exciter}", "3,0.15")
        return report.faults[0].max_angle_deg

    assert widest("1 0 3 0.5") == widest("3 0.5 1 0") == widest("0 0 0 0") != widest("1 0.01 3 0.5")


# Units that are left out, and what else is assumed.


@pytest.mark.parametrize("far_unit", ["", "3 'GENQEC' 1 1 2 3 /"])
def test_a_fault_near_a_unit_without_a_model_is_not_stable(study, far_unit):
    faults = "3,0.3\n2,0.05\n2,0,1-3\n3,0.05,gen.3"
    report = study(two_units(), NEAR_UNIT + far_unit, faults, cct=True, simplify=True)
    assert [one.outcome for one in report.faults] == ["undecided", "stable", "undecided", "stable"]
    near = report.faults[0]
    assert (near.stable, near.cct_s, report.stable, report.failed) == (None, None, False, 2)
    assert "near gen.3" in near.reason
    assert report.caveats[0] == "1 of 3 units has no dynamic model"
    alarm, _ = fault_alarms(read(two_units()), report)
    assert "not known to be stable" in alarm.text


def test_the_verdict_line_has_the_caveats(files):
    case, dynamics, faults = files(two_units(), NEAR_UNIT, "2,0.05")
    done = run("stability", case, "--dynamics", dynamics, "--faults", faults)
    assert "is stable, but 1 of 3 units has no dynamic model." in done.stdout


@pytest.mark.parametrize(
    ("source_x", "dynamics", "fault", "caveat"),
    [
        (0.3, "2 'GENCLS' 1 4 0 /", "2,0.05", None),
        (0.3, "2 'GENCLS' 1 4 0 /", "2,", "0.1 s was assumed"),
        ("", "2 'GENCLS' 1 4 0 /", "2,0.01", "default reactance"),
        (0.3, "2,'GENCLS',1,,0 /", "2,0.05", "blank values"),
        (0.3, "2 'GENCLS' 1 4 0 /\n2 'GGOV1' 1 1 /", "2,0.05", "1 unsupported model"),
        (0.3, "2 'GENCLS' 1 4 0 /\n2 'SEXS' 2 1 1 60 0.05 0 5 /", "2,0.05", "matches no unit"),
        (0.3, "2 'GENCLS' 1 4 0 /\n2 'SEXS' 1 1 1 60 0.05 0 5 /", "2,0.05", "nothing to act on"),
        (0.3, "2 'GENCLS' 1 4 9 /\n2 'TGOV1' 1 0.05 0.5 0.5 0 1 3 0 /", "2,0.05", "limit widened"),
    ],
)
def test_what_was_assumed_is_a_caveat(study, source_x, dynamics, fault, caveat):
    report = study(one_unit(source_x), INFINITE + dynamics, fault, simplify=True)
    assert report.stable
    assert [caveat in text for text in report.caveats] == ([True] if caveat else [])


def test_a_trip_that_parts_the_machines_is_not_stable_however_slowly_they_drift(study):
    dynamics = f"{INFINITE}2 'GENCLS' 1 4 2 /\n3 'GENCLS' 1 4 2 /"
    report = study(two_units(far_mw=0.01), dynamics, "3,0,1-3\n3,0,1-3 + gen.3")
    assert [one.outcome for one in report.faults] == ["undecided", "stable"]


# Swings that grow.


def time_of_loss(damping, clearing_s, until_s):
    """By the swing equation of `one_unit` with H = 3.5 s, which gives no power in the fault."""
    voltage = np.exp(1j * math.asin(0.9 * 0.15))
    current = (voltage - 1) / 0.15j
    emf = voltage + 0.3j * current
    infinite = 1 - 0.002j * current

    def rates(time_s, state):
        power = abs(emf * infinite) / 0.452 * math.sin(state[0]) * (time_s > clearing_s)
        return 120 * math.pi * state[1], (0.9 - power - damping * state[1]) / 7

    def lost(_, state):
        return abs(state[0]) - math.pi

    lost.terminal = True
    start = np.angle(emf / infinite), 0
    times = solve_ivp(rates, (0, until_s), start, events=lost, rtol=1e-9, atol=1e-11).t_events[0]
    return times[0] if len(times) else None


@pytest.mark.parametrize(
    ("damping", "outcome"),
    [(-2, "unstable"), (-0.2, "undecided"), (0, "stable"), (2, "stable")],
)
def test_a_growing_swing_is_followed_until_it_is_decided(study, damping, outcome):
    dynamics = f"{INFINITE}2 'GENCLS' 1 3.5 {damping} /"
    report = study(one_unit(), dynamics, "2,0.1", curves=1)
    (fault,) = report.faults
    assert (fault.outcome, report.stable) == (outcome, outcome == "stable")
    lost_s = time_of_loss(damping, 0.1, 30)
    assert fault.lost_at_s == pytest.approx(lost_s, abs=0.1)
    assert fault.simulated_s == pytest.approx(lost_s or (3 if fault.stable else 30), abs=0.11)
    assert report.curves[0].time_s[-1] == pytest.approx(fault.simulated_s)

    to_the_horizon = study(one_unit(), dynamics, "2,0.1", like_andes=True)
    assert to_the_horizon.stable
    assert "past 3 s" in to_the_horizon.caveats[0]


def test_a_growing_swing_has_no_time_to_clear(study):
    report = study(one_unit(), f"{INFINITE}2 'GENCLS' 1 3.5 -2 /", "2,0.1", cct=True)
    assert report.faults[0].cct_s == 0


def test_a_first_swing_is_followed_past_a_short_horizon(study):
    dynamics = f"{INFINITE}2 'GENCLS' 1 3.5 0 /"
    report = study(one_unit(), dynamics, "2,0.25\n2,0.1", horizon_s=0.26)
    assert [one.lost_at_s for one in report.faults] == pytest.approx(
        [time_of_loss(0, 0.25, 3), None], abs=0.01
    )


@pytest.mark.parametrize(("damping", "stable"), [(-3, False), (15, True)])
def test_a_large_swing_that_dies_does_not_hide_a_small_one_that_grows(study, damping, stable):
    dynamics = f"{NEAR_UNIT}3 'GENCLS' 1 4 {damping} /"
    (fault,) = study(two_units(), dynamics, "2,0.3").faults
    assert bool(fault.stable) == stable
    assert (fault.simulated_s < 3.001) == stable


def test_a_constant_swing_beside_a_detailed_machine_is_stable(study):
    assert study(two_units(), f"{NEAR_UNIT}3 'GENCLS' 1 4 0 /", "3,0.1").stable


@pytest.mark.parametrize(("gain", "outcome"), [(200, "undecided"), (10, "stable")])
def test_a_swing_that_grows_until_the_exciters_limits_hold_it_is_not_stable(study, gain, outcome):
    dynamics = f"{NEAR_UNIT}3 'GENROU' 1 {ROUND} 0 0 /\n3 'SEXS' 1 1 1 {gain} 0.05 -5 6 /"
    assert study(two_units(far_x=0.3), dynamics, "3,0.02").faults[0].outcome == outcome


def test_redispatch_cures_a_swing_that_a_fast_exciter_feeds(files):
    """A high gain on a weak tie takes damping away, and less so at a lower output."""
    exciter = "3 'SEXS' 1 1 1 200 0.05 -5 6 /"
    dynamics = f"{NEAR_UNIT}3 'GENROU' 1 {ROUND} 0 0 /\n{exciter}"
    case, *others = files(two_units(far_x=0.33), dynamics, "3,0.02")
    assert opsbus.stability(case, *others, like_andes=True).stable
    report = opsbus.redispatch(case, outages=[], dynamics=others[0], faults=others[1])
    assert (report.unstable_before, report.faults[0].stable) == (1, True)

    after = opsbus.with_solution(opsbus.read_case(case), report)
    (curves,) = opsbus.stability(after, *others, horizon_s=40, like_andes=True, curves=1).curves
    tenths = np.array_split(np.array(curves.angle_deg[2]), 10)
    assert np.ptp(tenths[-1]) <= 1.02 * np.ptp(tenths[0])


def test_the_growing_swing_of_the_wecc_case(data, tmp_path):
    (tmp_path / "faults.csv").write_text("fault_bus,clearing_s\n69,0.1\n69,0.03\n")
    folder = data / "psse" / "andes"
    report = opsbus.stability(
        folder / "wecc.raw", folder / "wecc_full.dyr", tmp_path / "faults.csv"
    )
    assert [one.lost_at_s for one in report.faults] == pytest.approx([7.4, None], abs=0.05)
    assert report.faults[1].stable

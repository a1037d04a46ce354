"""Inputs in the wrong unit are named, and good ones are left alone. The truth is PYPOWER's."""

import numpy as np
import pytest
from pypower.idx_bus import PD, QD, VA, VM
from pypower.idx_gen import PG

import grids
import opsbus
import oracle
from opsbus.analysis.estimation.units import wrong_injections, wrong_voltages
from opsbus.bus.inputs import Generation, Load, State
from opsbus_services.powerflow.angles import wrong_angles
from opsbus_services.powerflow.updates import apply_generation, apply_load, apply_state
from test_estimation import Meters
from test_inputs import live

CASES = ["case9", "case14", "case39", "case118", "case300", "case1354pegase"]


def at_level(path, level):
    """The case with about this share of its load, unevenly."""
    case = oracle.load(path)
    spread = np.random.default_rng(0).normal(1, 0.02, (len(case["bus"]), 1))
    case["bus"][:, [PD, QD]] *= level * spread
    case["gen"][:, PG] *= level
    return case


def levels(name):
    """The large cases have no solution far from their own dispatch."""
    return (1,) if name in ("case300", "case1354pegase") else (0.35, 1, 1.2)


def reason_for_state(path, solved, angle=1, power=None):
    bus = solved["bus"]
    loads = {"load_p_mw": (bus[:, PD] * power).tolist()} if power else {}
    message = State(
        time=0,
        bus=bus[:, 0].astype(int).tolist(),
        vm_pu=bus[:, VM].round(6).tolist(),
        va_deg=(bus[:, VA] * angle).round(6).tolist(),
        **loads,
    )
    grid = apply_state(live(path), message)
    return wrong_angles(grid, message) or wrong_injections(grid.topology, grid.point)


@pytest.mark.parametrize("name", CASES)
def test_a_state(data, name):
    path = data / f"matpower/{name}.m"
    for level in levels(name):
        solved = oracle.power_flow(at_level(path, level))
        for power in (None, 1):
            assert reason_for_state(path, solved, 1, power) == ""
            assert "radians" in reason_for_state(path, solved, np.pi / 180, power)
        assert "all the same" in reason_for_state(path, solved, 0)
        assert "sign" in reason_for_state(path, solved, -1)
        assert "per unit" in reason_for_state(path, solved, power=0.01)
        assert "kW" in reason_for_state(path, solved, power=1000)
        assert "sign" in reason_for_state(path, solved, power=-1)


@pytest.mark.parametrize(
    ("p", "q", "rows", "cause"),
    [
        (0.3, 0.3, slice(None), ""),
        (1.5, 0.2, slice(None), ""),
        (0, 0, slice(15), ""),  # shed
        (-1, -1, slice(3, 7), ""),  # these have turned into infeeds
        (0.01, 0.01, slice(None), "per unit"),
        (0.01, 0.01, slice(12, None), "per unit"),  # one area's feed
        (1, 0.01, slice(None), "Send Mvar"),
        (1000, 1000, slice(None), "kW"),
        (1, 1000, slice(None), "kvar"),
        (-1, -1, slice(None), "sign"),
        (1, -1, slice(None), "reactive loads have the opposite sign"),
        (0, 0, slice(None), "meters dead"),
    ],
)
def test_loads(p, q, rows, cause):
    bus = oracle.load(grids.DEMO)["bus"][rows]
    message = Load(
        time=0,
        bus=bus[:, 0].astype(int).tolist(),
        p_mw=(p * bus[:, PD]).tolist(),
        q_mvar=(q * bus[:, QD]).tolist(),
    )
    grid = apply_load(live(grids.DEMO), message)
    reason = wrong_injections(grid.topology, grid.point)
    assert cause in reason if cause else not reason


@pytest.mark.parametrize(("scale", "cause"), [(0.01, "per unit"), (1000, "kW"), (-1, "sign")])
def test_outputs(scale, cause):
    outputs = scale * oracle.load(grids.DEMO)["gen"][:, PG]
    message = Generation(time=0, gen=[1, 2, 3, 4, 5, 6], p_mw=outputs.tolist())
    grid = apply_generation(live(grids.DEMO), message)
    assert cause in wrong_injections(grid.topology, grid.point)


def test_voltages():
    network = opsbus.read_case(grids.DEMO)
    buses = np.arange(30)
    kv = oracle.load(grids.DEMO)["bus"][:, 9]
    for values, unit in ((kv, "kV"), (1000 * kv, "volts"), (np.full(30, 101.0), "per cent")):
        assert f"look like {unit}" in wrong_voltages(network, buses, values)
    assert wrong_voltages(network, buses, np.append(kv[:3], np.ones(27))) == ""


def scaled(readings, ends, scale):
    return {name: value * (scale if name.endswith(ends) else 1) for name, value in readings.items()}


@pytest.mark.parametrize("name", ["case14", "case39", "case118"])
@pytest.mark.parametrize(
    ("ends", "scale", "cause"),
    [
        (("p", "q", "_from"), 0.01, "per unit"),
        (("p", "q", "_from"), 1000, "kW"),
        (("p", "q", "_from"), -1, "sign"),
        (("_from",), 0.01, "flows are far smaller"),
        (("p_from",), -1, "flows have the opposite sign"),
        (("p", "q"), -1, "injections have the opposite sign"),
        (("va",), np.pi / 180, "radians"),
    ],
)
def test_telemetry(data, name, ends, scale, cause):
    path = data / f"matpower/{name}.m"
    meters = Meters(path, at_level(path, 0.8), phasors=ends == ("va",))
    with pytest.raises(opsbus.NoSolutionError, match=cause):
        meters.estimate(scaled(meters.readings, ends, scale))


@pytest.mark.parametrize("name", CASES[:5])
def test_noisy_telemetry_with_some_bad_meters_is_believed(data, name):
    path = data / f"matpower/{name}.m"
    for level in levels(name):
        meters = Meters(path, at_level(path, level), to_ends=True)
        spoiled = {f"branch.{k}.p_from": 900.0 for k in (2, 5, 8)}
        for seed in range(5):
            found = meters.estimate(meters.readings | spoiled, seed)
            assert set(spoiled) <= {bad.point for bad in found.bad}

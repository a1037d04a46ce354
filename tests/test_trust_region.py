from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_bus import BUS_TYPE, VM, VMAX, VMIN
from pypower.idx_gen import QG, QMAX, QMIN, VG

import grids
import opsbus
import oracle
from grids import SLACK, bus, gen, line
from live import hosted
from opsbus.analysis.powerflow import chord, newton


@pytest.mark.parametrize("name", ["case14", "case_ieee30"])
def test_free_voltages_are_feasible_from_a_flat_start_in_five_iterations(data, name):
    path = data / f"matpower/{name}.m"
    report, case = opsbus.power_flow(path, free_voltages=True, flat_start=True), oracle.load(path)
    assert report.iterations <= 5
    case["gen"][:, VG] = [unit.vm_pu for unit in report.generators]
    solved = oracle.power_flow(case)
    vm, units = solved["bus"][:, VM], solved["gen"][1:]  # the first is the slack
    assert solved["bus"][0, BUS_TYPE] == SLACK
    np.testing.assert_allclose([b.vm_pu for b in report.buses], vm, atol=1e-7)
    assert ((vm > case["bus"][:, VMIN] - 1e-7) & (vm < case["bus"][:, VMAX] + 1e-7)).all()
    assert ((units[:, QG] > units[:, QMIN] - 1e-4) & (units[:, QG] < units[:, QMAX] + 1e-4)).all()


@pytest.mark.parametrize("q_limits", [False, True])
def test_with_set_points_held_it_agrees_with_pypower(data, q_limits):
    path = data / "matpower/case118.m"
    report = opsbus.power_flow(path, method="trust-region", flat_start=True, q_limits=q_limits)
    expected = oracle.power_flow(oracle.load(path), q_limits)["bus"][:, VM]
    np.testing.assert_allclose([b.vm_pu for b in report.buses], expected, atol=1e-7)


def test_it_takes_over_wherever_newton_gives_up(tmp_path, monkeypatch):
    path, solve = grids.awkward(tmp_path), newton.Newton.solve
    monkeypatch.setattr(
        newton.Newton, "solve", lambda self, lanes, limit: solve(self, lanes, limit, 1)
    )
    monkeypatch.setattr(chord.LaneNewton, "solve", lambda self, lanes, limit: lanes & False)
    (outage,) = opsbus.contingencies(path, ["branch.2"], q_limits=False).contingencies
    after = oracle.power_flow(oracle.after_outage(oracle.power_flow(oracle.load(path)), "branch.2"))
    assert outage.vm_min_pu == pytest.approx(after["bus"][:, VM].min(), abs=1e-7)


def test_an_overloaded_grid_points_at_its_weak_buses():
    network = opsbus.read_case("demo30")
    load_p = network.point.load_p + 0.9 * (network.buses.id == 30)
    with pytest.raises(
        opsbus.NoSolutionError, match=r"closest point, bus\.30 is .* short"
    ) as failure:
        opsbus.power_flow(replace(network, point=replace(network.point, load_p=load_p)))
    closest = failure.value.details["closest_point"]
    assert closest["bus"][np.argmin(closest["vm_pu"])] == 30


async def test_a_live_divergence_says_where_to_look(tmp_path):
    buses = [bus(1, SLACK), bus(2, p=10), bus(3, p=100)]
    path = grids.write(
        tmp_path, buses, [gen(1)], [line(1, 2, 0.01), line(2, 3, 0.2), line(2, 3, 0.2)]
    )
    async with hosted("up", path, stale_s=600) as grid:
        await grid.send("load", bus=[3], p_mw=[300])
        assert "bus.3 is" in (await grid.next("alarm", id="diverged.outage.branch.2"))["text"]
        flow = await grid.solved("load", bus=[3], p_mw=[600])
        assert (flow["converged"], flow["short_buses"][0]["bus"]) == (False, 3)

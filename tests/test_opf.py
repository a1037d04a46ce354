import math
import re
from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_bus import LAM_P, LAM_Q

import grids
import opsbus
import oracle
from grids import PV, SLACK, bus, gen, line, price
from opsbus.analysis.opf.model import Model
from opsbus.analysis.opf.problems import AIMS
from opsbus.analysis.redispatch.outage_limits import _Magnitudes
from opsbus.grid.devices import SwitchedShunt, TapChanger
from opsbus.grid.topology import find_topology
from opsbus.numerics.problem import Constraint
from opsbus.numerics.stacking import Stacked

PGLIB = [
    *("5_pjm", "14_ieee", "30_ieee", "57_ieee", "73_ieee_rts", "118_ieee", "300_ieee", "500_goc"),
    *("1354_pegase", "2000_goc", "2869_pegase"),
    *(
        f"{name}__{kind}"
        for name in ("14_ieee", "118_ieee", "1354_pegase")
        for kind in ("api", "sad")
    ),
]


@pytest.mark.parametrize("name", PGLIB)
def test_published_optima(data, name):
    published = {
        row["case"]: float(row["ac_objective"]) for row in grids.rows(data / "pglib/baseline.csv")
    }
    assert len(published) == len(PGLIB)
    report = opsbus.opf(data / f"pglib/pglib_opf_case{name}.m")
    assert report.objective == pytest.approx(published[f"pglib_opf_case{name}"], rel=1e-4)
    assert not report.violations


@pytest.mark.parametrize("aim", AIMS)
def test_derivatives_equal_finite_differences(tmp_path, aim):
    network = opsbus.read_case(grids.awkward(tmp_path))
    varying = {name: np.linspace(0.01, 0.05, 7) for name in ("current_p", "admittance_q")}
    network = replace(
        network,
        buses=replace(network.buses, **varying),
        tap_changers=tuple(TapChanger(k, 2, 0.9, 1.1, 0.9, 1.1, 0.01) for k in (1, 5)),
        switched_shunts=(SwitchedShunt(2, 2, 0.9, 1.1, 0, 0.3, 0.12, ()),),
    )
    model = Model.within_limits(find_topology(network, network.point), network.point)
    model = AIMS[aim].prepare(model.with_controls())
    problem = AIMS[aim].problem(model)
    magnitudes = Constraint("of pairs of outputs", _Magnitudes(model.p), high=1.0)
    stacked = Stacked(replace(problem, constraints=[*problem.constraints, magnitudes]))
    random = np.random.default_rng(0)
    x, weights = (
        stacked.start + random.normal(0, 0.05, stacked.size),
        random.normal(size=len(stacked.low)),
    )

    def differences(function):
        steps = 1e-6 * np.eye(stacked.size)
        return (
            np.array(
                [function(stacked.named(x + h)) - function(stacked.named(x - h)) for h in steps]
            ).T
            / 2e-6
        )

    hessian = np.zeros((stacked.size, stacked.size))
    np.add.at(hessian, stacked.hessian_pattern, stacked.hessian(stacked.named(x), weights))
    hessian += hessian.T - np.diag(hessian.diagonal())
    np.testing.assert_allclose(
        stacked.jacobian(stacked.named(x)).toarray(), differences(stacked.values), atol=1e-5
    )
    np.testing.assert_allclose(
        hessian, differences(lambda at: stacked.jacobian(at).T @ weights), atol=1e-5
    )


def test_dispatch_and_prices_agree_with_pypower(tmp_path):
    path = grids.awkward(tmp_path)
    report, solved = opsbus.opf(path), oracle.opf(oracle.load(path))
    assert report.objective == pytest.approx(solved["f"], rel=1e-6)
    prices = [[b.price_p, b.price_q] for b in report.buses]
    np.testing.assert_allclose(prices, solved["bus"][:, [LAM_P, LAM_Q]], atol=1e-3)


@pytest.mark.parametrize(("load", "price_name"), [("load_p", "price_p"), ("load_q", "price_q")])
def test_a_price_is_the_cost_of_one_more_unit_of_load(load, price_name):
    network = opsbus.modified(opsbus.read_case("demo30"), trip=["branch.6"])

    def cost(more):
        loads = getattr(network.point, load) + more / 100 * (network.buses.id == 7)
        return opsbus.opf(replace(network, point=replace(network.point, **{load: loads}))).objective

    expected = (cost(0.1) - cost(-0.1)) / 0.2
    assert getattr(opsbus.opf(network).buses[6], price_name) == pytest.approx(expected, abs=5e-3)


def two_units(tmp_path, costs, **branch):
    """100 MW of load beside unit 2, and a lossless line from unit 1. Voltages are fixed."""
    buses = [bus(1, SLACK, band=(1, 1)), bus(2, PV, 100, band=(1, 1))]
    return grids.write(tmp_path, buses, [gen(1), gen(2)], [line(1, 2, **branch)], costs)


def test_a_piecewise_cost_is_followed_to_its_kink(tmp_path):
    report = opsbus.opf(two_units(tmp_path, [[1, 0, 0, 3, 0, 0, 60, 600, 200, 4800], price(20)]))
    assert [unit.p_mw for unit in report.generators] == pytest.approx([60, 40], abs=1e-3)
    assert (report.objective, report.buses[1].price_p) == pytest.approx((1400, 20), abs=1e-2)


def test_piecewise_costs_agree_with_pypower(data, tmp_path):
    # PYPOWER needs a polynomial cost on some unit other than the first.
    path, content = tmp_path / "rts.m", (data / "matpower/case_RTS_GMLC.m").read_text()
    path.write_text(re.sub(r"(gencost = \[\n.*\n).*", r"\1 2 0 0 3 0.1 90 0 0 0 0 0 0;", content))
    assert opsbus.opf(path).objective == pytest.approx(oracle.opf(oracle.load(path))["f"], rel=1e-5)


def test_a_cubic_cost(tmp_path):
    # 0.003·P² meets 30 $/MWh at 100 MW, and 7.5 $/MWh at 50 MW.
    report = opsbus.opf(two_units(tmp_path, [[2, 0, 0, 4, 0.001, 0, 0, 0], price(7.5)]))
    assert report.generators[0].p_mw == pytest.approx(50, abs=1e-2)


def test_an_angle_limit_binds(tmp_path):
    report = opsbus.opf(two_units(tmp_path, [price(10), price(20)], angle=3))
    assert report.generators[0].p_mw == pytest.approx(1000 * math.sin(math.radians(3)), abs=1e-3)
    assert [b.price_p for b in report.buses] == pytest.approx([10, 20], abs=1e-3)


def test_a_shift_beyond_sixty_degrees(tmp_path):
    report = opsbus.opf(two_units(tmp_path, [price(10), price(20)], ratio=1, shift=100))
    assert report.objective == pytest.approx(1000, abs=1e-2)
    assert report.buses[1].va_deg == pytest.approx(-100 - math.degrees(math.asin(0.1)), abs=1e-3)


def test_each_island_has_its_own_price(tmp_path):
    buses = [bus(1, SLACK), bus(2, p=30), bus(3, SLACK), bus(4, p=20), bus(5, p=7)]
    path = grids.write(
        tmp_path, buses, [gen(1), gen(3)], [line(1, 2), line(3, 4)], [price(10), price(50)]
    )
    assert [b.price_p for b in opsbus.opf(path).buses] == pytest.approx(
        [10, 10, 50, 50, 0], abs=1e-3
    )


def test_costs_that_cannot_be_minimised_are_refused(tmp_path):
    with pytest.raises(opsbus.InputError, match=r"gen\.1 is not convex"):
        opsbus.opf(two_units(tmp_path, [[1, 0, 0, 3, 0, 0, 60, 1800, 200, 2000], price(20)]))
    with pytest.raises(opsbus.InputError, match="no generator costs"):
        opsbus.opf("brazil107")


def test_too_much_load_is_named():
    with pytest.raises(opsbus.NoSolutionError, match=r"exceeds the 358\.0 MW"):
        opsbus.opf(opsbus.modified(opsbus.read_case("wscc9"), load_mw={5: 300}))

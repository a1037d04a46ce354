import numpy as np
import pytest
from pypower.idx_brch import BR_STATUS, TAP
from scipy.optimize import minimize

import grids
import opsbus
import oracle
from grids import SLACK, bus, gen, line
from opsbus.analysis.estimation.attempts import threshold
from opsbus.analysis.estimation.equations import equations_of
from opsbus.analysis.estimation.fitting import Fitter
from opsbus.analysis.estimation.solve import estimate
from opsbus.grid.points import Accuracy, Points
from opsbus.grid.topology import find_topology
from test_powerflow import CASES


class Meters:
    """A case, and the true readings of PYPOWER's solution of it or of a changed copy."""

    def __init__(self, path, case=None, **kinds):
        self.network = opsbus.read_case(path)
        self.points, self.solved = (
            Points(self.network),
            oracle.power_flow(case or oracle.load(path)),
        )
        self.truth, self.readings = (
            oracle.phasors(self.solved),
            oracle.readings(self.solved, **kinds),
        )
        self.sigma = self.points.usual_sigma(Accuracy(sigma_mw=1))

    def values(self, readings=None, seed=None):
        values = np.full(len(self.points), np.nan)
        for name, value in (readings or self.readings).items():
            values[self.points.slot_of[name]] = value
        noise = 0 if seed is None else np.random.default_rng(seed).normal(size=len(values))
        return values + noise * self.sigma

    def estimate(self, readings=None, seed=None):
        return estimate(self.network, self.network.point, self.values(readings, seed), self.sigma)

    def without(self, *beginnings):
        return {
            name: value for name, value in self.readings.items() if not name.startswith(beginnings)
        }


def error(found, meters, buses=slice(None)):
    return abs(found.point.voltage - meters.truth)[buses].max()


@pytest.mark.parametrize("name", CASES)
def test_exact_measurements_return_the_state(data, name):
    meters = Meters(data / f"matpower/{name}.m")
    found = meters.estimate()
    assert error(found, meters) < 1e-6
    assert (found.bad, found.wrong_status, found.unobservable.any()) == ([], [], False)


@pytest.mark.parametrize("dropped", [("branch",), ("bus.70.p", "bus.3.", "bus.12.", "bus.8.q")])
def test_thinner_sets_and_every_kind_of_point(tmp_path, dropped):
    meters = Meters(grids.awkward(tmp_path), phasors=True, to_ends=True)
    assert error(meters.estimate(meters.without(*dropped)), meters) < 1e-6


def test_tiny_impedances(tmp_path):
    buses = [bus(1, SLACK), bus(2), bus(3, p=60, q=20), bus(4, p=30, q=5)]
    lines = [line(1, 2), line(2, 3, 2e-6), line(3, 4, 1e-5), line(1, 4, 0.3, r=0.05)]
    meters = Meters(grids.write(tmp_path, buses, [gen(1)], lines))
    assert error(meters.estimate(), meters) < 1e-6


def test_with_noise_it_is_the_constrained_least_squares_optimum():
    # SciPy's SLSQP on PYPOWER's admittances, with the zero injections as equalities.
    from pypower.api import ext2int, makeYbus

    meters = Meters(grids.EXAMPLES / "wscc9.m")
    case = ext2int(oracle.load(grids.EXAMPLES / "wscc9.m"))
    y_bus, y_from, _ = makeYbus(100, case["bus"], case["branch"])
    values, span = meters.values(seed=1), meters.points.span

    def quantities(x):
        v = x[8:] * np.exp(1j * np.append(0, x[:8]))
        injection, flow = (
            100 * v * (y_bus @ v).conj(),
            100 * v[case["branch"][:, 0].astype(int)] * (y_from @ v).conj(),
        )
        return v, {
            "bus.vm": abs(v),
            "bus.p": injection.real,
            "bus.q": injection.imag,
            "branch.p_from": flow.real,
            "branch.q_from": flow.imag,
        }

    def cost(x):
        return (
            sum(
                (((values[span[k]] - h) / meters.sigma[span[k]]) ** 2).sum()
                for k, h in quantities(x)[1].items()
            )
            / 1e4
        )

    zero = {
        "type": "eq",
        "fun": lambda x: np.ravel(
            [quantities(x)[1][k][[3, 6, 8]] / 100 for k in ("bus.p", "bus.q")]
        ),
    }
    start = np.append(np.angle(meters.truth[1:]), abs(meters.truth))
    best = minimize(
        cost,
        start,
        method="SLSQP",
        jac="3-point",
        constraints=zero,
        options={"ftol": 1e-15, "maxiter": 500},
    )
    found = meters.estimate(seed=1)
    assert (
        abs(found.point.voltage - quantities(best.x)[0]).max() < 1e-6 < error(found, meters) / 100
    )
    x = np.append(found.point.va[1:], found.point.vm)
    assert abs(zero["fun"](x)).max() < 1e-7


def fit_of(meters, values):
    network, unit = meters.network, meters.points.unit
    topology = find_topology(network, network.point)
    return Fitter(
        equations_of(network), topology, network.point, values / unit, meters.sigma / unit
    ).fit(network.point)


def test_leverages_add_up_to_the_number_of_unknowns(data):
    # The trace of a projection is its rank. On this grid, rounding in the sparse inverse shows.
    meters = Meters(data / "matpower/case2869pegase.m")
    fit = fit_of(meters, meters.values(seed=0))
    assert (fit.weights * fit.gain.fitted_variances()).sum() == pytest.approx(2 * 2869, abs=1e-4)


def redundant_slots(meters):
    """Those whose residual keeps at least a third of the meter's variance."""
    fit, slots = fit_of(meters, meters.values()), equations_of(meters.network).slots
    return slots[
        (slots >= 0) & (fit.weights > 0) & (fit.weights * fit.gain.fitted_variances() < 2 / 3)
    ]


@pytest.mark.parametrize("name", ["case118", "case1354pegase"])
def test_five_errors_of_twenty_sigmas_are_named(data, name):
    meters = Meters(data / f"matpower/{name}.m")
    slots = redundant_slots(meters)
    slots = slots[np.isfinite(meters.values()[slots])]
    for seed in range(20):
        random, values = np.random.default_rng(seed), meters.values(seed=100 + seed)
        spoiled = random.choice(slots, 5, replace=False)
        values[spoiled] += 20 * meters.sigma[spoiled] * random.choice([-1, 1], 5)
        named = {
            bad.point
            for bad in estimate(meters.network, meters.network.point, values, meters.sigma).bad
        }
        assert {meters.points.names[slot] for slot in spoiled} <= named
        assert len(named) <= 7


@pytest.mark.parametrize("name", ["case118", "case1354pegase"])
def test_clean_noise_rarely_raises_an_alarm(data, name):
    meters = Meters(data / f"matpower/{name}.m")
    clean, random = meters.values(), np.random.default_rng(0)
    frames = (clean + meters.sigma * random.normal(size=len(clean)) for _ in range(400))
    alarms = sum(
        bool(estimate(meters.network, meters.network.point, frame, meters.sigma).bad)
        for frame in frames
    )
    print(name, alarms)
    assert alarms < 0.02 * 400


def test_the_threshold_grows_with_the_number_of_points():
    assert (threshold(1), threshold(10_000)) == pytest.approx((2.807, 5.026), abs=1e-3)


@pytest.mark.parametrize("point", ["branch.3.p_from", "bus.10.q"])
@pytest.mark.parametrize("reading", [-900, 99_999, 1e30])
def test_a_wild_meter(point, reading):
    meters = Meters(grids.DEMO)
    found = meters.estimate(meters.readings | {point: reading})
    assert [bad.point for bad in found.bad] == [point]
    assert error(found, meters) < 1e-6


def test_a_units_meter_counts_where_its_bus_has_no_load():
    meters = Meters(grids.DEMO)
    found = meters.estimate(meters.readings | {"gen.5.p": 52.0, "gen.2.p": 60.0})
    assert [bad.point for bad in found.bad] == ["gen.5.p"]
    # Bus 2 injects 65 - 21.7 MW, so with 60 from its unit, the load is what is left.
    assert (found.point.gen_p[4] * 100, found.point.load_p[1] * 100) == pytest.approx(
        (12, 16.7), abs=1e-3
    )


def test_enough_points_by_count_but_not_by_rank():
    meters = Meters(grids.DEMO, to_ends=True)
    # Nothing tells how the load divides between buses 29 and 30.
    readings = meters.without("bus.29.", "bus.30.", "branch.37.", "branch.38.", "branch.39.")
    found = meters.estimate(readings)
    assert len(readings) > 3 * 60
    assert meters.network.buses.id[found.unobservable].tolist() == [29, 30]
    assert error(found, meters) < 1e-4  # filled from the model, which is right here


def test_a_guess_does_not_bend_what_is_measured():
    case = oracle.load(grids.DEMO)
    case["bus"][[28, 29], 2] += 6, -3
    meters = Meters(grids.DEMO, case)
    found = meters.estimate(
        meters.without("bus.29.", "bus.30.", "branch.37.", "branch.38.", "branch.39.")
    )
    assert error(found, meters, ~found.unobservable) < 1e-5 < 1e-3 < error(found, meters)


def test_observability_agrees_with_a_dense_rank_test():
    meters, checked = Meters(grids.DEMO), 0
    equations, network = equations_of(meters.network), meters.network
    topology = find_topology(network, network.point)
    ends = np.eye(30)[network.branches.from_bus] - np.eye(30)[network.branches.to_bus]
    for seed in range(40):
        random, values = np.random.default_rng(seed), meters.values()
        flows = random.uniform(1, 2, (41, 1)) * ends
        has_flow, has_injection = random.random(41) < 0.5, random.random(30) < 0.4
        values[meters.points.span["branch.p_from"]][~has_flow] = np.nan
        values[meters.points.span["bus.p"]][~has_injection] = np.nan
        has_injection[[5, 8, 21, 24, 26, 27]] = True  # known to be zero
        rows = np.vstack([flows[has_flow], (ends.T @ flows)[has_injection]])
        free = np.linalg.svd(rows)[2][np.linalg.matrix_rank(rows) :].T
        together = abs(free[:, None] - free[None]).max(axis=2) < 1e-9
        if (size := together.sum(axis=1)).max() > 15:
            seen = Fitter(equations, topology, network.point, values, meters.sigma).seen
            assert seen.unobservable.tolist() == (size < size.max()).tolist()
            checked += seen.unobservable.any()
    assert checked > 20


def test_too_little_to_go_on_is_no_estimate():
    meters = Meters(grids.DEMO)
    with pytest.raises(opsbus.NoSolutionError, match="unobservable"):
        meters.estimate(
            {name: value for name, value in meters.readings.items() if name.endswith("vm")}
        )


def test_measurements_of_another_grid_are_no_estimate():
    meters = Meters(grids.DEMO)
    random = np.random.default_rng(0)
    with pytest.raises(opsbus.NoSolutionError, match="do not fit the model"):
        meters.estimate(
            {n: v if n.endswith("vm") else random.normal(0, 60) for n, v in meters.readings.items()}
        )


def test_phasors_set_the_angles_wherever_their_zero_is():
    meters = Meters(grids.DEMO)
    angles = {
        f"bus.{k + 1}.va": (np.degrees(np.angle(meters.truth[k])) + 183 + 180) % 360 - 180
        for k in (0, 9, 29)
    }
    found = meters.estimate(meters.readings | angles)
    assert abs(found.point.voltage - meters.truth * np.exp(1j * np.radians(183))).max() < 1e-6
    assert not found.bad


def test_topology_comes_from_the_points():
    case = oracle.load(grids.DEMO)
    case["branch"][5, BR_STATUS], case["branch"][10, TAP], case["gen"][4, 7] = 0, 1.02, 0
    meters = Meters(grids.DEMO, case)
    found = meters.estimate(
        meters.readings | {"branch.6.closed": 0, "branch.11.tap": 1.02, "gen.5.online": 0}
    )
    assert (error(found, meters) < 1e-6, found.bad, found.wrong_status) == (True, [], [])


@pytest.mark.parametrize(("branch", "is_closed"), [(6, False), (6, True), (36, False), (13, True)])
def test_flows_overrule_a_wrong_status(branch, is_closed):
    case = oracle.load(grids.DEMO)
    case["branch"][branch - 1, BR_STATUS] = is_closed
    meters = Meters(grids.DEMO, case)
    found = meters.estimate(
        meters.readings | {f"branch.{branch}.closed": float(not is_closed)}, seed=2
    )
    assert (found.wrong_status, found.bad, found.point.branch_closed[branch - 1]) == (
        [branch - 1],
        [],
        is_closed,
    )


def test_a_flow_meter_at_zero_is_not_taken_for_an_open_breaker():
    meters = Meters(grids.DEMO)
    found = meters.estimate(meters.readings | {"branch.6.p_from": 0.0, "branch.6.q_from": 0.0})
    assert (found.wrong_status, found.bad[0].point) == ([], "branch.6.p_from")

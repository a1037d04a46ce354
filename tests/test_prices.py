from dataclasses import replace
from functools import partial

import pytest

import grids
import opsbus
from grids import PV, SLACK, bus, gen, line, price, rated
from live import hosted
from test_cli import run

TABLES = {name: f"ieee30_market_{name}" for name in ("capability", "compensators", "taps")}
market = partial(opsbus.prices, **TABLES)
CHECKED = [  # by Ipopt: C(P), C(Q), and the mean prices
    ({}, (575.89, 25.47, 3.9871, 0.9112)),
    ({"method": "sqp"}, (575.89, 25.47, 3.9871, 0.9112)),
    ({"load_scale": 0.75}, (399.26, 5.79, 3.5960, 0.4277)),
    ({"load_scale": 1.25}, (768.49, 61.80, 4.4239, 1.4621)),
    ({"reactive_cost": "none"}, (574.82, 0, 3.8779, 0.0223)),
]


def figures(found):
    return found.cost_p, found.cost_q, found.mean_price_p, found.mean_price_q


@pytest.mark.parametrize(("options", "expected"), CHECKED)
def test_the_checked_figures(options, expected):
    assert figures(market("ieee30_market", **options)) == pytest.approx(
        expected, rel=1e-3, abs=1e-4
    )


def test_variants_and_the_dearest_bus():
    report = market(
        "ieee30_market",
        compare=True,
        load_sweep=[0.75, 5],
        new_compensators=["26:14"],
        power_factor_sweep=[0.8, 1],
    )
    assert report.cost_compensators == pytest.approx(3.05, abs=0.005)
    assert max(report.buses, key=lambda row: row.price_q).id == 26
    _, _, free, light, heavy, lagging, unity, new = report.variants
    assert figures(free) + figures(light) == pytest.approx(
        CHECKED[4][1] + CHECKED[2][1], rel=1e-3, abs=1e-4
    )
    assert (heavy.converged, heavy.cost_p) == (False, None)
    assert lagging.cost_q > report.cost_q > unity.cost_q
    assert new.cost_p == pytest.approx(577.02, rel=1e-3)  # the paper's


def test_a_small_compensator_is_worth_the_price_less_its_cost():
    report = market("ieee30_market", new_compensators=["26:0.05:0.2"])
    assert report.variants[0].worth / 0.05 == pytest.approx(
        report.buses[25].price_q - 0.2, abs=5e-3
    )


@pytest.mark.parametrize("reactive_cost", ["opportunity", "quadratic", "none"])
@pytest.mark.parametrize("kind", "pq")
def test_prices_equal_finite_differences(reactive_cost, kind):
    network, column = opsbus.read_case("ieee30_market"), f"load_{kind}"

    def with_more(amount):
        loads = getattr(network.point, column) + amount / 100 * (network.buses.id == 26)
        point = replace(network.point, **{column: loads})
        return market(replace(network, point=point), reactive_cost=reactive_cost)

    slope = (with_more(0.1).objective - with_more(-0.1).objective) / 0.2
    assert getattr(with_more(0).buses[25], f"price_{kind}") == pytest.approx(slope, abs=2e-3)


def two_units(tmp_path, **branch):
    buses = [bus(1, SLACK, band=(1, 1)), bus(2, PV, 100, 30, band=(1, 1))]
    return grids.write(
        tmp_path, buses, [gen(1), gen(2)], [line(1, 2, **branch)], [price(10), price(20)]
    )


def test_a_full_lossless_line_is_all_congestion_and_earns_the_difference(tmp_path):
    report = opsbus.prices(two_units(tmp_path, x=1e-3, rates=rated(60)))
    far = report.buses[1]
    assert (far.price_energy, far.price_losses, far.price_congestion) == pytest.approx(
        (10, 0, 10), abs=1e-3
    )
    assert [one.payment for one in report.settlement] == pytest.approx([600, 800, -2000], abs=0.05)


def test_an_unrated_line_is_all_losses(tmp_path):
    far = opsbus.prices(two_units(tmp_path, x=0.01, r=0.0005)).buses[1]
    # The losses are about r·P², so one more MW costs 2·r·P more.
    assert (far.price_losses, far.price_congestion) == pytest.approx((10 * 2 * 0.0005, 0), abs=1e-4)


def test_the_opportunity_cost_of_one_unit(tmp_path):
    path = grids.write(
        tmp_path, [bus(1, SLACK, 10, 60), bus(2)], [gen(1)], [line(1, 2)], [price(7)]
    )
    (curves := tmp_path / "curves.csv").write_text(
        "bus,xd_pu,i_max_pu,e_max_pu,delta_max_deg\n1,1,1,9,90"
    )
    report = opsbus.prices(path, curves)
    # 60 Mvar of 100 MVA leave 80 MW, and one more would take Q/P of a MW.
    assert (report.cost_q, report.buses[0].price_q) == pytest.approx(
        (7 * 20, 7 * 60 / 80), abs=1e-3
    )


@pytest.mark.parametrize(
    ("option", "content", "cause"),
    [
        (
            "capability",
            "bus,xd_pu,i_max_pu,e_max_pu,delta_max_deg\n3,1,1,2,75",
            "line 2: bus 3 has no unit",
        ),
        (
            "capability",
            "bus,xd_pu,i_max_pu,e_max_pu,delta_max_deg\n1,0,1,2,75",
            "line 2: the reactance",
        ),
        (
            "compensators",
            "bus,q_min_mvar,q_max_mvar,cost_per_mvarh\n10,0,4,0\n99,0,4,0",
            "line 3: there is no bus 99",
        ),
        (
            "compensators",
            "bus,q_min_mvar,q_max_mvar,cost_per_mvarh\n10,5,4,0",
            "line 2: q_min_mvar",
        ),
    ],
)
def test_bad_tables(tmp_path, option, content, cause):
    (path := tmp_path / "table.csv").write_text(content)
    with pytest.raises(opsbus.InputError, match=cause):
        opsbus.prices("ieee30_market", **{option: path})


def test_the_command(tmp_path):
    flags = [part for name, table in TABLES.items() for part in (f"--{name}", table)]
    done = run("prices", "ieee30_market", *flags, "--compare", "-o", tmp_path / "out.csv")
    assert "dearest at bus 26" in done.stdout
    assert len(grids.rows(tmp_path / "out.settlement.csv")) == 6 + 2 + 20


def test_one_command_reruns_the_studies(data):
    from opsbus.api.published import published_studies

    checked = [f for f in published_studies(data / "matpower").figures if f.checked is not None]
    assert len({figure.study for figure in checked}) == 5
    assert [f.ours for f in checked] == pytest.approx(
        [f.checked for f in checked], rel=1e-3, abs=1e-4
    )


async def test_the_service_prices_live_states():
    loads = opsbus.read_case("ieee30_market").point.load_p * 100 * 0.75
    async with hosted("up", "ieee30_market", stale_s=600, **TABLES) as grid:
        found = await grid.solved("load", "prices", bus=list(range(1, 31)), p_mw=loads.tolist())
    assert (found["cost_p"], found["cost_q"]) == pytest.approx((399.26, 5.79), abs=0.01)

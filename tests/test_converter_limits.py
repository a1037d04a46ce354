"""Line-commutated converters at their least tap and angle, against the bridge's equations."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import grids
import opsbus
import test_pwf
from raw_text import read, small

LOW_VOLTAGE = (grids.ROOT / "tests/stored/cases/lcc_low_voltage.raw").read_text()
DC_PER_AC = 3 * math.sqrt(2) / math.pi
DROP_OHMS = 3 / math.pi * 8  # of a bridge with 8 ohms of commutating reactance


def links_mva(network):
    return 100 * (network.buses.link_p + 1j * network.buses.link_q)


def most_kv(ac_kv, degrees, ka):
    """Of two such bridges."""
    return 2 * (DC_PER_AC * ac_kv * math.cos(math.radians(degrees)) - DROP_OHMS * ka)


def drawn_mvar(no_load_kv, kv, drop_kv, ka):
    """The current rises as cos α - cos θ, and Q / P is its mean sine over its mean cosine."""
    cosines = np.linspace(kv + drop_kv, kv - drop_kv, 10**5) / no_load_kv
    return kv * ka * np.sqrt(1 - cosines**2).mean() / cosines.mean()


def link(rectifier_kv, inverter_kv, mode=1, order=500, margin=0, switch_kv=0):
    """It is scheduled at 500 kV, over 10 ohms. Neither tap can move."""
    lines = [
        f"'DC',{mode},10,{order},500,{switch_kv},0,{margin}",
        f"1,2,60,5,0,8,{rectifier_kv},1,1,1,1",
        f"2,2,60,18,0,8,{inverter_kv},1,1,1,1",
    ]
    return small(two_terminal=lines)


def test_a_rectifier_at_its_limit_has_the_inverter_draw_more_mvar():
    network = read(LOW_VOLTAGE)
    assert opsbus.power_flow(network).buses[2].vm_pu == approx(0.9273, abs=1e-4)
    assert links_mva(network)[2].imag == approx(-46.9, abs=0.05)
    assert "fixed MW and Mvar stand in for 1 DC link" in network.caveats


def test_converters_with_room_keep_the_schedule():
    network = link(230, 230, mode=2, order=1000, margin=0.1)
    assert links_mva(network).real == approx([-510, 500, 0])
    assert not any("least tap" in notice for notice in network.notices)


@pytest.mark.parametrize("margin", [0, 0.1])
def test_a_limited_rectifier_gives_its_order_less_the_margin(margin):
    mw = 500 * (1 - margin)
    ka = brentq(lambda ka: most_kv(170, 5, ka) * ka - mw, 0, 3)
    kv = mw / ka - 10 * ka
    rectifier, inverter, _ = links_mva(link(170, 230, margin=margin))
    assert (rectifier.real, inverter.real) == approx((-mw, kv * ka))
    expected = drawn_mvar(2 * DC_PER_AC * 230, kv, 2 * DROP_OHMS * ka, ka)
    assert -inverter.imag == approx(expected, rel=1e-4)


def test_a_limited_inverter_lowers_the_voltage_and_takes_no_margin():
    kv = most_kv(180, 18, 1)
    rectifier, inverter, _ = links_mva(link(230, 180, mode=2, order=1000, margin=0.1))
    assert (rectifier.real, inverter.real) == approx((-kv - 10, kv))
    expected = drawn_mvar(2 * DC_PER_AC * 230, kv + 10, 2 * DROP_OHMS, 1)
    assert -rectifier.imag == approx(expected, rel=1e-4)


def test_a_rectifier_just_short_of_its_schedule_loses_only_part_of_the_margin():
    ka = brentq(lambda ka: most_kv(195, 5, ka) - 10 * ka - 500, 0, 3)
    assert 0.9 < ka < 1
    assert links_mva(link(195, 230, mode=2, order=1000, margin=0.1))[1].real == approx(500 * ka)


def test_below_vcmod_a_power_order_becomes_a_current_order():
    assert links_mva(link(170, 230, switch_kv=450))[0].real == approx(-most_kv(170, 5, 1))


def test_a_schedule_far_out_of_reach_is_kept_with_a_caveat():
    network = link(40, 230)
    assert links_mva(network)[0].real == approx(-500)
    assert "the AC voltage is too low for the schedule of 1 DC link" in network.caveats


def test_a_multi_terminal_line_is_lowered_to_its_weakest_converter():
    def converter(bus, kv, order):
        return f"{bus},2,60,18,0,8,{kv},1,1,1,1,,{order}"

    converters = [converter(1, 180, 1000), converter(2, 230, -500), converter(3, 230, 500)]
    grid = ["1,1", "2,2", "3,3", "1,3,'1',1,10", "2,3,'1',1,20"]
    kv = most_kv(180, 18, 1)
    found = links_mva(small(multi_terminal=["'M',3,3,2,2,3", *converters, *grid]))
    assert found.real == approx([-kv, (kv - 20) / 2, (kv - 10) / 2], abs=1e-3)


@pytest.mark.parametrize(("least_tap", "is_limited"), [(1.2, True), (0.9, False)])
def test_a_pwf_rectifier_at_its_limit(least_tap, is_limited):
    controls = {
        "P  500.               15.": f"C 1000.               15.    5.   85. {least_tap:5}   1.3",
        "P  490.               18.": "C 1000.   10.         18.",
    }
    text = test_pwf.LINK
    for before, after in controls.items():
        text = text.replace(before, after)
    ka = 0.9 if is_limited else 1
    no_load_kv = 2 * DC_PER_AC * 210 * 1.02 / least_tap * math.cos(math.radians(5))
    kv = min(500, no_load_kv - 2 * 3 / math.pi * 0.18 * 210**2 / 300 * ka)
    assert links_mva(test_pwf.small(text)).real == approx([-kv * ka, 0, (kv - 10 * ka) * ka])

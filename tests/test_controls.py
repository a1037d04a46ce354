"""Tap changers and switched shunts. The right setting is found by trying each in turn."""

from copy import deepcopy

import numpy as np
import pytest

import opsbus
from detailed import empty, solved
from opsbus.formats.builder import Bank, Branch, Bus, Tap, Unit

RATIOS = np.linspace(1.1, 0.9, 21)


def feeder(band=(1.0, 1.02), step=0.01, *, flipped=False):
    """Two lines, and then two transformers, to a load."""
    case = empty()
    for bus in (Bus(0, 1, 3), Bus(0, 2), Bus(0, 3, constant_power=0.8 + 0.33j)):
        case.add_bus(bus)
    case.units.append(Unit(0, 1, vm=1.02))
    case.branches += [Branch(0, 1, 2, 0.01 + 0.12j, circuit) for circuit in "12"]
    ends, tap = (3, 2) if flipped else (2, 3), Tap(3, *band, 0.9, 1.1, step)
    case.branches += [Branch(0, *ends, 0.15j, c, is_transformer=True, tap=tap) for c in "12"]
    return case


def vm_at(case, ratio):
    case = deepcopy(case)
    case.branches[2].ratio = case.branches[3].ratio = ratio
    return abs(solved(case)[0][3])


def nearest_in_band(case):
    inside = [ratio for ratio in RATIOS if 1.0 <= vm_at(case, ratio) <= 1.02]
    return min(inside, key=lambda ratio: abs(ratio - 1))


@pytest.mark.parametrize("flipped", [False, True])
def test_parallel_taps_step_together_and_stop_inside_the_band(flipped):
    case = feeder(flipped=flipped)
    ratio, report = nearest_in_band(case), opsbus.power_flow(case.network(), controls=True)
    assert (ratio > 1) == flipped
    assert [device.after for device in report.devices] == pytest.approx([ratio] * 2)
    assert report.buses[2].vm_pu == pytest.approx(vm_at(case, ratio), abs=1e-8)
    again = opsbus.power_flow(opsbus.with_solution(case.network(), report))
    assert again.buses[2].vm_pu == pytest.approx(vm_at(case, ratio), abs=1e-8)


def test_nothing_moves_unless_asked():
    report = opsbus.power_flow(feeder().network())
    assert report.buses[2].vm_pu == pytest.approx(vm_at(feeder(), 1), abs=1e-8)


def test_a_continuous_tap_reaches_its_target():
    report = opsbus.power_flow(feeder((1.01, 1.01), step=0).network(), controls=True)
    assert vm_at(feeder(), report.devices[0].after) == pytest.approx(1.01, abs=1e-4)


@pytest.mark.parametrize("target", [1.003, 1.2])
def test_a_band_that_no_step_reaches_gets_the_nearest_and_a_notice(target):
    case = feeder((target, target + 1e-4))
    report = opsbus.power_flow(case.network(), controls=True)
    best = min(RATIOS, key=lambda ratio: abs(vm_at(case, ratio) - target))
    assert report.devices[0].after == pytest.approx(best)
    assert "cannot bring bus 3" in report.notices[-1]


def test_a_shunt_switches_in_as_few_blocks_as_will_do():
    case, blocks = feeder(), [-0.2, 0, 0.1, 0.2, 0.3, 0.4, 0.5]
    case.branches[2].tap = case.branches[3].tap = None
    case.buses[3].shunt = -0.2j
    case.banks.append(Bank(0, 3, 3, 1.0, 1.05, -0.2, blocks))
    report = opsbus.power_flow(case.network(), controls=True)
    for susceptance in blocks:
        case.buses[3].shunt = 1j * susceptance
        if (vm := vm_at(case, 1)) >= 1:
            break
    assert 0 < susceptance < 0.5
    assert (report.devices[0].after, report.buses[2].vm_pu) == pytest.approx(
        (100 * susceptance, vm)
    )


@pytest.mark.parametrize("workers", [1, 2])
def test_taps_act_again_after_an_outage(workers):
    case = feeder()
    report = opsbus.contingencies(case.network(), ["branch.1"], controls=True, workers=workers)
    before = nearest_in_band(case)
    case.branches[0].closed = False
    case.branches[2].ratio = case.branches[3].ratio = after = nearest_in_band(case)
    assert after < before
    vm = np.abs(list(solved(case)[0].values()))
    assert report.contingencies[0].vm_min_pu == pytest.approx(vm.min(), abs=1e-8)

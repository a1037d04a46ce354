"""Devices that move as one, and the levels that they can take.

A gang is a switched shunt, or the tap changers between one pair of buses. Those keep their
differences, and one that faces the other way steps the other way.
"""

from dataclasses import dataclass, replace

import numpy as np

from opsbus.arrays import Floats, Ints
from opsbus.grid.devices import SwitchedShunt, TapChanger
from opsbus.grid.network import Network
from opsbus.grid.regulators import Regulators
from opsbus.grid.topology import Topology

USUAL_RANGE, USUAL_STEP = (0.9, 1.1), 0.01
SHUNT_STEPS = 10  # for one that is continuous
ON_A_STEP = 0.02  # of a step: files round their ratios


@dataclass(frozen=True, eq=False)
class Gang:
    members: Ints  # numbered as in Regulators
    settings: Floats  # by level and member
    steps: Floats  # by level, rising. The present one may be between two steps
    present: int  # its level

    def distance(self, first: Ints, second: Ints) -> Floats:
        return np.asarray(np.ceil(abs(self.steps[first] - self.steps[second]) - ON_A_STEP))

    def one_step(self, level: int) -> Floats:
        """How the settings change for each step, near a level."""
        above = min(level + 1, len(self.steps) - 1)
        rise = self.settings[above] - self.settings[above - 1]
        return np.asarray(rise / (self.steps[above] - self.steps[above - 1]))


def with_usual_taps(network: Network) -> Network:
    """For a case that names no devices: its off-nominal transformers, and those beside them."""
    branches, buses = network.branches, network.buses
    ends = np.sort([branches.from_bus, branches.to_bus], axis=0)
    pair, plain = ends[0] * len(buses) + ends[1], branches.is_transformer & (branches.shift == 0)
    chosen = plain & np.isin(pair, pair[plain & (network.point.tap_ratio != 1)])
    taps = [
        TapChanger(k, bus, buses.vm_min[bus], buses.vm_max[bus], *USUAL_RANGE, USUAL_STEP)
        for k, bus in zip(
            np.flatnonzero(chosen).tolist(), branches.to_bus[chosen].tolist(), strict=True
        )
    ]
    return replace(network, tap_changers=tuple(taps))


def find_gangs(topology: Topology, positions: Floats) -> list[Gang]:
    """Those that are in service, and have somewhere to go from these positions."""
    devices, branches = Regulators(topology.network), topology.network.branches
    together: dict[object, list[tuple[int, int]]] = {}
    for k in np.flatnonzero(devices.in_service(topology)).tolist():
        if devices.is_tap[k]:
            start, end = branches.from_bus[devices.element[k]], branches.to_bus[devices.element[k]]
            together.setdefault(frozenset((start, end)), []).append((k, 1 if start < end else -1))
        else:
            together[k] = [(k, 1)]
    gangs = [_gang(devices, positions, members) for members in together.values()]
    return [gang for gang in gangs if len(gang.steps) > 1]


def _gang(devices: Regulators, positions: Floats, facing: list[tuple[int, int]]) -> Gang:
    members = np.array([k for k, _ in facing])
    ladders = [_ladder(devices.each[k])[:: sign * facing[0][1]] for k, sign in facing]
    now = positions[members]
    rungs = [int(abs(ladder - at).argmin()) for ladder, at in zip(ladders, now, strict=True)]
    pairs = list(zip(ladders, rungs, strict=True))
    steps = np.arange(-min(rungs), min(len(ladder) - rung for ladder, rung in pairs))
    settings, nearest = (
        np.column_stack([ladder[rung + steps] for ladder, rung in pairs]),
        min(rungs),
    )

    gaps = [(ladder[-1] - ladder[0]) / max(1, len(ladder) - 1) or 1.0 for ladder in ladders]
    off = max((now - settings[nearest]) / gaps, key=abs)
    if abs(off) < ON_A_STEP:
        settings[nearest] = now
        return Gang(members, settings, steps.astype(float), nearest)
    present = int(np.searchsorted(steps, off))
    levels = np.insert(settings, present, now, axis=0), np.insert(steps.astype(float), present, off)
    return Gang(members, *levels, present)


def _ladder(device: TapChanger | SwitchedShunt) -> Floats:
    if isinstance(device, SwitchedShunt):
        return np.array(device.settings or np.linspace(device.least, device.most, SHUNT_STEPS + 1))
    step = USUAL_STEP if device.is_continuous else device.step
    count = int((device.most - device.least) / step + ON_A_STEP) + 1
    return np.round(device.least + step * np.arange(count), 10)

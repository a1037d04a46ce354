"""Devices that move in steps to keep a voltage in a band. They act only if controls are on."""

import math
from typing import NamedTuple

_SAME = 1e-6


class TapChanger(NamedTuple):
    """It changes the ratio at its branch's from end. Elements are given by position."""

    branch: int
    watched_bus: int
    vm_low: float
    vm_high: float
    least: float
    most: float
    step: float  # between ratios, counted from the least; 0 if it is continuous

    @property
    def is_continuous(self) -> bool:
        return self.step < _SAME

    def nearest(self, ratio: float) -> float:
        steps = min(
            round((ratio - self.least) / self.step),
            int((self.most - self.least) / self.step + 0.01),
        )
        return self.least + max(0, steps) * self.step

    def moved(self, ratio: float, change: float) -> float:
        """The furthest setting within `change` of a ratio, but at least the next one."""
        if not self.is_continuous:
            sign = math.copysign(1, change)
            now, wanted = (sign * (r - self.least) / self.step for r in (ratio, ratio + change))
            # Files round their ratios, so one that is close to a step is at that step.
            steps = max(math.floor(now + 0.1) + 1, math.floor(wanted))
            change = self.least + sign * steps * self.step - ratio
        return min(max(ratio + change, self.least), self.most)


class SwitchedShunt(NamedTuple):
    """Its susceptance in the file, `initial`, is part of its bus's `shunt_b`."""

    bus: int
    watched_bus: int
    vm_low: float
    vm_high: float
    least: float
    most: float
    initial: float
    settings: tuple[float, ...]  # the susceptances that it can take, rising; none if continuous

    @property
    def is_continuous(self) -> bool:
        return not self.settings

    def nearest(self, susceptance: float) -> float:
        return min(self.settings, key=lambda b: abs(b - susceptance))

    def moved(self, susceptance: float, change: float) -> float:
        """As for a tap changer."""
        if self.is_continuous:
            return min(max(susceptance + change, self.least), self.most)
        ahead = [b for b in self.settings if (b - susceptance) * math.copysign(1, change) > _SAME]
        ahead.sort(key=lambda b: abs(b - susceptance))
        within = [b for b in ahead if abs(b - susceptance) <= abs(change)]
        return (within or ahead[:1] or [susceptance])[-1]

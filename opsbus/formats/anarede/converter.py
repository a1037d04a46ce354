"""The reactive power that a six-pulse bridge draws, in kV, kA, ohms and radians.

With E the peak line voltage of the valves' transformer, and i(θ) the incoming valve's current as
it rises from 0 to I over the overlap, the bridge draws

    S = 3E/π · ∫ exp(jθ) di

An inverter is a rectifier run backwards in time, so its extinction angle stands for the delay.
"""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

_SAMPLES = 16  # of the current over the overlap


class Bridge(NamedTuple):
    vd: float
    current: float
    reactance: float  # of commutation

    def peak_for(self, angle: float) -> float:
        """The E that gives `vd` at this angle."""
        return (self.vd * math.pi / 3 + self.reactance * self.current) / math.cos(angle)

    def angle_for(self, peak: float) -> float:
        return math.acos(min(self.peak_for(0) / peak, 1))

    def reactive(self, angle: float) -> float:
        drop = 2 * self.reactance * self.current / self.peak_for(angle)
        end = math.acos(max(math.cos(angle) - drop, -1))
        if drop < 1e-9:
            return self.vd * self.current * math.tan(angle)
        lag = 2 * (end - angle) + math.sin(2 * angle) - math.sin(2 * end)
        return self.vd * self.current * lag / (math.cos(2 * angle) - math.cos(2 * end))


class CapacitorBridge(NamedTuple):
    """A bridge behind series capacitors of reactance Xc, which swing by 2π/3·Xc·I.

    During the overlap, 2X·i'' + 2Xc·i = E·cos θ + Xc·I.
    """

    bridge: Bridge
    capacitor: float

    def reactive(self, angle: float, is_margin: bool) -> float:
        """`angle` is counted from the AC voltage's zero, or if `is_margin` from the valve's."""
        power, guess = self.bridge.vd * self.bridge.current, self.bridge.peak_for(0)

        def drawn(peak: float) -> complex:
            return self._drawn(peak, self._on_ac_side(peak, angle) if is_margin else angle)

        return drawn(_root(lambda peak: drawn(peak).real - power, guess / 4, guess * 4)).imag

    def _on_ac_side(self, peak: float, margin: float) -> float:
        angle, charge = margin, self.capacitor * self.bridge.current
        for _ in range(3):  # the overlap hardly depends on the angle
            lead = charge * (2 * math.pi / 3 - self._overlap(peak, angle) / 2 - margin) / peak
            angle = margin - math.asin(max(min(lead, 1), -1))
        return angle

    def _slope(self, peak: float, angle: float, overlap: float) -> Callable[[float], float]:
        """di/dθ, by the angle since the overlap began."""
        x, half = self.bridge.reactance, self.bridge.current / 2
        n, forced = math.sqrt(self.capacitor / x), peak / (2 * (self.capacitor - x))
        a = -half - forced * math.cos(angle)
        b = half - forced * math.cos(angle + overlap) - a * math.cos(n * overlap)
        b /= math.sin(n * overlap)
        return lambda t: (
            n * (b * math.cos(n * t) - a * math.sin(n * t)) - forced * math.sin(angle + t)
        )

    def _overlap(self, peak: float, angle: float) -> float:
        def excess(overlap: float) -> float:
            """The voltages that drive the commutation at its two ends, less what it needs."""
            slope = self._slope(peak, angle, overlap)
            driving = peak * (math.sin(angle) + math.sin(angle + overlap))
            driving += self.capacitor * self.bridge.current * (4 * math.pi / 3 - overlap)
            return driving - 2 * self.bridge.reactance * (slope(0) + slope(overlap))

        longest = min(math.pi / 3, 3 * math.sqrt(self.bridge.reactance / self.capacitor))
        return _root(excess, 0, longest)

    def _drawn(self, peak: float, angle: float) -> complex:
        overlap = self._overlap(peak, angle)
        slope = self._slope(peak, angle, overlap)
        times = [overlap * (k + 0.5) / _SAMPLES for k in range(_SAMPLES)]
        total = sum(slope(t) * cmath.exp(1j * (angle + t)) for t in times)
        return 3 * peak / math.pi * total * overlap / _SAMPLES


def _root(rising: Callable[[float], float], low: float, high: float) -> float:
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return (low + high) / 2

"""The reactive power that a six-pulse bridge draws, in kV, kA, ohms and radians.

With E the peak line voltage at the valves' transformer, and i(θ) the incoming valve's current as
it rises from 0 to I over the overlap, the bridge draws

    S = 3E/π · ∫ exp(jθ) di

An inverter is a rectifier run backwards in time, so its extinction angle stands for the delay.
"""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple


class Bridge(NamedTuple):
    vd: float
    current: float
    reactance: float  # of commutation
    capacitor: float = 0.0  # the reactance of the series capacitor, if it has one

    def peak_for(self, angle: float) -> float:
        """The E at which a bridge without capacitors gives `vd` at this angle."""
        return (self.vd * math.pi / 3 + self.reactance * self.current) / math.cos(angle)

    def angle_for(self, peak: float) -> float:
        return math.acos(min(self.peak_for(0) / peak, 1))

    def reactive(self, angle: float) -> float:
        if self.capacitor and self.reactance:
            guess = self.peak_for(angle)
            power = self.vd * self.current
            peak = _root(
                lambda e: self._with_capacitors(e, angle).real - power, guess / 4, guess * 2
            )
            return self._with_capacitors(peak, angle).imag
        drop = 2 * self.reactance * self.current / self.peak_for(angle)
        end = math.acos(max(math.cos(angle) - drop, -1))
        if end - angle < 1e-6:
            return self.vd * self.current * math.tan(angle)
        lag = 2 * (end - angle) + math.sin(2 * angle) - math.sin(2 * end)
        return self.vd * self.current * lag / (math.cos(2 * angle) - math.cos(2 * end))

    def _with_capacitors(self, peak: float, angle: float) -> complex:
        """Here 2X·i'' + 2Xc·i = E·cos θ + Xc·I, and the capacitors swing by 2π/3·Xc·I."""
        x, xc, current = self.reactance, self.capacitor, self.current
        n, forced = math.sqrt(xc / x), peak / (2 * (xc - x))
        a = -current / 2 - forced * math.cos(angle)

        def slope(t: float, overlap: float) -> float:
            left = current / 2 - forced * math.cos(angle + overlap) - a * math.cos(n * overlap)
            b = left / math.sin(n * overlap)
            return n * (b * math.cos(n * t) - a * math.sin(n * t)) - forced * math.sin(angle + t)

        def excess(overlap: float) -> float:
            """The voltages that drive the commutation at its two ends, less what it needs."""
            driving = peak * (math.sin(angle) + math.sin(angle + overlap))
            driving += xc * current * (4 * math.pi / 3 - overlap)
            return driving - 2 * x * (slope(0, overlap) + slope(overlap, overlap))

        overlap = _root(excess, 1e-6, min(math.pi / 3, 3 / n))
        times = [overlap * (k + 0.5) / 32 for k in range(32)]
        mean = sum(slope(t, overlap) * cmath.exp(1j * (angle + t)) for t in times) / len(times)
        return 3 * peak / math.pi * mean * overlap


def _root(rising: Callable[[float], float], low: float, high: float) -> float:
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return (low + high) / 2

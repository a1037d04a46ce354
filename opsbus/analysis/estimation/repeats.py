"""Several meters on one point. A bus's kV is a second meter on its voltage."""

from dataclasses import dataclass

import numpy as np

from opsbus.analysis.estimation.attempts import threshold
from opsbus.arrays import Floats, Ints
from opsbus.grid.findings import BadPoint
from opsbus.grid.points import POSITIONS, SWITCHES, Points


@dataclass(frozen=True)
class Meter:
    point: int  # the slot that it was sent as
    value: float  # per unit
    sigma: float


class Readings:
    """One value a slot, per unit. Meters that agree are averaged; the others are `disputed`."""

    def __init__(self, points: Points, values: Floats, sigma: Floats, repeats: Ints) -> None:
        self.points = points
        count = len(points)
        self.values = values[:count] / points.unit
        self.sigma = sigma[:count] / points.unit
        self.meters: dict[int, list[Meter]] = {}
        self.disputed: list[int] = []

        kv = points.span["bus.kv"]
        sent_as = np.append(np.arange(kv.start, kv.stop), repeats)
        places = np.append(np.arange(kv.start, kv.stop), count + np.arange(len(repeats)))
        given = np.isfinite(values[places])
        for point, place in zip(sent_as[given].tolist(), places[given].tolist(), strict=True):
            is_kv = kv.start <= point < kv.stop
            slot = point - kv.start + points.span["bus.vm"].start if is_kv else point
            if slot not in self.meters:
                own = Meter(slot, self.values[slot], self.sigma[slot])
                self.meters[slot] = [own] if np.isfinite(own.value) else []
            unit = points.unit[point]
            self.meters[slot].append(Meter(point, values[place] / unit, sigma[place] / unit))
        if self.meters:
            self._combine(threshold(len(self.meters)) + 1)

    def _combine(self, limit: float) -> None:
        is_switch = self.points.of_kinds(*SWITCHES)
        is_position = self.points.of_kinds(*POSITIONS)
        for slot, meters in self.meters.items():
            if is_position[slot]:  # a branch is open if the breaker at either end is
                values = [meter.value for meter in meters]
                self.values[slot] = min(values) if is_switch[slot] else values[-1]
                continue
            self._take(slot, meters)
            if any(abs(one.value - self.values[slot]) > limit * one.sigma for one in meters):
                self.values[slot] = np.nan
                self.disputed.append(slot)

    def _take(self, slot: int, meters: list[Meter]) -> None:
        weight = sum(meter.sigma**-2 for meter in meters)
        self.values[slot] = sum(meter.value * meter.sigma**-2 for meter in meters) / weight
        self.sigma[slot] = weight**-0.5

    def settle(self, slot: int, fitted: float, sigma: float, limit: float) -> list[BadPoint]:
        """Leaves out the meters that the others' estimate contradicts, and uses the rest.

        If that does not end the dispute, none is used.
        """
        meters = self.meters[slot]
        scores = [abs(meter.value - fitted) / np.hypot(meter.sigma, sigma) for meter in meters]
        good = [meter for meter, score in zip(meters, scores, strict=True) if score <= limit]
        if 0 < len(good) < len(meters):
            self._take(slot, good)
            self.meters[slot] = good
        else:
            good = []
        spread = np.ptp([meter.value for meter in meters])
        return [
            self._bad(meter, max(score, spread / meter.sigma if not good else 0))
            for meter, score in zip(meters, scores, strict=True)
            if meter not in good
        ]

    def bad_points(self, slot: int, score: float) -> list[BadPoint]:
        meters = self.meters.get(slot) or [Meter(slot, self.values[slot], self.sigma[slot])]
        return [self._bad(meter, score) for meter in meters]

    def _bad(self, meter: Meter, score: float) -> BadPoint:
        value = meter.value * self.points.unit[meter.point]
        return BadPoint(self.points.names[meter.point], float(value), float(score))

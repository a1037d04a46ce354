"""Generator costs, in $/h against MW or Mvar."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np


@dataclass(frozen=True)
class Cost:
    """A polynomial, or straight lines through points that continue past the first and last."""

    coefficients: tuple[float, ...] = ()  # highest power first
    points: tuple[tuple[float, float], ...] = ()
    startup: float = 0.0
    shutdown: float = 0.0

    def __call__(self, output: float) -> float:
        if not self.points:
            return float(np.polyval(self.coefficients or (0.0,), output))
        inner_points_passed = sum(x <= output for x, _ in self.points[1:-1])
        (x0, y0), (x1, y1) = self.points[inner_points_passed : inner_points_passed + 2]
        return y0 + (y1 - y0) * (output - x0) / (x1 - x0)

    def lower_hull(self) -> "Cost":
        """The highest convex curve under the points."""
        hull: list[tuple[float, float]] = []
        for point in self.points:
            while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], point):
                hull.pop()
            hull.append(point)
        return Cost(points=tuple(hull))

    def slopes(self) -> list[float]:
        return [_slope(*pair) for pair in pairwise(self.points)]


def _slope(left: tuple[float, float], right: tuple[float, float]) -> float:
    return (right[1] - left[1]) / (right[0] - left[0])

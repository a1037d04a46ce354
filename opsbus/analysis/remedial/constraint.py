"""One limit after one outage, as a function of the moves x.

A flow's complex power S = S₀ + J·x is close to linear, but its size is not: the rating is a circle.
The linear program knows the circle by its tangents, which are added where a plan leaves it. A
voltage or an interface has one tangent. All is in fractions of the limit's scale.
"""

from dataclasses import dataclass

import numpy as np

from opsbus.arrays import Complexes, Floats
from opsbus.grid.limits import RATING_TOLERANCE

LEAST_MARGIN = RATING_TOLERANCE / 2  # linear steps land a little to either side of their aim


@dataclass(eq=False)
class Constraint:
    outage: int
    element: int
    side: int  # +1 for the upper limit
    aim: float | None  # the excess to cure it to, if it needs a cure
    most: float  # the excess that it may reach
    is_a_flow: bool
    value: complex  # S₀
    slopes: Complexes  # J
    facings: list[complex]  # of the tangents
    spread: float = 0.0  # the part of its margin that allows for who takes up the losses
    offset: float = 0.0  # the excess is |S| + offset + bend·x
    bend: Floats | float = 0.0
    is_of_part_outage: bool = False
    last_seen: float = 0.0  # its excess in the last trial

    def excess(self, moves: Floats) -> float:
        value = self.value + self.slopes @ moves
        size = abs(value) if self.is_a_flow else self.side * value.real
        return float(size + self.offset + np.sum(self.bend * moves))

    @property
    def at_zero(self) -> float:
        return (abs(self.value) if self.is_a_flow else self.side * self.value.real) + self.offset

    def tangents(self) -> list[tuple[Floats, float]]:
        """The slopes of each, and the excess that it gives for no move."""
        return [
            ((self.slopes * facing).real + self.bend, (self.value * facing).real + self.offset)
            for facing in self.facings
        ]

    def gradient(self, moves: Floats) -> Floats:
        value = self.value + self.slopes @ moves
        facing = value.conjugate() / abs(value) if self.is_a_flow and value else self.side
        return np.asarray((self.slopes * facing).real + self.bend)

    def add_tangent(self, moves: Floats) -> bool:
        """If these moves pass its bound by more than the tangents show. Returns whether it did."""
        if not self.is_a_flow:
            return False
        value = complex(self.value + self.slopes @ moves)
        unseen = abs(value) - max((value * facing).real for facing in self.facings)
        bound = self.most if self.aim is None else self.aim
        if unseen < LEAST_MARGIN / 2 or self.excess(moves) < bound + LEAST_MARGIN / 2:
            return False
        self.facings.append(value.conjugate() / abs(value))
        return True

    def pass_through(self, moves: Floats, excess: float) -> None:
        """If it then said that doing nothing does harm, it is bent until it does not."""
        self.last_seen = excess
        self.offset += excess - self.excess(moves)
        too_high = self.at_zero - self.most
        if too_high > 0 and moves.any():
            self.bend = self.bend + too_high * moves / (moves @ moves)
            self.offset -= too_high

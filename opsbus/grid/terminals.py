"""The power that enters each end of a branch, with its exact derivatives.

At the near end a, with the far end b:

    S = O + M        O = conj(y_own)·Va²        M = conj(y_mutual)·Va·Vb·exp(j·(θa - θb))

Derivatives are complex, so that P and Q share them, and are taken by θa, θb, Va and Vb.
Where the ratio t is a variable too, M varies as 1/t, and the part of O behind the tap as 1/t².
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import ClassVar

import numpy as np

from opsbus.arrays import Complexes, Floats, Ints
from opsbus.grid.admittance import Admittances
from opsbus.grid.network import Branches


@dataclass(frozen=True, eq=False)
class Terminals:
    branch: Ints
    near: Ints
    far: Ints
    y_own: Complexes
    y_mutual: Complexes

    @classmethod
    def of(cls, branches: Branches, y: Admittances, chosen: Ints) -> "Terminals":
        """The from ends of these branches, then their to ends."""
        first, second = branches.from_bus[chosen], branches.to_bus[chosen]
        return cls(
            np.append(chosen, chosen),
            np.append(first, second),
            np.append(second, first),
            np.append(y.ff[chosen], y.tt[chosen]),
            np.append(y.ft[chosen], y.tf[chosen]),
        )

    def power(self, va: Floats, vm: Floats) -> "TerminalPower":
        voltage = vm * np.exp(1j * va)
        near, far = vm[self.near], vm[self.far]
        mutual = voltage[self.near] * (self.y_mutual * voltage[self.far]).conj()
        return TerminalPower(self.y_own.conj() * near**2, mutual, 1 / near, 1 / far)


@dataclass(frozen=True, eq=False)
class TerminalPower:
    # The pairs of variables, in the order of `second_derivatives`.
    pairs: ClassVar = list(combinations_with_replacement(range(4), 2))

    own: Complexes
    mutual: Complexes
    per_near: Floats  # 1 / Va
    per_far: Floats

    @cached_property
    def value(self) -> Complexes:
        return self.own + self.mutual

    @cached_property
    def derivatives(self) -> list[Complexes]:
        own, mutual = self.own, self.mutual
        return [
            1j * mutual,
            -1j * mutual,
            (2 * own + mutual) * self.per_near,
            mutual * self.per_far,
        ]

    def second_derivatives(self, weight: Complexes) -> list[Floats]:
        """Those of Re(weight·S)."""
        own, mutual = (weight * self.own).real, weight * self.mutual
        straight, turned = mutual.real, -mutual.imag  # of M and of j·M
        a, b = self.per_near, self.per_far
        return [
            *(-straight, straight, turned * a, turned * b),
            *(-straight, -turned * a, -turned * b),
            *(2 * own * a * a, straight * a * b),
            np.zeros_like(own),
        ]


@dataclass(frozen=True, eq=False)
class TappedPower(TerminalPower):
    """With the ratio as a fifth variable."""

    pairs: ClassVar = [*TerminalPower.pairs, *((other, 4) for other in range(5))]

    behind: Complexes
    per_ratio: Floats

    @cached_property
    def derivatives(self) -> list[Complexes]:
        return [*super().derivatives, -(2 * self.behind + self.mutual) * self.per_ratio]

    def second_derivatives(self, weight: Complexes) -> list[Floats]:
        behind, mutual, t = (weight * self.behind).real, weight * self.mutual, self.per_ratio
        straight, turned = mutual.real, -mutual.imag
        return [
            *super().second_derivatives(weight),
            *(-turned * t, turned * t),
            *(-(4 * behind + straight) * self.per_near * t, -straight * self.per_far * t),
            (6 * behind + 2 * straight) * t * t,
        ]

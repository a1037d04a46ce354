"""Units that hold the voltage of another bus, inside Newton's method.

The buses g that hold one voltage V_t form a group. Each follows the group's level L from where it
started, by its share k:

    Q_g = anchor_g + k_g·L          L = Σ (Q_g - anchor_g) / Σ k_g

and L is whatever brings V_t to its set-point. Written so, g's block would have a zero pivot. So
each keeps its ordinary Q equation, with a stiff regulator added to both sides:

    ΔQ_g + gain·k_g·ΔV_t = (anchor_g + k_g·L - Q_g) + gain·k_g·(set-point - V_t)

The right side is zero only at the exact solution. A finite gain just slows the last steps, by a
factor of 1 / (gain·X) each, with X the grid's reactance seen from the bus.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opsbus.arrays import Floats, Ints

EXACT_GAIN, SINGLE_PRECISION_GAIN = 1e8, 3e4  # each uses up about half of the factors' digits
MISMATCH_PER_VOLTAGE = 100.0  # an error in a held voltage counts as its flow through 0.01 pu


@dataclass(frozen=True, eq=False)
class RemoteHold:
    """A row for each bus in a group, sorted by target, and a column for each lane."""

    buses: Ints
    targets: Ints
    vm_set: Floats
    anchor: Floats
    share: Floats  # 0 for a bus that has lost its units
    pinned: Ints

    @property
    def following(self) -> Floats:
        """The shares of those that are not at a limit."""
        following: Floats = self.share * (self.pinned == 0)
        return following

    def fair_outputs(self, q: Floats) -> Floats:
        """What its group's level asks of each bus; NaN where none of the group follows it."""
        following = self.following
        moved, shares = self._totals((q - self.anchor) * (following > 0)), self._totals(following)
        return self.anchor + self.share * moved / np.where(shares > 0, shares, np.nan)

    def _totals(self, values: Floats) -> Floats:
        first, group = self._groups
        totals: Floats = np.add.reduceat(values, first)[group]
        return totals

    @cached_property
    def _groups(self) -> tuple[Ints, Ints]:
        return np.unique(self.targets, return_index=True, return_inverse=True)[1:]

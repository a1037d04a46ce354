"""What is watched, against which limits, and which violations are known already."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from opsbus.arrays import Bools
from opsbus.grid.findings import Violation

ANY_OUTAGE = "any"


class Interface(NamedTuple):
    """A sum of active flows. Its limits are per unit, and may be infinite."""

    name: str  # its element is `interface.<name>`
    # Each flow is (branch, end, factor): what enters the branch at that end, 0 or 1, times factor.
    flows: tuple[tuple[int, int, float], ...]
    low: float
    high: float
    emergency_low: float  # after an outage
    emergency_high: float


class Known(NamedTuple):
    """A violation that is accepted up to `value`, in its own unit; or an outage that diverges."""

    kind: str  # a violation's, or "diverged"
    element: str  # "" for an outage that diverges
    outage: str  # "" for the intact grid, ANY_OUTAGE, or the id of the one that diverges
    value: float = 0.0
    limit: float | None = None  # the one that it passed when the row was written

    def value_for(self, violation: Violation) -> float:
        """A reserve also gets worse when its limit comes closer, as when a unit stops."""
        if self.kind != "reserve" or self.limit is None:
            return self.value
        return violation.limit + self.value - self.limit


@dataclass(frozen=True)
class Monitoring:
    """Elements are numbered as in `limits`. The default watches all, and knows of nothing."""

    watched: tuple[int, ...] | None = None  # branches and buses
    bands: tuple[tuple[int, float, float], ...] = ()  # (bus, low, high), in place of the model's
    # (branch, normal, emergency) per unit, in place of the model's. An emergency of 0 is none.
    ratings: tuple[tuple[int, float, float], ...] = ()
    interfaces: tuple[Interface, ...] = ()
    known: tuple[Known, ...] = ()
    caveats: tuple[str, ...] = ()  # what a monitor file asks for, and is not checked

    def watches(self, count: int) -> Bools:
        """For each of the `count` branches and buses."""
        if self.watched is None:
            return np.ones(count, bool)
        return np.isin(np.arange(count), self.watched)

    @cached_property
    def diverging(self) -> frozenset[str]:
        return frozenset(row.outage for row in self.known if row.kind == "diverged")

    def rows(self, *, after_outage: bool) -> list[Known]:
        """What is accepted in the intact grid is accepted after an outage too."""
        return [row for row in self.known if row.element and (after_outage or not row.outage)]

    def marked(self, violation: Violation, *, after_outage: bool) -> Violation:
        """For the kinds that have no monitored element: those of the slack, and imbalances."""
        side = violation.side
        values = [
            side * row.value_for(violation)
            for row in self.rows(after_outage=after_outage)
            if (row.kind, row.element) == (violation.kind, violation.element)
            if side * row.value_for(violation) > side * violation.limit
        ]
        if not values:
            return violation
        most = max(values)
        return replace(violation, known=side * violation.value <= most, known_value=side * most)


EVERYTHING = Monitoring()

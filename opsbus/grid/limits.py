"""Ratings and voltage bands, and what counts as passing them.

Branches and buses share one numbering, the monitored elements: first every branch, whose value
is its larger end's apparent power (or current, where its rating is one), then every bus, whose
value is its voltage.
"""

from dataclasses import dataclass

import numpy as np

from opsbus.arrays import Bools, Complexes, Floats, Ints
from opsbus.grid.findings import Violation
from opsbus.grid.network import Branches, Network
from opsbus.grid.topology import Topology

RATING_TOLERANCE = 1e-3  # of the rating
VOLTAGE_TOLERANCE = 1e-4  # per unit


@dataclass(frozen=True, eq=False)
class Limits:
    network: Network
    low: Floats
    high: Floats
    scale: Floats  # the excess that counts as 100%: a rating, or 0.1 pu of voltage

    @classmethod
    def normal(cls, network: Network) -> "Limits":
        return cls._of(network, network.branches.rate_a, network.buses.vm_min, network.buses.vm_max)

    @classmethod
    def after_outage(cls, network: Network, band_widening_pu: float) -> "Limits":
        a, b, c = network.branches.rate_a, network.branches.rate_b, network.branches.rate_c
        rating = np.where(c > 0, c, np.where(b > 0, b, a))
        buses = network.buses
        low = np.where(buses.emergency_vm_min > 0, buses.emergency_vm_min, buses.vm_min)
        high = np.where(buses.emergency_vm_max > 0, buses.emergency_vm_max, buses.vm_max)
        return cls._of(network, rating, low - band_widening_pu, high + band_widening_pu)

    @classmethod
    def _of(cls, network: Network, rating: Floats, vm_low: Floats, vm_high: Floats) -> "Limits":
        buses, rated = network.buses, (rating > 0) & np.isfinite(rating)
        voltage_scale = np.full(len(buses), VOLTAGE_TOLERANCE / RATING_TOLERANCE)
        return cls(
            network,
            low=np.append(np.full(len(rating), -np.inf), vm_low),
            high=np.append(np.where(rated, rating, np.inf), vm_high),
            scale=np.append(np.where(rated, rating, 1), voltage_scale),
        )

    def tightened(self, fraction: Floats | float) -> "Limits":
        """These limits moved inwards by a fraction of their scale; outwards if it is negative."""
        shift = np.minimum(fraction * self.scale, (self.high - self.low) / 2)
        return Limits(self.network, self.low + shift, self.high - shift, self.scale)

    def excess(self, elements: Ints | slice, values: Floats) -> Floats:
        """How far values are past their limits, as a fraction of the scale; negative inside."""
        past = np.maximum(values - self.high[elements], self.low[elements] - values)
        excess: Floats = np.nan_to_num(past, nan=-np.inf, neginf=-np.inf) / self.scale[elements]
        return excess

    def violated(self, elements: Ints | slice, values: Floats) -> Bools:
        return self.excess(elements, values) > RATING_TOLERANCE

    def as_violations(self, elements: Ints, values: Floats, existing: Bools) -> list[Violation]:
        network, high = self.network, self.high[elements]
        limits, is_bus = (
            np.where(values > high, high, self.low[elements]),
            elements >= len(network.branches),
        )
        limits = np.where(is_bus, limits.round(12), (limits * network.base_mva).round(9))
        values = np.where(is_bus, values, values * network.base_mva)
        names = np.empty(len(self.high), object)
        for element in np.flatnonzero(np.bincount(elements)).tolist():
            names[element] = element_name(network, element)
        kinds = np.array(["overload", "voltage"], object)[is_bus.astype(int)]
        columns = kinds, names[elements], values, limits, existing
        return list(map(Violation, *(column.tolist() for column in columns)))

    def near(self, elements: Ints, values: Floats, within: float) -> dict[str, float]:
        """By name: the least room, in % of the scale, of those that have less than `within`."""
        room = np.full(len(self.high), np.inf)
        np.minimum.at(room, elements, -self.excess(elements, values))
        found = np.flatnonzero((room < within) & (room >= -RATING_TOLERANCE))
        return {
            element_name(self.network, k): round(100 * room[k].item(), 2) for k in found.tolist()
        }

    def violations(self, values: Floats) -> list[Violation]:
        """Those among the values of all monitored elements, worst first."""
        found = np.flatnonzero(self.violated(slice(None), values))
        found = found[np.argsort(-self.excess(found, values[found]), kind="stable")]
        return self.as_violations(found, values[found], np.zeros(len(found), bool))


def drifting_elements(topology: Topology) -> Ints:
    """All but the voltages that units hold, which may rest on a limit for good."""
    return np.flatnonzero(np.append(topology.in_service, ~topology.is_regulated))


def element_number(network: Network, name: str) -> int:
    kind, _, number = name.partition(".")
    if kind == "branch":
        return int(number) - 1
    return len(network.branches) + int(network.buses.positions(np.array([int(number)]))[0])


def branch_values(branches: Branches, flows: Complexes, vm: Floats) -> Floats:
    """What each branch's rating is compared with. In per unit, a current is |S| / V."""
    at_ends = abs(flows)
    is_current = branches.rating_is_current
    if is_current.any():
        end_vm = vm[branches.ends[:, is_current]]
        at_ends[:, is_current] /= np.where(end_vm > 0, end_vm, 1)
    larger: Floats = at_ends.max(axis=0)
    return larger


def monitored_values(branches: Branches, flows: Complexes, vm: Floats, energised: Bools) -> Floats:
    """A dead bus has no value, so it breaks no limit."""
    return np.append(branch_values(branches, flows, vm), np.where(energised, vm, np.nan))


def element_name(network: Network, element: int) -> str:
    bus = element - len(network.branches)
    return f"branch.{element + 1}" if bus < 0 else f"bus.{network.buses.id[bus]}"

"""Ratings and voltage bands, and what counts as passing them.

The monitored elements share one numbering: first every branch, whose value is its larger end's
apparent power (or current, where its rating is one); then every bus, whose value is its voltage;
then every interface, whose value is its active flow.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from opsbus.arrays import Bools, Complexes, Floats, Ints
from opsbus.grid.findings import Violation
from opsbus.grid.monitoring import EVERYTHING, Interface, Known, Monitoring
from opsbus.grid.network import Branches, Network
from opsbus.grid.topology import Topology

KINDS = "overload", "voltage", "interface"  # of violation, in the order of the elements
RATING_TOLERANCE = 1e-3  # of the rating
VOLTAGE_TOLERANCE = 1e-4  # per unit


class Solved(Protocol):
    @property
    def monitored(self) -> Floats: ...

    @property
    def flows(self) -> Complexes: ...


@dataclass(frozen=True, eq=False)
class Limits:
    network: Network
    low: Floats
    high: Floats
    scale: Floats  # the excess that counts as 100%: a rating, or 0.1 pu of voltage
    interfaces: tuple[Interface, ...] = ()
    known: "Limits | None" = None  # the same, moved out to the known violations

    @classmethod
    def normal(cls, network: Network, monitoring: Monitoring = EVERYTHING) -> "Limits":
        own = network.branches.rate_a
        rating = own.copy()
        for branch, normal, _ in monitoring.ratings:
            rating[branch] = normal
        band = np.array([network.buses.vm_min, network.buses.vm_max])
        limits = cls._of(network, monitoring, rating, band, 0.0, after_outage=False)
        return limits._knowing(monitoring.rows(after_outage=False), own)

    @classmethod
    def after_outage(
        cls, network: Network, band_widening_pu: float, monitoring: Monitoring = EVERYTHING
    ) -> "Limits":
        a, b, c = network.branches.rate_a, network.branches.rate_b, network.branches.rate_c
        own = np.where(c > 0, c, np.where(b > 0, b, a))
        rating = own.copy()
        for branch, normal, emergency in monitoring.ratings:
            rating[branch] = emergency or normal
        buses = network.buses
        low = np.where(buses.emergency_vm_min > 0, buses.emergency_vm_min, buses.vm_min)
        high = np.where(buses.emergency_vm_max > 0, buses.emergency_vm_max, buses.vm_max)
        band = np.array([low, high])
        limits = cls._of(network, monitoring, rating, band, band_widening_pu, after_outage=True)
        return limits._knowing(monitoring.rows(after_outage=True), own)

    @classmethod
    def _of(
        cls,
        network: Network,
        monitoring: Monitoring,
        rating: Floats,
        band: Floats,
        widening: float,
        *,
        after_outage: bool,
    ) -> "Limits":
        for bus, *own_band in monitoring.bands:
            band[:, bus] = own_band
        transfers = np.array(
            [one[4:6] if after_outage else one[2:4] for one in monitoring.interfaces]
        )
        transfers = transfers.reshape(-1, 2).T
        rated = (rating > 0) & np.isfinite(rating)
        low = np.concatenate([np.full(len(rating), -np.inf), band[0] - widening, transfers[0]])
        high = np.concatenate([np.where(rated, rating, np.inf), band[1] + widening, transfers[1]])
        if monitoring.watched is not None:
            unwatched = np.setdiff1d(np.arange(len(rating) + len(band[0])), monitoring.watched)
            low[unwatched] = -np.inf
            high[unwatched] = np.inf
        voltage_scale = np.full(len(band[0]), VOLTAGE_TOLERANCE / RATING_TOLERANCE)
        largest = np.nan_to_num(abs(transfers), posinf=0).max(axis=0, initial=0)
        scales = np.where(rated, rating, 1), voltage_scale, np.where(largest > 0, largest, 1)
        return cls(network, low, high, np.concatenate(scales), monitoring.interfaces)

    def _knowing(self, rows: list[Known], own_rating: Floats) -> "Limits":
        """Where a rating is below the model's own, a known overload falls in proportion."""
        rows = [row for row in rows if row.kind in KINDS]
        if not rows:
            return self
        elements = np.array([self.number(row.element) for row in rows])
        values = np.array([row.value for row in rows]) / self.unit(elements)
        share = np.ones(len(self.high))
        rated = np.flatnonzero((own_rating > 0) & np.isfinite(own_rating))
        share[rated] = np.minimum(self.high[rated] / own_rating[rated], 1)
        values *= share[elements]
        low = self.low.copy()
        high = self.high.copy()
        np.minimum.at(low, elements, values)
        np.maximum.at(high, elements, values)
        return replace(self, known=replace(self, low=low, high=high))

    @property
    def accepted(self) -> "Limits":
        """Those that count for security: a known violation's value takes its limit's place."""
        return self.known or self

    def values(self, flow: Solved) -> Floats:
        """Of every monitored element."""
        if not self.interfaces:
            return flow.monitored
        return np.append(flow.monitored, self.interface_factors @ flow.flows.real.ravel())

    @cached_property
    def interface_factors(self) -> csr_array:
        """By interface, and by branch end: the from ends, then the to ends."""
        count = len(self.network.branches)
        terms = [
            (number, end * count + branch, factor)
            for number, interface in enumerate(self.interfaces)
            for branch, end, factor in interface.flows
        ]
        rows, ends, factors = np.array(terms).reshape(-1, 3).T
        shape = len(self.interfaces), 2 * count
        return csr_array((factors, (rows.astype(int), ends.astype(int))), shape=shape)

    @property
    def first_interface(self) -> int:
        return len(self.network.branches) + len(self.network.buses)

    def kind_of(self, elements: Ints) -> Ints:
        """As places in KINDS."""
        firsts = len(self.network.branches), self.first_interface
        return np.searchsorted(firsts, elements, "right")

    def unit(self, elements: Ints) -> Floats:
        """What one per unit is in the unit of each one's violations."""
        return np.where(self.kind_of(elements) == KINDS.index("voltage"), 1, self.network.base_mva)

    def name(self, element: int) -> str:
        if element < self.first_interface:
            return element_name(self.network, element)
        return f"interface.{self.interfaces[element - self.first_interface].name}"

    def number(self, name: str) -> int:
        kind, _, own = name.partition(".")
        if kind != "interface":
            return element_number(self.network, name)
        return self.first_interface + [one.name for one in self.interfaces].index(own)

    def tightened(self, fraction: Floats | float) -> "Limits":
        """These limits moved inwards by a fraction of their scale; outwards if it is negative."""
        shift = np.minimum(fraction * self.scale, (self.high - self.low) / 2)
        known = self.known and self.known.tightened(fraction)
        return replace(self, low=self.low + shift, high=self.high - shift, known=known)

    def excess(self, elements: Ints | slice, values: Floats) -> Floats:
        """How far values are past their limits, as a fraction of the scale; negative inside."""
        past = np.maximum(values - self.high[elements], self.low[elements] - values)
        excess: Floats = np.nan_to_num(past, nan=-np.inf, neginf=-np.inf) / self.scale[elements]
        return excess

    def violated(self, elements: Ints | slice, values: Floats) -> Bools:
        return self.excess(elements, values) > RATING_TOLERANCE

    def as_violations(self, elements: Ints, values: Floats, existing: Bools) -> list[Violation]:
        unit = self.unit(elements)
        is_high = values > self.high[elements]

        def passed(limits: Limits) -> Floats:
            return (unit * np.where(is_high, limits.high[elements], limits.low[elements])).round(9)

        names = np.empty(len(self.high), object)
        for element in np.flatnonzero(np.bincount(elements)).tolist():
            names[element] = self.name(element)
        kinds = np.array(KINDS, object)[self.kind_of(elements)]
        columns = [kinds, names[elements], values * unit, passed(self), existing]
        if self.known:
            has_row = passed(self.known) != passed(self)
            columns.append(~self.known.violated(elements, values))
            columns.append(np.where(has_row, passed(self.known), None))  # type: ignore[call-overload]
        return list(map(Violation, *(column.tolist() for column in columns)))

    def near(self, elements: Ints, values: Floats, within: float) -> dict[str, float]:
        """By name: the least room, in % of the scale, of those that have less than `within`."""
        room = np.full(len(self.high), np.inf)
        np.minimum.at(room, elements, -self.excess(elements, values))
        found = np.flatnonzero((room < within) & (room >= -RATING_TOLERANCE))
        return {self.name(k): round(100 * room[k].item(), 2) for k in found.tolist()}

    def violations(self, values: Floats) -> list[Violation]:
        """Those among the values of all monitored elements, worst first and the known last."""
        found = np.flatnonzero(self.violated(slice(None), values))
        found = found[np.argsort(-self.accepted.excess(found, values[found]), kind="stable")]
        return self.as_violations(found, values[found], np.zeros(len(found), bool))


def drifting_elements(topology: Topology, limits: Limits) -> Ints:
    """All but the voltages that units hold, which may rest on a limit for good."""
    interfaces = np.ones(len(limits.interfaces), bool)
    return np.flatnonzero(np.concatenate([topology.in_service, ~topology.is_regulated, interfaces]))


def margins_for(topology: Topology, limits: Limits, margin: float) -> Floats:
    """By element. A held voltage does not drift, so it needs no margin."""
    margins = np.full(len(limits.high), margin)
    margins[len(topology.network.branches) + np.flatnonzero(topology.is_regulated)] = 0
    return margins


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

"""How generators share a change in demand, and how those on one bus share its output."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opsbus.arrays import Bools, Floats, Ints
from opsbus.grid.network import Generators, Network

# Stands in for an infinite limit where a share is in proportion to it. Per unit.
UNLIMITED = 1e4


class UnitRanges(NamedTuple):
    p_low: Floats
    p_high: Floats
    q_low: Floats
    q_high: Floats


def response_range(generators: Generators, gen_p: Floats) -> tuple[Floats, Floats]:
    """Where governors can take units from these outputs."""
    cannot_rise = generators.blocks_rise | generators.follows_weather
    low = np.where(generators.blocks_fall, gen_p, np.minimum(generators.p_min, gen_p))
    high = np.where(cannot_rise, gen_p, np.maximum(generators.p_max, gen_p))
    return low, high


def participation(generators: Generators, units: Bools) -> Floats:
    weights: Floats = generators.p_max.clip(0, UNLIMITED) * units
    return weights


class Sharing:
    """Units take up a change in proportion to Pmax, within their limits.

    What they have no room for is left out, so in a power flow it falls to the slack.
    """

    def __init__(
        self,
        generators: Generators,
        gen_p: Floats,
        units: Bools,
        is_up: bool,
        ranges: UnitRanges | None = None,
    ) -> None:
        """`ranges` are those from before an outage, if the units have answered it already."""
        low, high = (ranges.p_low, ranges.p_high) if ranges else response_range(generators, gen_p)
        room = high - gen_p if is_up else gen_p - low
        self.sign = 1 if is_up else -1
        self.weights = participation(generators, units & (room > 0))
        self.room = room.clip(0, UNLIMITED)
        # Each unit moves by min(room, level·weight). The total is piecewise linear in the level.
        room, weights = self.room[self.weights > 0], self.weights[self.weights > 0]
        order = np.argsort(room / weights)
        levels = (room / weights)[order]
        totals = room[order].cumsum() + levels * (weights.sum() - weights[order].cumsum())
        self.levels, self.totals = np.append(0, levels), np.append(0, totals)
        self.total_room = float(self.totals[-1])

    def moves(self, change: float, without: Sequence[int] = ()) -> Floats:
        totals = self.totals
        for unit in without:
            totals = totals - np.minimum(self.room[unit], self.levels * self.weights[unit])
        level = np.interp(abs(change), totals, self.levels)
        moves: Floats = self.sign * np.minimum(self.room, level * self.weights)
        for unit in without:
            moves[unit] = 0
        return moves


def share_change(generators: Generators, gen_p: Floats, units: Bools, change: float) -> Floats:
    return gen_p + Sharing(generators, gen_p, units, change > 0).moves(change) if change else gen_p


def capacity_shares(generators: Generators, units: Bools) -> Floats:
    """Each unit's share of its bus's output: by Pmax, or equal where the bus has no capacity."""
    return _shares(generators.bus, units, participation(generators, units))


def split_by_capacity(network: Network, units: Bools, bus_p: Floats) -> Floats:
    return bus_p[network.generators.bus] * capacity_shares(network.generators, units)


class ReactiveSplit:
    """The units on a bus are all at the same fraction of their range."""

    def __init__(self, generators: Generators, units: Bools, place: Ints) -> None:
        """`place` is where each unit's bus will be among the outputs."""
        self.units, self.place = units, place
        self.limits = np.array([generators.q_min, generators.q_max])
        is_finite = np.isfinite(self.limits)
        finite = np.where(is_finite, abs(self.limits), 0).sum(axis=0) * units
        self.finite_at_bus = np.bincount(place, finite)[place]
        is_alone = np.bincount(place, units)[place] == 1
        self.line = self._line(1.0) if (is_finite.all(axis=0) | is_alone)[units].all() else None

    def of(self, bus_q: Floats) -> Floats:
        offset, share = self.line or self._line(abs(bus_q[self.place]) + self.finite_at_bus)
        return offset + share * bus_q[self.place]

    def _line(self, wide: Floats | float) -> tuple[Floats, Floats]:
        """An infinite limit becomes one just `wide` enough for anything that its bus could ask."""
        limits, place = self.limits, self.place
        low, high = np.where(np.isfinite(limits), limits, np.sign(limits) * wide) * self.units
        share = _shares(place, self.units, high - low)
        return low - share * np.bincount(place, low)[place], share


def _shares(bus: Ints, units: Bools, weights: Floats) -> Floats:
    weights = np.where(np.bincount(bus, weights)[bus] > 0, weights, units)
    at_bus = np.bincount(bus, weights)[bus]
    return np.asarray(weights / np.where(at_bus > 0, at_bus, 1))

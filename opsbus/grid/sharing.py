"""How generators share a change in demand, and how those on one bus share its output."""

import numpy as np

from opsbus.arrays import Bools, Floats, Ints
from opsbus.grid.network import Generators, Network

# Stands in for an infinite limit where a share is in proportion to it. Per unit.
UNLIMITED = 1e4


def participation(generators: Generators, units: Bools) -> Floats:
    weights: Floats = generators.p_max.clip(0, UNLIMITED) * units
    return weights


def share_change(generators: Generators, gen_p: Floats, units: Bools, change: float) -> Floats:
    """Outputs after `units` take up `change` in proportion to Pmax, within their limits.

    What they have no room for is left out, so in a power flow it falls to the slack.
    """
    room = generators.p_max - gen_p if change > 0 else gen_p - generators.p_min
    weights = participation(generators, units)
    movers = np.flatnonzero((room > 0) & (weights > 0))
    if not change or not len(movers):
        return gen_p
    room, weights = room[movers].clip(max=abs(change)), weights[movers]
    # Each unit moves by min(room, level·weight). The total is piecewise linear in the level.
    order = np.argsort(room / weights)
    levels = (room / weights)[order]
    totals = room[order].cumsum() + levels * (weights.sum() - weights[order].cumsum())
    level = np.interp(abs(change), np.append(0, totals), np.append(0, levels))
    shared = gen_p.copy()
    shared[movers] += np.sign(change) * np.minimum(room, level * weights)
    return shared


def split_by_capacity(network: Network, units: Bools, bus_p: Floats) -> Floats:
    """Each unit's part of its bus's `bus_p`: by Pmax, or equal where the bus has no capacity."""
    weights = participation(network.generators, units)
    return _split(network.generators.bus, units, weights, bus_p)


def split_reactive(network: Network, units: Bools, bus_q: Floats) -> Floats:
    """Each unit's part of its bus's `bus_q`: all are at the same fraction of their range."""
    generators = network.generators
    # An infinite limit becomes one just wide enough for anything that its bus could ask.
    limits = np.array([generators.q_min, generators.q_max])
    finite = np.where(np.isfinite(limits), abs(limits), 0).sum(axis=0) * units
    wide = (abs(bus_q) + network.at_buses(finite))[generators.bus]
    low, high = np.where(np.isfinite(limits), limits, np.sign(limits) * wide) * units
    shares: Floats = low + _split(generators.bus, units, high - low, bus_q - network.at_buses(low))
    return shares


def _split(bus: Ints, units: Bools, weights: Floats, totals: Floats) -> Floats:
    weights = np.where(np.bincount(bus, weights)[bus] > 0, weights, units)
    at_bus = np.bincount(bus, weights)[bus]
    return totals[bus] * weights / np.where(at_bus > 0, at_bus, 1)

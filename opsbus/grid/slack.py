"""The slack's limits.

In the intact grid the slack gives whatever balances its island and holds its voltage, and passing
a limit is a violation. After an outage it keeps to its ranges like any other unit.
"""

from collections.abc import Iterator

import numpy as np

from opsbus.arrays import Bools, Floats
from opsbus.grid.findings import Violation
from opsbus.grid.network import OperatingPoint
from opsbus.grid.sharing import UnitRanges, response_range
from opsbus.grid.topology import Topology

OUTPUT_TOLERANCE = 1e-3  # per unit: 0.1 MW or Mvar on a base of 100 MVA


def unit_ranges(topology: Topology, point: OperatingPoint) -> UnitRanges:
    """The units' own ranges. Files that do not know the slack's give it 0 to 0, which is none."""
    network = topology.network
    units = network.generators
    on_slack = topology.slack_units
    # A condenser has 0 to 0 MW too, but its file shows it at 0 MW.
    no_active = (units.p_min == 0) & (units.p_max == 0) & (network.point.gen_p != 0)
    has_reactive = on_slack & ((units.q_min != 0) | (units.q_max != 0))
    no_reactive = on_slack & (network.at_buses(has_reactive) == 0)[units.bus]
    return UnitRanges(
        np.where(no_active, np.where(on_slack, -np.inf, point.gen_p), units.p_min),
        np.where(no_active, np.where(on_slack, np.inf, point.gen_p), units.p_max),
        np.where(no_reactive, -np.inf, units.q_min),
        np.where(no_reactive, np.inf, units.q_max),
    )


def ranges_after_outage(topology: Topology, solved: OperatingPoint) -> UnitRanges:
    """A unit that is outside its range already may stay where it is, but go no further."""
    own = unit_ranges(topology, solved)
    p_low, p_high = response_range(topology.network.generators, solved.gen_p)
    is_unlimited = np.isneginf(own.p_low) & np.isposinf(own.p_high)
    may_be_outside = topology.slack_units | ~topology.regulating
    return UnitRanges(
        np.where(is_unlimited, -np.inf, p_low),
        np.where(is_unlimited, np.inf, p_high),
        np.where(may_be_outside, np.minimum(own.q_low, solved.gen_q), own.q_low),
        np.where(may_be_outside, np.maximum(own.q_high, solved.gen_q), own.q_high),
    )


def slack_violations(
    topology: Topology, solved: OperatingPoint, *, q_limits: bool
) -> list[Violation]:
    """Those of the intact grid."""
    ranges = unit_ranges(topology, solved)
    base_mva = topology.network.base_mva
    on_slack = topology.slack_units
    found = list(_short_islands(topology, solved, ranges))
    checked = on_slack & _is_bus_outside(topology, solved.gen_p, ranges.p_low, ranges.p_high)
    for unit, value, limit in _outside(checked, solved.gen_p, ranges.p_low, ranges.p_high):
        found.append(Violation.of_power("generation", f"gen.{unit + 1}", value, limit, base_mva))
    checked = on_slack & q_limits
    for unit, value, limit in _outside(checked, solved.gen_q, ranges.q_low, ranges.q_high):
        found.append(Violation.of_power("reactive", f"gen.{unit + 1}", value, limit, base_mva))
    return found


def _is_bus_outside(topology: Topology, output: Floats, low: Floats, high: Floats) -> Bools:
    """For each unit: whether those on its bus, which can trade output, are outside together."""
    network = topology.network
    total, least, most = (
        network.at_buses(np.where(topology.running, values, 0)) for values in (output, low, high)
    )
    return np.asarray(abs(total - total.clip(least, most)) > OUTPUT_TOLERANCE)[
        network.generators.bus
    ]


def _short_islands(
    topology: Topology, solved: OperatingPoint, ranges: UnitRanges
) -> Iterator[Violation]:
    network = topology.network
    running = topology.running
    most = np.where(network.generators.follows_weather, solved.gen_p, ranges.p_high)
    island = topology.island[network.generators.bus[running]]
    needed = np.bincount(island, solved.gen_p[running]).astype(float)
    low = np.bincount(island, ranges.p_low[running]).astype(float)
    high = np.bincount(island, most[running]).astype(float)
    for label, value, limit in _outside(np.ones(len(needed), bool), needed, low, high):
        slack = network.buses.id[topology.slack & (topology.island == label)][0]
        yield Violation.of_power("reserve", f"bus.{slack}", value, limit, network.base_mva)


def _outside(
    checked: Bools, values: Floats, low: Floats, high: Floats
) -> Iterator[tuple[int, float, float]]:
    """The position, the value and the limit of each that is outside its range."""
    nearest = values.clip(low, high)
    for k in np.flatnonzero(checked & (abs(values - nearest) > OUTPUT_TOLERANCE)).tolist():
        yield k, float(values[k]), float(nearest[k])

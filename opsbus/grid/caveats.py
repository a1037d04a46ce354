"""What a verdict does not cover. Each caveat is a clause to follow "secure, but"."""

from collections.abc import Iterator

import numpy as np

from opsbus.arrays import Bools, Floats
from opsbus.grid.monitoring import Monitoring
from opsbus.grid.network import BusKind, OperatingPoint
from opsbus.grid.outages import DEFAULT_CRITERIA, Criteria
from opsbus.grid.slack import OUTPUT_TOLERANCE, unit_ranges
from opsbus.grid.topology import Topology

PLACEHOLDERS = 9900, 9999, 99990, 99999  # what files write for a limit in MVA that they lack
WIDEST_BAND = 0.5, 1.5  # per unit; a limit this far out is never reached
FAR_OUTSIDE = 0.05  # of a unit's range, so that a meter's noise does not count


def caveats(
    topology: Topology, solved: OperatingPoint, criteria: Criteria = DEFAULT_CRITERIA
) -> list[str]:
    """For the intact grid."""
    monitoring = criteria.monitoring
    found = [*topology.network.caveats, *monitoring.caveats]
    found += _of_the_network(topology, solved, monitoring)
    if criteria.unlimited_slack:
        found.append("the slack's limits and the reserve are not checked")
    if not criteria.q_limits:
        found.append("reactive limits are not enforced")
    return found + list(_of_the_units(topology, solved, criteria))


def outage_caveats(topology: Topology, solved: OperatingPoint, criteria: Criteria) -> list[str]:
    """For the grid and its outages."""
    found = caveats(topology, solved, criteria)
    if not isinstance(criteria.outages, str):
        closed = topology.in_service.tolist()
        running = topology.running.tolist()
        does_nothing = [
            not any(closed[k] for k in outage.branches)
            and not any(running[k] for k in outage.generators)
            for outage in criteria.outages
        ]
        among = np.ones(len(does_nothing), bool)
        found += _counted(
            np.array(does_nothing, bool), among, "outages", "nothing in service to lose"
        )
    return found


def doubtful_buses(count: int, unobservable: list[int], suspect: list[int]) -> Iterator[str]:
    """For an estimated state."""
    for buses, what in (
        (unobservable, "filled in, not measured"),
        (suspect, "suspect, so no limit there is known to be met"),
    ):
        if buses:
            yield f"{len(buses):,} of {count:,} buses {'is' if len(buses) == 1 else 'are'} {what}"


def _of_the_network(
    topology: Topology, solved: OperatingPoint, monitoring: Monitoring
) -> Iterator[str]:
    network = topology.network
    buses = network.buses
    count = len(network.branches)
    watched = monitoring.watches(count + len(buses))
    live = np.append(topology.in_service, topology.energised & ~buses.is_star)
    branches_watched, buses_watched = np.split(watched & live, [count])
    adjective = ""
    if (live & ~watched).any():
        adjective = "watched "
        yield (
            f"only {branches_watched.sum():,} of {live[:count].sum():,} branches and "
            f"{buses_watched.sum():,} of {live[count:].sum():,} buses are watched"
        )
    rating = network.branches.rate_a * network.base_mva
    for branch, normal, _ in monitoring.ratings:
        rating[branch] = normal * network.base_mva
    unrated = (rating == 0) | is_placeholder(rating)
    yield from _counted(unrated, branches_watched, f"{adjective}branches", "no rating")
    unbanded = (buses.vm_min <= WIDEST_BAND[0]) | (buses.vm_max >= WIDEST_BAND[1])
    for bus, low, high in monitoring.bands:
        unbanded[bus] = low <= WIDEST_BAND[0] or high >= WIDEST_BAND[1]
    yield from _counted(unbanded, buses_watched, f"{adjective}buses", "no voltage band")
    dead = ~topology.energised & (buses.kind != BusKind.ISOLATED)
    dead_load = solved.load_p.clip(min=0)[dead].sum()
    if dead_load > OUTPUT_TOLERANCE:
        yield f"{dead_load * network.base_mva:,.0f} MW of load is cut off already"


def _of_the_units(topology: Topology, solved: OperatingPoint, criteria: Criteria) -> Iterator[str]:
    ranges = unit_ranges(topology, solved)
    running = topology.running
    base_mva = topology.network.base_mva
    unlimited = is_placeholder(ranges.p_high * base_mva)
    if not criteria.unlimited_slack:
        yield from _counted(unlimited, running, "running units", "no MW limit")
    if criteria.q_limits:
        unlimited = is_placeholder(ranges.q_high * base_mva)
        yield from _counted(unlimited, topology.regulating, "regulating units", "no Mvar limit")
    outside = abs(solved.gen_p - solved.gen_p.clip(ranges.p_low, ranges.p_high))
    span = np.nan_to_num(ranges.p_high - ranges.p_low, posinf=0)
    is_far_out = (outside > FAR_OUTSIDE * span + OUTPUT_TOLERANCE) & ~topology.slack_units
    yield from _counted(is_far_out, running, "running units", "an output outside the MW range")


def is_placeholder(limit: Floats) -> Bools:
    return np.asarray(np.isin(limit.round(3), PLACEHOLDERS) | (limit > max(PLACEHOLDERS)))


def _counted(found: Bools, among: Bools, things: str, what: str) -> Iterator[str]:
    count = np.count_nonzero(found & among)
    if count:
        verb = "has" if count == 1 else "have"
        yield f"{count:,} of {np.count_nonzero(among):,} {things} {verb} {what}"

"""Which buses are energised, how they form islands, and where each island's slack is."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from opsbus.arrays import Bools, Floats, Ints
from opsbus.grid.network import BusKind, Network, OperatingPoint
from opsbus.grid.sharing import UnitRanges


@dataclass(frozen=True, eq=False)
class Topology:
    network: Network
    island: Ints  # a label for each bus
    energised: Bools
    slack: Bools
    in_service: Bools  # branches that are closed between energised buses
    running: Bools  # generators that are online at an energised bus
    notices: tuple[str, ...]
    depends_on_load: bool = False  # it has an island that lives only if it can carry its load
    ranges: UnitRanges | None = None  # after an outage, when the slack has limits too

    @property
    def switching(self) -> bytes:
        """Equal for topologies that have the same elements in service."""
        return self.in_service.tobytes() + self.running.tobytes()

    @cached_property
    def regulating(self) -> Bools:
        """The running units that hold their bus's voltage. One on a load bus keeps its Q."""
        controlled = (self.network.buses.kind != BusKind.LOAD) | self.slack
        return np.asarray(self.running & controlled[self.network.generators.bus])

    @cached_property
    def slack_units(self) -> Bools:
        return np.asarray(self.running & self.slack[self.network.generators.bus])

    @cached_property
    def reactive_range(self) -> tuple[Floats, Floats]:
        """What a power flow with reactive limits lets each unit give."""
        if self.ranges:
            return self.ranges.q_low, self.ranges.q_high
        generators = self.network.generators
        low = np.where(self.slack_units, -np.inf, generators.q_min)
        high = np.where(self.slack_units, np.inf, generators.q_max)
        return low, high

    @cached_property
    def stranded(self) -> Bools:
        """The buses that are cut off from the remote bus whose voltage they should hold."""
        remote = self.network.buses.remote_bus
        reached = self.energised[remote] & (self.island[remote] == self.island)
        return np.asarray((remote >= 0) & ~reached)

    @cached_property
    def held_bus(self) -> Ints:
        """For each unit, the bus whose voltage it would hold."""
        bus = self.network.generators.bus
        remote = self.network.buses.remote_bus[bus]
        return np.where((remote < 0) | self.stranded[bus], bus, remote)

    @cached_property
    def holds_setpoint(self) -> Bools:
        """The regulating units, less those that only keep their own bus where it was."""
        return np.asarray(self.regulating & ~self.stranded[self.network.generators.bus])

    @cached_property
    def is_regulated(self) -> Bools:
        """The buses whose voltage some unit holds."""
        return np.bincount(self.held_bus[self.regulating], minlength=len(self.island)) > 0

    def setpoints_at(self, vm: Floats, last: Floats) -> Floats:
        """The set-points with which the units would hold these voltages."""
        follows = self.running & ~self.stranded[self.network.generators.bus]
        return np.where(follows, vm[self.held_bus], last)

    @cached_property
    def bridges(self) -> dict[int, Ints]:
        """Each branch whose loss splits an island, with the buses that it parts from the slack."""
        return _find_bridges(self)


def label_islands(network: Network, in_service: Bools) -> Ints:
    ends = network.branches.from_bus[in_service], network.branches.to_bus[in_service]
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(len(network.buses),) * 2)
    labels: Ints = connected_components(graph.tocsr(), directed=False)[1]
    return labels


def choose_slack(network: Network, candidates: Bools) -> int:
    """The bus of the largest candidate unit, preferring those that control voltage."""
    units = np.flatnonzero(candidates)
    bus = network.generators.bus[units]
    on_load_bus = network.buses.kind[bus] == BusKind.LOAD
    return int(bus[np.lexsort((-network.generators.p_max[units], on_load_bus))[0]])


def find_topology(network: Network, point: OperatingPoint) -> Topology:
    """An island is energised if it has a running slack, is the largest, or can carry its load."""
    recent = recent_topology(network, point)
    return _find_topology(network, point) if recent.depends_on_load else recent


def _find_topology(network: Network, point: OperatingPoint) -> Topology:
    buses, branches, gen_bus = network.buses, network.branches, network.generators.bus
    usable = buses.kind != BusKind.ISOLATED
    closed = point.branch_closed & usable[branches.from_bus] & usable[branches.to_bus]
    online = point.gen_online & usable[gen_bus]
    island = label_islands(network, closed)
    slack = (buses.kind == BusKind.SLACK) & (network.at_buses(online) > 0)

    notices, depends_on_load = [], False
    size = np.bincount(island)
    for label in np.setdiff1d(island[gen_bus[online]], island[slack]):
        units = online & (island[gen_bus] == label)
        capacity, demand = (
            network.generators.p_max[units].sum(),
            (point.load_p - buses.link_p)[island == label].sum(),
        )
        depends_on_load |= size[label] < size.max()
        if size[label] == size.max() or 0 < demand <= capacity:
            chosen = choose_slack(network, units)
            slack[chosen] = True
            notices.append(
                f"bus {buses.id[chosen]} is taken as the slack of its island, "
                "which has no slack bus with a running generator"
            )
    energised = np.isin(island, island[slack])
    if (dead := usable & ~energised & ~buses.is_star).any():
        notices.append(_cut_off_notice(network, dead, point.load_p))
    in_service, running = closed & energised[branches.from_bus], online & energised[gen_bus]
    return Topology(
        network,
        island,
        energised,
        slack,
        in_service,
        running,
        tuple(notices),
        bool(depends_on_load),
    )


@dataclass(frozen=True)
class _Switched:
    network: Network
    switching: bytes
    point: OperatingPoint = field(compare=False)


def recent_topology(network: Network, point: OperatingPoint) -> Topology:
    """As found for a recent point with the same switching, though its loads may have differed."""
    return _recent_topology(_Switched(network, point.switching, point))


@lru_cache(maxsize=8)
def _recent_topology(switched: _Switched) -> Topology:
    return _find_topology(switched.network, switched.point)


def _cut_off_notice(network: Network, dead: Bools, load_p: Floats) -> str:
    ids = network.buses.id[dead]
    listed = ", ".join(map(str, ids[:10])) + (f" and {len(ids) - 10} more" if len(ids) > 10 else "")
    lost_mw = load_p[dead].sum() * network.base_mva
    subject = f"buses {listed} are" if len(ids) > 1 else f"bus {listed} is"
    return f"{subject} cut off and not solved, with {lost_mw:.1f} MW of load"


def _find_bridges(topology: Topology) -> dict[int, Ints]:
    """Tarjan's search: a branch is a bridge if nothing below it links back above it."""
    branches, bus_count = topology.network.branches, len(topology.island)
    links: list[list[tuple[int, int]]] = [[] for _ in range(bus_count)]
    from_bus, to_bus = branches.from_bus.tolist(), branches.to_bus.tolist()
    for branch in np.flatnonzero(topology.in_service).tolist():
        links[from_bus[branch]].append((to_bus[branch], branch))
        links[to_bus[branch]].append((from_bus[branch], branch))

    visited: list[int] = []
    entered, highest = [-1] * bus_count, [0] * bus_count
    spans = {}
    for root in np.flatnonzero(topology.slack).tolist():
        path = [(root, -1)] if entered[root] < 0 else []
        while path:
            bus, came_by = path[-1]
            if entered[bus] < 0:
                entered[bus] = highest[bus] = len(visited)
                visited.append(bus)
            if links[bus]:
                neighbour, branch = links[bus].pop()
                if entered[neighbour] < 0:
                    path.append((neighbour, branch))
                elif branch != came_by:
                    highest[bus] = min(highest[bus], entered[neighbour])
                continue
            path.pop()
            if path:
                parent = path[-1][0]
                highest[parent] = min(highest[parent], highest[bus])
                if highest[bus] == entered[bus]:
                    spans[came_by] = slice(entered[bus], len(visited))
    order = np.array(visited)
    return {branch: order[span] for branch, span in spans.items()}

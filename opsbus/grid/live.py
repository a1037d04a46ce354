"""An operating point that follows partial updates of loads and outputs."""

from dataclasses import dataclass, replace

import numpy as np

from opsbus.arrays import Bools, Floats, Ints, replaced
from opsbus.grid.loads import demand, drawn_load, with_drawn_load
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.outages import Outage
from opsbus.grid.sharing import share_change
from opsbus.grid.topology import Topology, find_topology


@dataclass(frozen=True, eq=False)
class LiveGrid:
    """Changes in demand are shared from the last known dispatch, not from one another.

    So a load that comes and goes leaves the units where they were, even if it drove some of them
    to their limits.
    """

    topology: Topology
    point: OperatingPoint
    known_gen_p: Floats
    known_load_p: Floats  # the demand that went with it
    q_per_p: Floats  # each load's; it outlasts a spell at zero, and is NaN if there never was one
    reported_online: Bools  # unlike the point's, it includes units in an island that is dead

    @classmethod
    def at(
        cls, topology: Topology, point: OperatingPoint, reported_online: Bools | None = None
    ) -> "LiveGrid":
        online = point.gen_online if reported_online is None else reported_online
        return cls(
            topology,
            point,
            point.gen_p,
            point.load_p,
            _ratio(point.load_q, point.load_p, np.nan),
            online,
        )

    @property
    def network(self) -> Network:
        return self.topology.network

    def with_loads(self, buses: Ints, p: Floats, q: Floats | None = None) -> "LiveGrid":
        point, ratio = self.point, self.q_per_p[buses]
        if q is None:
            q = np.where(np.isnan(ratio), point.load_q[buses], ratio * p)
        else:
            ratio = _ratio(q, p, ratio)
        load_p, load_q = replaced(point.load_p, buses, p), replaced(point.load_q, buses, q)
        gen_p = _shared(
            self.topology, self.known_gen_p, self.topology.running, load_p - self.known_load_p
        )
        point = replace(point, load_p=load_p, load_q=load_q, gen_p=gen_p)
        return replace(self, point=point, q_per_p=replaced(self.q_per_p, buses, ratio))

    def with_metered_loads(self, buses: Ints, p: Floats, q: Floats | None = None) -> "LiveGrid":
        """For values that hold at the present voltages, and not at 1 pu."""
        network, point = self.network, self.point
        if not network.has_varying_loads:
            return self.with_loads(buses, p, q)
        drawn = drawn_load(network, point)
        metered_q = drawn.imag if q is None else replaced(drawn.imag, buses, q)
        nominal = with_drawn_load(network, point, replaced(drawn.real, buses, p), metered_q)
        return self.with_loads(
            buses, nominal.load_p[buses], None if q is None else nominal.load_q[buses]
        )

    def with_outputs(self, units: Ints, p: Floats, vm: Floats | None = None) -> "LiveGrid":
        """The other units share the difference. A voltage applies to all that hold its bus."""
        point, held = self.point, self.topology.held_bus
        gen_p, others = replaced(point.gen_p, units, p), self.topology.running.copy()
        others[units] = False
        gen_p = _shared(self.topology, gen_p, others, self.network.at_buses(point.gen_p - gen_p))
        if vm is not None:
            wanted = replaced(np.zeros(len(point.vm)), held[units], vm)[held]
            point = replace(point, gen_vm=np.where(wanted > 0, wanted, point.gen_vm))
        return replace(
            self, point=replace(point, gen_p=gen_p), known_gen_p=gen_p, known_load_p=point.load_p
        )

    def after(self, outage: Outage, *, restored: bool = False) -> "LiveGrid":
        """With elements switched off, or on again. The units share what that takes or brings."""
        before, point = self.topology, outage.switched(self.point, on=restored)
        topology = find_topology(self.network, point)
        gen_p = point.gen_p * (before.running & topology.running)
        drawn = demand(self.network, point).real
        deficit = drawn * topology.energised - self.network.at_buses(gen_p)
        surplus = self.network.at_buses(point.gen_p * before.running) - drawn * before.energised
        # An island's losses go with its largest part.
        size = np.bincount(topology.island)[topology.island]
        for label in np.unique(before.island[before.energised]):
            was_in = before.island == label
            deficit[np.argmax(size * was_in)] += surplus[was_in].sum()
        gen_p = _shared(topology, gen_p, topology.running, deficit)
        return LiveGrid.at(topology, replace(point, gen_p=gen_p))

    def starting_from(self, solved: OperatingPoint) -> "LiveGrid":
        """With a solution's voltages and reactive outputs as the next solve's first guess."""
        gen_q = np.where(self.topology.regulating, solved.gen_q, self.point.gen_q)
        return replace(self, point=replace(self.point, vm=solved.vm, va=solved.va, gen_q=gen_q))


def _shared(topology: Topology, gen_p: Floats, units: Bools, more_demand: Floats) -> Floats:
    """Each island's units take up the added demand at its buses."""
    generators, island = topology.network.generators, topology.island
    by_island = np.bincount(island, more_demand * topology.energised)
    for label in np.flatnonzero(by_island):
        gen_p = share_change(
            generators, gen_p, units & (island[generators.bus] == label), by_island[label]
        )
    return gen_p


def _ratio(q: Floats, p: Floats, otherwise: Floats | float) -> Floats:
    has_p = abs(p) > 1e-9  # a load derived from voltages is never exactly zero
    return np.where(has_p, q / np.where(has_p, p, 1), otherwise)

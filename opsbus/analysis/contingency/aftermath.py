"""What an outage does before any equation is solved.

The main part of a split island lives on: the one with most buses, among those with a running
unit. Lost generation and load are shared in proportion to Pmax. An island that loses its slack
takes its largest unit's bus.
"""

from dataclasses import dataclass, replace

import numpy as np

from opsbus.analysis.powerflow.failure import DivergedError
from opsbus.analysis.powerflow.solve import PowerFlow, solve_closest, solve_from
from opsbus.arrays import Bools, Floats, Ints
from opsbus.grid.admittance import Admittances
from opsbus.grid.outages import Outage
from opsbus.grid.sharing import share_change
from opsbus.grid.topology import Topology, choose_slack, label_islands

_NONE = np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Aftermath:
    branches: list[int]  # those lost that were in service
    dead_buses: Ints
    lost_units: Ints
    slack: Bools  # the base case's own array unless it changed
    gen_p: Floats  # likewise
    lost_load: float = 0.0
    shortfall: float = 0.0  # what no unit has room for, and the slack is left with

    @classmethod
    def none(cls, base: PowerFlow) -> "Aftermath":
        return cls([], _NONE, _NONE, base.topology.slack, base.point.gen_p)

    def topology(self, before: Topology) -> Topology:
        branches = before.network.branches
        energised, running = before.energised.copy(), before.running.copy()
        energised[self.dead_buses] = running[self.lost_units] = False
        in_service = before.in_service & energised[branches.from_bus] & energised[branches.to_bus]
        in_service[self.branches] = False
        return replace(
            before, energised=energised, slack=self.slack, in_service=in_service, running=running
        )


def find_aftermath(base: PowerFlow, outage: Outage) -> Aftermath:
    topology, point, generators = base.topology, base.point, base.network.generators
    branches = [branch for branch in outage.branches if topology.in_service[branch]]
    if not outage.generators and len(branches) == 1 and branches[0] not in topology.bridges:
        return Aftermath(branches, _NONE, _NONE, topology.slack, point.gen_p)

    running = topology.running.copy()
    running[list(outage.generators)] = False
    dead = _cut_off(topology, branches, running)
    running &= ~dead[generators.bus]
    dead_buses, lost_units = np.flatnonzero(dead), np.flatnonzero(topology.running & ~running)

    slack, gen_p, shortfall = topology.slack, point.gen_p * running, 0.0
    if slack[generators.bus[lost_units]].any():
        slack = slack & (base.network.at_buses(running) > 0)
    lost_load = base.load.real[dead_buses]
    unit_island = topology.island[generators.bus]
    for island in {*unit_island[lost_units].tolist(), *topology.island[dead_buses].tolist()}:
        units = running & (unit_island == island)
        if not units.any():
            continue
        if not slack[generators.bus[units]].any():
            slack[choose_slack(base.network, units)] = True
        change = point.gen_p[lost_units] @ (unit_island[lost_units] == island)
        change -= (lost_load - base.network.buses.link_p[dead_buses]) @ (
            topology.island[dead_buses] == island
        )
        before, gen_p = gen_p, share_change(generators, gen_p, units, change)
        shortfall += change - (gen_p - before).sum()
    return Aftermath(
        branches, dead_buses, lost_units, slack, gen_p, float(lost_load.sum()), shortfall
    )


def _cut_off(topology: Topology, branches: list[int], running: Bools) -> Bools:
    part = topology.island
    if len(branches) > 1:
        in_service = topology.in_service.copy()
        in_service[branches] = False
        part = label_islands(topology.network, in_service)
    elif branches and branches[0] in topology.bridges:
        part = part.copy()
        part[topology.bridges[branches[0]]] = part.max() + 1

    size = np.bincount(part)
    unit_bus = topology.network.generators.bus[running]
    survives = np.zeros(len(size), bool)
    candidates = np.flatnonzero(np.bincount(part[unit_bus], minlength=len(size)))
    if len(candidates) > 1:
        island, has_slack = np.zeros(len(size), int), np.zeros(len(size), bool)
        island[part[unit_bus]] = topology.island[unit_bus]
        has_slack[part[topology.slack]] = True
        ranked = candidates[np.lexsort((~has_slack[candidates], -size[candidates]))]
        candidates = ranked[np.unique(island[ranked], return_index=True)[1]]
    survives[candidates] = True
    dead: Bools = topology.energised & ~survives[part]
    return dead


def solve_alone(
    base: PowerFlow, aftermath: Aftermath, *, q_limits: bool, fraction: float = 1.0
) -> PowerFlow:
    """One outage by Newton in double precision, then by the trust region. Raises DivergedError.

    With a `fraction` below 1, only that share of each branch's admittance is lost.
    """
    topology = aftermath.topology(base.topology)
    weight = np.where(topology.in_service, 1.0, 0.0)
    weight[aftermath.branches] = 1 - fraction
    y = Admittances(*(part * weight for part in base.admittances))
    start = replace(base.point, gen_p=aftermath.gen_p)
    try:
        return solve_from(topology, start, y, q_limits=q_limits)
    except DivergedError:
        if fraction < 1:
            raise
    return solve_closest(topology, start, y, q_limits=q_limits)

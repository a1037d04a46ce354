"""What an outage does before any equation is solved.

The main part of a split island lives on: the one with most buses, among those with a running
unit. Lost generation and load are shared in proportion to Pmax. An island that loses its slack
takes its largest unit's bus.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from opsbus.analysis.powerflow.failure import DivergedError
from opsbus.analysis.powerflow.solve import PowerFlow, solve_closest, solve_from
from opsbus.arrays import Bools, Floats, Ints
from opsbus.grid.admittance import Admittances
from opsbus.grid.network import OperatingPoint
from opsbus.grid.outages import Outage
from opsbus.grid.sharing import Sharing
from opsbus.grid.topology import Topology, choose_slack, label_islands

_NONE = np.zeros(0, np.int64)


class Aftermath(NamedTuple):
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

    def start(
        self, base: PowerFlow, fraction: float = 1.0
    ) -> tuple[Topology, OperatingPoint, Admittances]:
        """The grid just after it, at the voltages from before."""
        topology = self.topology(base.topology)
        weight = np.where(topology.in_service, 1.0, 0.0)
        weight[self.branches] = 1 - fraction
        y = Admittances(*(part * weight for part in base.admittances))
        return topology, replace(base.point, gen_p=self.gen_p), y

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
    topology = base.topology
    branches = [branch for branch in outage.branches if topology.in_service[branch]]
    if outage.generators or len(branches) != 1:
        return _after_any(base, branches, outage.generators)
    if (beyond := topology.bridges.get(branches[0])) is None:
        return Aftermath(branches, _NONE, _NONE, topology.slack, base.point.gen_p)
    island = int(topology.island[beyond[0]])
    if len(beyond) > _facts(base).most_cut_off[island]:
        return _after_any(base, branches, ())
    lost_units = [unit for bus in beyond.tolist() for unit in _facts(base).units_at[bus]]
    return _shared(base, branches, beyond, np.array(lost_units, int), topology.slack, [island])


class _Facts:
    """What the outages of one base case have in common."""

    def __init__(self, base: PowerFlow) -> None:
        topology, generators = base.topology, base.network.generators
        self.unit_island = topology.island[generators.bus]
        self.drawn = base.load.real - base.network.buses.link_p
        # Up to this size, the part beyond a bridge is the one that dies, and has no slack.
        has_one_slack = np.bincount(topology.island, topology.slack) == 1
        self.most_cut_off = (np.bincount(topology.island) // 2 * has_one_slack).tolist()
        self.units_at: dict[int, list[int]] = defaultdict(list)
        for unit in np.flatnonzero(topology.running).tolist():
            self.units_at[int(generators.bus[unit])].append(unit)
        self.gen_p = base.point.gen_p * topology.running

        @cache
        def sharing(island: int, is_up: bool) -> Sharing:
            units = topology.running & (self.unit_island == island)
            return Sharing(generators, self.gen_p, units, is_up)

        self.sharing = sharing


_facts = lru_cache(maxsize=1)(_Facts)


def _after_any(base: PowerFlow, branches: list[int], units: tuple[int, ...]) -> Aftermath:
    topology, bus, unit_island = (
        base.topology,
        base.network.generators.bus,
        _facts(base).unit_island,
    )
    running = topology.running.copy()
    running[list(units)] = False
    dead = _cut_off(topology, branches, running)
    running &= ~dead[bus]
    dead_buses, lost_units = np.flatnonzero(dead), np.flatnonzero(topology.running & ~running)
    slack, alive = topology.slack, []
    if slack[bus[lost_units]].any():
        slack = slack & (base.network.at_buses(running) > 0)
    for island in {*unit_island[lost_units].tolist(), *topology.island[dead_buses].tolist()}:
        if (left := running & (unit_island == island)).any():
            alive.append(island)
            if not slack[bus[left]].any():
                slack[choose_slack(base.network, left)] = True
    return _shared(base, branches, dead_buses, lost_units, slack, alive)


def _shared(
    base: PowerFlow, branches: list[int], dead: Ints, lost: Ints, slack: Bools, islands: list[int]
) -> Aftermath:
    """The units that are left in these islands share what each has lost."""
    facts, island_of = _facts(base), base.topology.island
    gen_p, shortfall, units, buses = facts.gen_p.copy(), 0.0, lost.tolist(), dead.tolist()
    for island in islands:
        change = sum(gen_p[unit] for unit in units if facts.unit_island[unit] == island)
        change -= sum(facts.drawn[bus] for bus in buses if island_of[bus] == island)
        gen_p += (moves := facts.sharing(island, bool(change > 0)).moves(change, units))
        shortfall += change - moves.sum()
    gen_p[lost] = 0
    lost_load = sum(base.load[bus].real for bus in buses)
    return Aftermath(branches, dead, lost, slack, gen_p, float(lost_load), shortfall)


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
    topology, start, y = aftermath.start(base, fraction)
    try:
        return solve_from(topology, start, y, q_limits=q_limits)
    except DivergedError:
        if fraction < 1:
            raise
    return solve_closest(topology, start, y, q_limits=q_limits, starts_near=True)

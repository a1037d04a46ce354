"""What an outage does before any equation is solved.

When it splits an island, each part lives on if it has load that its running units can match. So
does the main part, the one that can serve the most load, even if it is short. In each, the units
share the loss in proportion to Pmax, and the largest takes over if there is no slack.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Bools, Floats, Ints
from opsbus.grid.admittance import Admittances
from opsbus.grid.islands import Island, find_islands
from opsbus.grid.network import OperatingPoint
from opsbus.grid.outages import Outage
from opsbus.grid.sharing import Sharing, UnitRanges, share_change
from opsbus.grid.slack import ranges_after_outage
from opsbus.grid.topology import Topology, choose_slack, label_islands

_NONE = np.zeros(0, np.int64)


class Aftermath(NamedTuple):
    branches: list[int]  # those lost that were in service
    dead_buses: Ints
    lost_units: Ints
    slack: Bools  # the base case's own array unless it changed
    gen_p: Floats  # likewise
    islands: tuple[Island, ...] = ()  # every one that lives, starting with those `parted`
    ranges: UnitRanges | None = None  # nil if the slack has no limits
    parted: tuple[Ints, ...] = ()  # the buses of each part that lives on beside a main part
    lost_load: float = 0.0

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

    def keeping(self, base: PowerFlow, kept: list[int]) -> "Aftermath":
        """With only these of the `parted` alive. The other islands do not notice."""
        after = self
        for k in reversed(range(len(self.parted))):
            if k in kept:
                continue
            buses = self.parted[k]
            units = self.islands[k].units
            after = after._replace(
                dead_buses=np.union1d(after.dead_buses, buses),
                lost_units=np.union1d(after.lost_units, np.flatnonzero(units)),
                slack=after.slack & ~np.isin(np.arange(len(after.slack)), buses),
                gen_p=after.gen_p * ~units,
                islands=after.islands[:k] + after.islands[k + 1 :],
                parted=after.parted[:k] + after.parted[k + 1 :],
                lost_load=after.lost_load + float(base.load[buses].real.sum()),
            )
        return after

    def topology(self, before: Topology) -> Topology:
        branches = before.network.branches
        energised = before.energised.copy()
        energised[self.dead_buses] = False
        running = before.running.copy()
        running[self.lost_units] = False
        in_service = before.in_service & energised[branches.from_bus] & energised[branches.to_bus]
        in_service[self.branches] = False
        island = before.island.copy()
        for buses in self.parted:
            island[buses] = island.max() + 1
        return replace(
            before,
            island=island,
            energised=energised,
            slack=self.slack,
            in_service=in_service,
            running=running,
            ranges=self.ranges,
        )


def find_aftermath(base: PowerFlow, outage: Outage, *, unlimited_slack: bool = False) -> Aftermath:
    before = _before(base, unlimited_slack)
    topology = base.topology
    branches = [branch for branch in outage.branches if topology.in_service[branch]]
    if outage.generators or len(branches) != 1:
        return _after_any(before, branches, outage.generators)
    beyond = topology.bridges.get(branches[0])
    if beyond is None:
        return Aftermath(branches, *before.unchanged)
    units = [unit for bus in beyond.tolist() for unit in before.units_at[bus]]
    if units and (before.drawn[beyond].sum() > 0 or topology.slack[beyond].any()):
        return _after_any(before, branches, ())
    return _shared(before, branches, beyond, np.array(units, int), topology.slack, ())


class _Before:
    """What the outages of one base case have in common."""

    def __init__(self, base: PowerFlow, unlimited_slack: bool) -> None:
        topology = base.topology
        generators = base.network.generators
        self.base = base
        self.unit_island = topology.island[generators.bus]
        self.drawn = base.load.real - base.network.buses.link_p
        self.gen_p = base.point.gen_p * topology.running
        ranges = ranges_after_outage(topology, base.point)
        self.p_low = ranges.p_low
        self.p_high = ranges.p_high
        self.ranges = None if unlimited_slack else ranges
        self.islands = find_islands(replace(topology, ranges=self.ranges), self.gen_p)
        islands = tuple(self.islands.values())
        self.unchanged = _NONE, _NONE, topology.slack, base.point.gen_p, islands, self.ranges
        self.units_at: dict[int, list[int]] = defaultdict(list)
        for unit in np.flatnonzero(topology.running).tolist():
            self.units_at[int(generators.bus[unit])].append(unit)

        @cache
        def sharing(label: int, is_up: bool) -> Sharing:
            return Sharing(generators, self.gen_p, self.islands[label].units, is_up)

        self.sharing = sharing


_before = lru_cache(maxsize=1)(_Before)


def _after_any(before: _Before, branches: list[int], units: tuple[int, ...]) -> Aftermath:
    topology = before.base.topology
    network = topology.network
    unit_bus = network.generators.bus
    running = topology.running.copy()
    running[list(units)] = False
    part = _parts(topology, branches)
    lives, is_main = _survivors(before, part, running)
    dead = topology.energised & ~lives[part]
    running &= ~dead[unit_bus]
    lost_units = np.flatnonzero(topology.running & ~running)
    parted = tuple(np.flatnonzero(part == label) for label in np.flatnonzero(lives & ~is_main))

    slack = topology.slack
    if parted or slack[unit_bus[lost_units]].any():
        slack = slack & (network.at_buses(running) > 0)
        for label in np.setdiff1d(np.flatnonzero(lives), part[slack]):
            slack[choose_slack(network, running & (part[unit_bus] == label))] = True
    return _shared(before, branches, np.flatnonzero(dead), lost_units, slack, parted)


def _parts(topology: Topology, branches: list[int]) -> Ints:
    """A label for each bus, once these branches are lost."""
    if len(branches) > 1:
        in_service = topology.in_service.copy()
        in_service[branches] = False
        return label_islands(topology.network, in_service)
    part = topology.island
    if branches and branches[0] in topology.bridges:
        part = part.copy()
        part[topology.bridges[branches[0]]] = part.max() + 1
    return part


def _survivors(before: _Before, part: Ints, running: Bools) -> tuple[Bools, Bools]:
    """By part: whether it lives, and whether it is the main part of its island."""
    topology = before.base.topology
    count = part.max() + 1
    unit_part = part[topology.network.generators.bus[running]]
    has_unit = np.bincount(unit_part, minlength=count) > 0
    if part is topology.island:
        return has_unit, has_unit

    load = np.bincount(part, before.drawn)
    least = np.bincount(unit_part, before.p_low[running], count)
    most = np.bincount(unit_part, before.p_high[running], count)
    can_balance = has_unit & (load > 0) & (least <= load) & (load <= most)

    island = np.zeros(count, int)
    island[part] = topology.island
    served = np.minimum(load, most).clip(min=0)
    has_slack = np.bincount(part, topology.slack) > 0
    ranked = np.lexsort((~has_slack, -np.bincount(part), -served))
    ranked = ranked[has_unit[ranked]]
    is_main = np.zeros(count, bool)
    is_main[ranked[np.unique(island[ranked], return_index=True)[1]]] = True
    return can_balance | is_main, is_main


def _shared(
    before: _Before,
    branches: list[int],
    dead: Ints,
    lost: Ints,
    slack: Bools,
    parted: tuple[Ints, ...],
) -> Aftermath:
    """The units that are left in each island share what it has lost."""
    topology = before.base.topology
    generators = topology.network.generators
    gen_p = before.gen_p.copy()
    gen_p[lost] = 0
    islands = []

    def add_island(units: Bools, slack_buses: list[int], shortfall: float) -> None:
        if slack is not topology.slack:
            slack_buses = np.unique(generators.bus[units & slack[generators.bus]]).tolist()
        islands.append(Island(generators, before.ranges, slack_buses, units, gen_p, shortfall))

    gone_buses = dead
    gone_units = lost
    for buses in parted:
        units = topology.running & np.isin(generators.bus, buses)
        units[lost] = False
        change = before.drawn[buses].sum() - gen_p[units].sum()
        gen_p[:] = share_change(generators, gen_p, units, change)
        add_island(units, [], 0.0)
        gone_buses = np.append(gone_buses, buses)
        gone_units = np.append(gone_units, np.flatnonzero(units))

    for label, whole in before.islands.items():
        units = whole.units.copy()
        units[gone_units] = False
        if not units.any():
            continue
        its_units = gone_units[before.unit_island[gone_units] == label]
        its_buses = gone_buses[topology.island[gone_buses] == label]
        change = before.gen_p[its_units].sum() - before.drawn[its_buses].sum()
        moves = before.sharing(label, bool(change > 0)).moves(change, its_units.tolist())
        gen_p += moves
        add_island(units, whole.slack, float(change - moves.sum()))
    lost_load = float(before.base.load[dead].real.sum())
    state = slack, gen_p, tuple(islands), before.ranges, parted
    return Aftermath(branches, dead, lost, *state, lost_load)

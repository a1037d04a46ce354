"""Outages, and the standard lists of them."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from opsbus.errors import InputError
from opsbus.grid.limits import Limits
from opsbus.grid.monitoring import EVERYTHING, Monitoring
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.topology import Topology

STANDARD_LISTS = ("all", "branches", "meshed", "generators")
MAX_LOST_LOAD_PCT = 20.0


class Outage(NamedTuple):
    """Elements that are lost together, by position."""

    id: str
    branches: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()

    @classmethod
    def of(cls, network: Network, names: Iterable[str], label: str = "") -> "Outage":
        elements = list(dict.fromkeys(map(network.element, names)))
        return cls(
            label or "+".join(f"{kind}.{position + 1}" for kind, position in elements),
            tuple(position for kind, position in elements if kind == "branch"),
            tuple(position for kind, position in elements if kind == "gen"),
        )

    def switched(self, point: OperatingPoint, *, on: bool = False) -> OperatingPoint:
        """The point with these elements taken out of service, or put back."""
        closed, online = point.branch_closed.copy(), point.gen_online.copy()
        closed[list(self.branches)] = online[list(self.generators)] = on
        return replace(point, branch_closed=closed, gen_online=online)


# The name of a standard list, or the outages themselves.
OutageList = str | tuple[Outage, ...]


@dataclass(frozen=True)
class Criteria:
    """What the grid must survive, and by which rules."""

    outages: OutageList = "all"
    q_limits: bool = True
    band_widening_pu: float = 0.0
    controls: bool = False  # tap changers and switched shunts act
    unlimited_slack: bool = False  # as in most other tools
    max_lost_load_pct: float = MAX_LOST_LOAD_PCT  # of the demand
    monitoring: Monitoring = EVERYTHING

    def limits(self, network: Network) -> Limits:
        """After an outage."""
        return Limits.after_outage(network, self.band_widening_pu, self.monitoring)

    def normal_limits(self, network: Network) -> Limits:
        return Limits.normal(network, self.monitoring)


DEFAULT_CRITERIA = Criteria()


def list_outages(topology: Topology, wanted: OutageList) -> list[Outage]:
    if not isinstance(wanted, str):
        return list(wanted)
    if wanted not in STANDARD_LISTS:
        raise InputError(f"unknown outage list {wanted!r}; use {', '.join(STANDARD_LISTS)}")
    branches = np.flatnonzero(topology.in_service).tolist() if wanted != "generators" else []
    if wanted == "meshed":
        branches = [branch for branch in branches if branch not in topology.bridges]
    units = np.flatnonzero(topology.running).tolist() if wanted in ("all", "generators") else []
    return [
        *(Outage(f"branch.{k + 1}", (k,)) for k in branches),
        *(_whole_transformers(topology) if wanted in ("all", "branches") else ()),
        *(Outage(f"gen.{k + 1}", (), (k,)) for k in units),
    ]


def require_outages(topology: Topology, wanted: OutageList) -> None:
    """With nothing to check, any grid would pass. A dead one is for the power flow to refuse."""
    if not wanted:
        raise InputError("the list of outages is empty")
    if (
        wanted in ("meshed", "branches")
        and topology.energised.any()
        and not list_outages(topology, wanted)
    ):
        raise InputError(f"the list {wanted!r} holds no outage in {topology.network.name}; try all")


def _whole_transformers(topology: Topology) -> list[Outage]:
    """A fault takes all the windings of a three-winding transformer out together."""
    network, windings = topology.network, defaultdict(list)
    star = network.branches.to_bus
    for branch in np.flatnonzero(topology.in_service & network.buses.is_star[star]).tolist():
        windings[star[branch]].append(f"branch.{branch + 1}")
    return [Outage.of(network, names) for names in windings.values() if len(names) > 2]

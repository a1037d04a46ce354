"""What a market for reactive power adds to a case. Elements are given by position."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from opsbus.grid.devices import TapChanger
from opsbus.grid.network import Network

ReactiveCost = Literal["opportunity", "quadratic", "none"]


class Capability(NamedTuple):
    """A unit's curve at its nominal voltage, in per unit on the case's base."""

    unit: int
    armature: float  # V·Imax: the radius of a circle round the origin
    field: float  # V·Emax/Xd: the radius of a circle round P = 0, Q = -offset
    offset: float  # V²/Xd
    tan_delta: float  # of the largest load angle


class Compensator(NamedTuple):
    bus: int
    q_min: float
    q_max: float
    cost_per_mvarh: float
    replaces_shunt: bool = True


@dataclass(frozen=True)
class Market:
    curves: tuple[Capability, ...] = ()
    compensators: tuple[Compensator, ...] = ()
    taps: tuple[TapChanger, ...] = ()
    reactive_cost: ReactiveCost = "none"

    def applied(self, network: Network) -> Network:
        """With these taps alone free, and without the shunts that compensators stand for."""
        network, is_kept = network.with_fixed_shunts(), np.ones(len(network.buses))
        is_kept[[one.bus for one in self.compensators if one.replaces_shunt]] = 0
        buses = replace(network.buses, shunt_b=network.buses.shunt_b * is_kept)
        return replace(network, buses=buses, tap_changers=self.taps)

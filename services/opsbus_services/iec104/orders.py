"""Turns set-point commands, which come one number at a time, into orders for whole units."""

import math

import numpy as np

from opsbus.grid.findings import UnitSetpoint
from opsbus.grid.network import Network, OperatingPoint


class Orders:
    def __init__(self, network: Network) -> None:
        self.network, self._point = network, network.point
        self._bus = network.buses.id[network.generators.bus]
        # Kept, so that a voltage command does not stop a unit that is still ramping.
        self._p_mw: dict[int, float] = {}
        self._vm_pu: dict[int, float] = {}
        self._ordered: set[int] = set()

    @staticmethod
    def allows(point: str, value: float) -> bool:
        return 0.5 <= value <= 1.5 if point.endswith(".vm") else math.isfinite(value)

    def add(self, point: str, value: float) -> None:
        """To `gen.N.p`, or to `bus.N.vm` for every unit at that bus."""
        element, number, _ = point.split(".")
        if element == "gen":
            ordered = {int(number) - 1: value}
            self._p_mw |= ordered
        else:
            ordered = dict.fromkeys(np.flatnonzero(self._bus == int(number)).tolist(), value)
            self._vm_pu |= ordered
        self._ordered |= ordered.keys()

    def observe(self, point: OperatingPoint) -> None:
        self._point = point
        self._p_mw = {
            k: p_mw for k, p_mw in self._p_mw.items() if point.gen_online[k] or k in self._ordered
        }

    def take(self) -> list[UnitSetpoint]:
        orders = []
        for k in sorted(self._ordered):
            now_mw = float(self._point.gen_p[k] * self.network.base_mva)
            now_pu = float(self._point.gen_vm[k])
            p_mw, vm_pu = self._p_mw.get(k, now_mw), self._vm_pu.get(k, now_pu)
            orders.append(
                UnitSetpoint(k + 1, int(self._bus[k]), p_mw, vm_pu, p_mw - now_mw, vm_pu - now_pu)
            )
        self._ordered, self._vm_pu = set(), {}
        return orders

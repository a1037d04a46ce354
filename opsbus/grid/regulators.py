"""A network's tap changers and switched shunts as one list, taps first."""

from dataclasses import replace

import numpy as np

from opsbus.arrays import Bools, Floats, replaced
from opsbus.grid.devices import SwitchedShunt, TapChanger
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.topology import Topology


class Regulators:
    """A device's position is a ratio or a susceptance."""

    def __init__(self, network: Network) -> None:
        taps, shunts = network.tap_changers, network.switched_shunts
        devices: list[TapChanger | SwitchedShunt] = [*taps, *shunts]
        self.each, self._bus_ids = devices, network.buses.id
        self.is_tap = np.arange(len(devices)) < len(taps)
        self.element = np.array([tap.branch for tap in taps] + [s.bus for s in shunts], int)
        self.watched = np.array([device.watched_bus for device in devices], np.int64)
        self.vm_low, self.vm_high, self.least, self.most = (
            np.array([getattr(device, name) for device in devices], float)
            for name in ("vm_low", "vm_high", "least", "most")
        )
        self.is_continuous = np.array([device.is_continuous for device in devices], np.bool_)
        self._initial = np.array([shunt.initial for shunt in shunts], float)

    @property
    def names(self) -> list[str]:
        """Each one's branch, or its bus."""
        taps, shunts = self.element[self.is_tap], self.element[~self.is_tap]
        return [f"branch.{k + 1}" for k in taps] + [f"bus.{bus}" for bus in self._bus_ids[shunts]]

    def positions(self, point: OperatingPoint) -> Floats:
        switched = self._initial + (point.shunt_change or 0.0)
        return np.append(point.tap_ratio[self.element[self.is_tap]], switched)

    def applied(self, point: OperatingPoint, positions: Floats) -> OperatingPoint:
        ratios = replaced(point.tap_ratio, self.element[self.is_tap], positions[self.is_tap])
        changes = positions[~self.is_tap] - self._initial
        switched = tuple(changes.tolist()) if changes.any() else ()
        return replace(point, tap_ratio=ratios, shunt_change=switched)

    def in_service(self, topology: Topology) -> Bools:
        taps, shunts = self.element[self.is_tap], self.element[~self.is_tap]
        return np.append(topology.in_service[taps], topology.energised[shunts])

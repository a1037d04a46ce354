"""Measurement points, such as `bus.14.vm`. Each has a slot in one long vector."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opsbus.arrays import Bools, Floats, Ints, replaced
from opsbus.errors import InputError
from opsbus.grid.network import Network

KINDS = {
    "bus": ("vm", "va", "p", "q"),
    "branch": ("p_from", "q_from", "p_to", "q_to", "closed", "tap"),
    "gen": ("p", "q", "online"),
}
SWITCHES = ("branch.closed", "gen.online")
POSITIONS = (*SWITCHES, "branch.tap")  # these set the topology, and are not estimated


@dataclass(frozen=True)
class Accuracy:
    """The meters' standard deviations, where a table gives none."""

    sigma_mw: float = 1.0
    sigma_vm_pu: float = 0.004
    sigma_deg: float = 0.05


@dataclass(frozen=True, eq=False)
class Points:
    """Every point that a network can have. A kind is written like `bus.vm`."""

    network: Network

    @cached_property
    def span(self) -> dict[str, slice]:
        network, spans, end = self.network, {}, 0
        counts = len(network.buses), len(network.branches), len(network.generators)
        for (element, quantities), count in zip(KINDS.items(), counts, strict=True):
            for quantity in quantities:
                spans[f"{element}.{quantity}"], end = slice(end, end + count), end + count
        return spans

    def __len__(self) -> int:
        return int(self.span["gen.online"].stop)

    @cached_property
    def names(self) -> list[str]:
        names = []
        for kind, span in self.span.items():
            element, _, quantity = kind.partition(".")
            numbers = range(1, span.stop - span.start + 1)
            ids = self.network.buses.id.tolist() if element == "bus" else numbers
            names += [f"{element}.{number}.{quantity}" for number in ids]
        return names

    @cached_property
    def slot_of(self) -> dict[str, int]:
        return {name: slot for slot, name in enumerate(self.names)}

    def slot(self, name: str) -> int:
        """A branch may be named by its buses, as in `branch.4-6.p_from`: from bus 4."""
        name = name.strip().lower()
        if by_ends := re.fullmatch(r"branch\.((\d+)-\d+(?:-\S+)?)\.(\w+)", name):
            branch, quantity = self.network.branch_between(by_ends[1]), by_ends[3]
            if self.network.buses.id[self.network.branches.from_bus[branch]] != int(by_ends[2]):
                quantity = re.sub(
                    "_from|_to", lambda end: "_to" if end[0] == "_from" else "_from", quantity
                )
            name = f"branch.{branch + 1}.{quantity}"
        if name not in self.slot_of:
            raise InputError(
                f"the model has no point {name[:60]!r}; write it like bus.14.vm or branch.7.p_from"
            )
        return self.slot_of[name]

    def of_kinds(self, *kinds: str) -> Bools:
        chosen = np.zeros(len(self), bool)
        for kind in kinds:
            chosen[self.span[kind]] = True
        return chosen

    @cached_property
    def unit(self) -> Floats:
        """What one per unit, or one radian, is in each point's own unit."""
        unit = np.full(len(self), self.network.base_mva)
        unit[self.of_kinds("bus.vm", *POSITIONS)], unit[self.span["bus.va"]] = 1, 180 / np.pi
        return unit

    def usual_sigma(self, accuracy: Accuracy) -> Floats:
        sigma = np.where(self.of_kinds(*POSITIONS), 0, accuracy.sigma_mw)
        sigma[self.span["bus.vm"]], sigma[self.span["bus.va"]] = (
            accuracy.sigma_vm_pu,
            accuracy.sigma_deg,
        )
        return sigma

    def are_possible(self, slots: Ints, values: Floats) -> Bools:
        """Finite; 0 or 1 for a switch; from 0 to 2 for a voltage, and above 0 for a tap."""
        is_switch, is_ratio, is_tap = (mask[slots] for mask in self._ranged)
        in_range = (values >= 0) & (values < 2) & ~(is_tap & (values == 0))
        possible: Bools = (
            np.isfinite(values)
            & (~is_switch | (values == 0) | (values == 1))
            & (~is_ratio | in_range)
        )
        return possible

    @cached_property
    def _ranged(self) -> tuple[Bools, Bools, Bools]:
        return (
            self.of_kinds(*SWITCHES),
            self.of_kinds("bus.vm", "branch.tap"),
            self.of_kinds("branch.tap"),
        )


@dataclass(frozen=True, eq=False)
class PointTable:
    """The user's own tags, a row each. A point's value is its tag's times `scale`."""

    points: Points
    tags: list[str]
    slots: Ints
    scale: Floats  # with its sign
    sigma: Floats  # in the point's unit
    address: Ints  # the IEC 104 information object address; 0 if it has none
    command_address: Ints  # for a unit's output or its bus's voltage: where its set-point goes

    def sigma_by_slot(self, accuracy: Accuracy) -> Floats:
        return replaced(self.points.usual_sigma(accuracy), self.slots, self.sigma)

    @classmethod
    def usual(cls, network: Network, accuracy: Accuracy) -> "PointTable":
        """A typical set, under the points' own names: no phasors, and flows at the from end."""
        points = Points(network)
        chosen = ~points.of_kinds("bus.va", "branch.p_to", "branch.q_to")
        chosen[points.span["branch.tap"]] = network.branches.is_transformer
        slots = np.flatnonzero(chosen)
        address = np.arange(len(slots)) + 1
        commanded = points.of_kinds("gen.p")
        commanded[points.span["bus.vm"].start + network.generators.bus] = True
        command_address = np.where(commanded[slots], len(slots) + commanded[slots].cumsum(), 0)
        tags, sigma = [points.names[slot] for slot in slots], points.usual_sigma(accuracy)[slots]
        return cls(points, tags, slots, np.ones(len(slots)), sigma, address, command_address)

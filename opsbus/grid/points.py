"""Measurement points, such as `bus.14.vm`. Each has a slot in one long vector."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opsbus.arrays import Bools, Floats, Ints, replaced
from opsbus.errors import InputError
from opsbus.grid.caveats import is_placeholder
from opsbus.grid.loads import link_injection
from opsbus.grid.network import Network

KINDS = {
    "bus": ("vm", "va", "p", "q", "kv", "shunt"),
    "branch": ("p_from", "q_from", "p_to", "q_to", "closed", "tap", "i_from", "i_to"),
    "gen": ("p", "q", "online"),
}
SWITCHES = ("branch.closed", "gen.online")
POSITIONS = (*SWITCHES, "branch.tap", "bus.shunt")  # these set the model, and are not estimated
CURRENTS = ("branch.i_from", "branch.i_to")

# Class 0.5 transducers behind class 0.5 instrument transformers.
SIGMA_OF_RANGE = 0.01
SIGMA_MW_BOUNDS = 0.01, 10.0
SIGMA_MW_UNRATED = 1.0


@dataclass(frozen=True)
class Accuracy:
    """The meters' standard deviations, where a table gives none."""

    sigma_mw: float | None = None  # nil is a share of each meter's range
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
        if not self.unit[self.slot_of[name]] > 0:
            raise InputError(f"{name} cannot be read, because the model gives its bus no base kV")
        return self.slot_of[name]

    def of_kinds(self, *kinds: str) -> Bools:
        chosen = np.zeros(len(self), bool)
        for kind in kinds:
            chosen[self.span[kind]] = True
        return chosen

    @cached_property
    def unit(self) -> Floats:
        """What one per unit, or one radian, is in each point's own unit."""
        network = self.network
        base_kv = np.where(network.buses.base_kv > 0, network.buses.base_kv, np.nan)
        unit = np.full(len(self), network.base_mva)
        unit[self.of_kinds("bus.vm", "branch.tap", *SWITCHES)] = 1
        unit[self.span["bus.va"]] = 180 / np.pi
        unit[self.span["bus.kv"]] = base_kv
        for kind, buses in zip(CURRENTS, network.branches.ends, strict=True):
            unit[self.span[kind]] = 1000 * network.base_mva / (np.sqrt(3) * base_kv[buses])
        return unit

    def usual_sigma(self, accuracy: Accuracy) -> Floats:
        ranges_mw = self._ranges * self.network.base_mva
        by_range = (SIGMA_OF_RANGE * ranges_mw).clip(*SIGMA_MW_BOUNDS).round(3)
        sigma_mw = accuracy.sigma_mw or np.where(ranges_mw > 0, by_range, SIGMA_MW_UNRATED)
        sigma = sigma_mw * (self.unit / self.network.base_mva)
        sigma[self.of_kinds(*POSITIONS)] = 0
        sigma[self.span["bus.vm"]] = accuracy.sigma_vm_pu
        sigma[self.span["bus.kv"]] = accuracy.sigma_vm_pu * self.unit[self.span["bus.kv"]]
        sigma[self.span["bus.va"]] = accuracy.sigma_deg
        return sigma

    @cached_property
    def _ranges(self) -> Floats:
        """The full scale of each meter of power or current, per unit; 0 where it is not known."""
        network = self.network
        units = network.generators

        def known(limit: Floats) -> Floats:
            return np.where(is_placeholder(abs(limit) * network.base_mva), 0, abs(limit))

        of_unit = np.max([known(limit) for limit in (units.p_max, units.p_min, units.q_max)], 0)
        load = np.hypot(network.point.load_p, network.point.load_q) + abs(link_injection(network))
        by_element = {
            "bus": 2 * load + network.at_buses(of_unit),
            "branch": known(network.branches.rate_a),
            "gen": of_unit,
        }
        return np.concatenate([by_element[kind.partition(".")[0]] for kind in self.span])

    def are_possible(self, slots: Ints, values: Floats) -> Bools:
        """Finite; 0 or 1 for a switch; from 0 to 2 pu for a voltage, and above 0 for a tap."""
        is_switch, is_ratio, is_tap = (mask[slots] for mask in self._ranged)
        per_unit = values / self.unit[slots]
        in_range = (per_unit >= 0) & (per_unit < 2) & ~(is_tap & (values == 0))
        possible: Bools = (
            np.isfinite(per_unit)
            & (~is_switch | (values == 0) | (values == 1))
            & (~is_ratio | in_range)
        )
        return possible

    @cached_property
    def _ranged(self) -> tuple[Bools, Bools, Bools]:
        return (
            self.of_kinds(*SWITCHES),
            self.of_kinds("bus.vm", "bus.kv", "branch.tap"),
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

    @cached_property
    def places(self) -> Ints:
        """Where each row's value goes in a scan: its slot, or after the slots if that is taken."""
        is_repeat = np.ones(len(self.slots), bool)
        is_repeat[np.unique(self.slots, return_index=True)[1]] = False
        return np.where(is_repeat, len(self.points) + is_repeat.cumsum() - 1, self.slots)

    @property
    def repeats(self) -> Ints:
        """The slot of each further meter on a point."""
        return self.slots[self.places >= len(self.points)]

    def sigma_by_place(self, accuracy: Accuracy) -> Floats:
        usual = self.points.usual_sigma(accuracy)
        return replaced(np.append(usual, usual[self.repeats]), self.places, self.sigma)

    @classmethod
    def usual(cls, network: Network, accuracy: Accuracy) -> "PointTable":
        """A typical set, under the points' own names: no phasors, and flows at the from end."""
        points = Points(network)
        chosen = ~points.of_kinds("bus.va", "branch.p_to", "branch.q_to")
        chosen &= ~points.of_kinds("bus.kv", "bus.shunt", *CURRENTS)
        chosen[points.span["branch.tap"]] = network.branches.is_transformer
        slots = np.flatnonzero(chosen)
        address = np.arange(len(slots)) + 1
        commanded = points.of_kinds("gen.p")
        commanded[points.span["bus.vm"].start + network.generators.bus] = True
        command_address = np.where(commanded[slots], len(slots) + commanded[slots].cumsum(), 0)
        tags, sigma = [points.names[slot] for slot in slots], points.usual_sigma(accuracy)[slots]
        return cls(points, tags, slots, np.ones(len(slots)), sigma, address, command_address)

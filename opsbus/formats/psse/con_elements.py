"""Finds a network's elements by the names that contingency files give them."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from opsbus.errors import InputError
from opsbus.formats.psse.fields import is_quoted, to_number, unquoted
from opsbus.grid.network import BusKind, Network, same_id


class Circuit(NamedTuple):
    """A line or a whole transformer. Buses and branches are positions."""

    buses: tuple[int, ...]
    branches: tuple[int, ...]  # for three windings, the one at each bus
    name: str


class Elements:
    def __init__(self, network: Network) -> None:
        self.network = network
        self._ids: list[int] = network.buses.id.tolist()
        self._places = {number: place for place, number in enumerate(self._ids)}
        self.circuits = _circuits(network)
        self._between: dict[frozenset[int], list[Circuit]] = defaultdict(list)
        self._branches_at: dict[int, list[int]] = defaultdict(list)
        for circuit in self.circuits:
            self._between[frozenset(circuit.buses)].append(circuit)
            for end, bus in enumerate(circuit.buses):
                self._branches_at[bus].append(circuit.branches[end % len(circuit.branches)])
        self._units_at: dict[int, list[int]] = defaultdict(list)
        for unit, bus in enumerate(network.generators.bus.tolist()):
            self._units_at[bus].append(unit)

    def bus(self, word: str) -> int:
        """By its number, or by its name in quotes, which its base kV may follow."""
        if is_quoted(word):
            return self._named_bus(unquoted(word))
        if not word.isdecimal() or len(word) > 18:
            raise InputError(f"{word!r} is not a bus number, or a name in quotes")
        if int(word) not in self._places:
            raise InputError(f"the case has no bus {word}")
        return self._places[int(word)]

    def circuit(self, buses: Sequence[int], name: str) -> Circuit:
        between = self._between.get(frozenset(buses), []) if len({*buses}) == len(buses) else []
        what = "branch" if len(buses) == 2 else "three-winding transformer"
        what += " " + "-".join(str(self._ids[bus]) for bus in buses)
        return between[_choose([circuit.name for circuit in between], name, what, "circuit")]

    def unit(self, bus: int, name: str) -> int:
        units, names = self._units_at[bus], self.network.generators.name
        known = [names[unit] if names else "" for unit in units]
        return units[_choose(known, name, f"machine on bus {self._ids[bus]}", "id")]

    def at_bus(self, bus: int) -> tuple[list[int], list[int]]:
        """The branches and units whose loss leaves the bus dead."""
        buses = self.network.buses
        if buses.link_p[bus]:
            cause = f"bus {self._ids[bus]} has a DC link or a FACTS device"
            raise InputError(f"{cause}, which an outage cannot switch off at its other end")
        return self._branches_at[bus], self._units_at[bus]

    @cached_property
    def usable(self) -> list[bool]:
        usable: list[bool] = (self.network.buses.kind != BusKind.ISOLATED).tolist()
        return usable

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        places = defaultdict(list)
        for place, name in enumerate(self.network.buses.name):
            if name and not self.network.buses.is_star[place]:
                places[_plain(name)].append(place)
        return places

    def _named_bus(self, label: str) -> int:
        found = [*self._by_name.get(_plain(label), [])]
        # A name that fills its 8 or 12 columns runs into the voltage.
        for cut in {label.rfind(" ") + 1, 8, 12}:
            kv = to_number(label[cut:])
            named = self._by_name.get(_plain(label[:cut]), [])
            found += [bus for bus in named if abs(self.network.buses.base_kv[bus] - kv) < 0.051]
        if not found:
            raise InputError(f"the case has no bus called {label!r}")
        if len(set(found)) > 1:
            raise InputError(f"several buses are called {label!r}; add the kV, or use the number")
        return found[0]


def _plain(name: str) -> str:
    return " ".join(name.upper().split())


def _choose(known: list[str], wanted: str, what: str, id_kind: str) -> int:
    """Where the case has no ids, the order in its file counts. With no id given, it is 1."""
    known = [name or str(place) for place, name in enumerate(known, 1)]
    if not known:
        raise InputError(f"the case has no {what}")
    if not wanted and len(known) == 1:
        return 0
    wanted = wanted or "1"
    found = [place for place, name in enumerate(known) if same_id(name, wanted)]
    if len(found) != 1:
        count = "more than one" if found else "no"
        there = ", ".join(known)
        raise InputError(f"the case has {count} {what} with {id_kind} {wanted} (it has {there})")
    return found[0]


def _circuits(network: Network) -> list[Circuit]:
    branches, is_star = network.branches, network.buses.is_star.tolist()
    names = branches.circuit or ("",) * len(branches)
    starts, ends = branches.from_bus.tolist(), branches.to_bus.tolist()
    windings = defaultdict(list)
    for branch, end in enumerate(ends):
        if is_star[end]:
            windings[end].append(branch)
    circuits = []
    for branch, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if not is_star[end]:
            circuits.append(Circuit((start, end), (branch,), names[branch]))
        elif branch == (legs := windings[end])[0]:
            circuits.append(Circuit(tuple(starts[leg] for leg in legs), (*legs,), names[branch]))
    return circuits

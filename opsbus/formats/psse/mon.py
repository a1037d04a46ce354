"""Reads a PSS/E file of monitored elements.

MONITOR BRANCHES IN SUBSYSTEM 'west'
MONITOR TIES FROM SUBSYSTEM 'west'
MONITOR VOLTAGE RANGE SUBSYSTEM 'west' 0.95 1.05
MONITOR INTERFACE 'north' RATING 120 MW
  4 6 1
END
END
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from opsbus.arrays import Bools
from opsbus.errors import InputError
from opsbus.formats.psse.con_elements import Circuit, Elements
from opsbus.formats.psse.con_statements import Words, statements
from opsbus.formats.psse.fields import is_quoted, to_number, unquoted
from opsbus.formats.psse.sub import Parts
from opsbus.formats.text import decode, located, read_bytes, read_text
from opsbus.formats.workbook import is_workbook
from opsbus.grid.monitoring import Interface, Monitoring
from opsbus.grid.network import Network

_TELLTALE = re.compile(
    r"^[ \t]*+MONITOR[ \t]++(ALL|BRANCH(ES)?|LINES?|TIES|INTERFACE|VOLTAGE)\b.*+\n(?s:.*?)^\s*+END",
    re.IGNORECASE | re.MULTILINE,
)
_ONE = "BRANCH", "LINE"
_MANY = "BRANCHES", "LINES"

End = tuple[int, int]  # a branch, and 0 for its from end or 1 for its to end


def is_mon(path: Path) -> bool:
    if path.suffix.lower() in (".mon", ".csv"):
        return path.suffix.lower() == ".mon"
    raw = read_bytes(path)
    return not is_workbook(raw) and bool(_TELLTALE.search(decode(path, raw).text[:100_000]))


def read_mon(path: Path, network: Network) -> Monitoring:
    reader = _Reader(path, read_text(path), network)
    try:
        return reader.monitoring()
    except InputError as error:
        raise located(path, reader.line, error) from None


class _Reader:
    def __init__(self, path: Path, text: str, network: Network) -> None:
        self.network = network
        self.elements = Elements(network)
        self.parts = Parts(path, self.elements)
        self.line = 1
        self.watched: set[int] | None = None
        self.band = np.full((2, len(network.buses)), np.nan)
        self.keeps_own_band = np.zeros(len(network.buses), bool)
        self.interfaces: dict[str, Interface] = {}
        self.caveats: list[str] = []
        self._statements = self._counted(text)

    def _counted(self, text: str) -> Iterator[Words]:
        for line, statement in statements(text):
            self.line = line
            words = Words(statement)
            words.take("MONITOR")
            yield words

    def monitoring(self) -> Monitoring:
        for words in self._statements:
            self._statement(words)
            words.finish()
        if not (self.watched or (self.watched is None and self.interfaces)):
            raise InputError("the file names no branch, bus or interface to watch")
        buses = self.network.buses
        banded = np.flatnonzero(~np.isnan(self.band[0]))
        low = np.fmax(self.band[0], np.where(self.keeps_own_band, buses.vm_min, np.nan))
        high = np.fmin(self.band[1], np.where(self.keeps_own_band, buses.vm_max, np.nan))
        for bus in banded[low[banded] >= high[banded]]:
            raise InputError(f"the bands given for bus {buses.id[bus]} leave it no voltage")
        return Monitoring(
            watched=None if self.watched is None else tuple(sorted(self.watched)),
            bands=tuple((bus, low[bus].item(), high[bus].item()) for bus in banded.tolist()),
            interfaces=tuple(self.interfaces.values()),
            caveats=tuple(dict.fromkeys(self.caveats)),
        )

    def _statement(self, words: Words) -> None:
        keyword = words.expect(*_MANY, *_ONE, "TIES", "ALL", "INTERFACE", "VOLTAGE", "END")
        if keyword == "VOLTAGE":
            self._voltage(words)
        elif keyword == "INTERFACE":
            self._interface(words)
        elif keyword == "ALL":
            words.expect(*_MANY)
            self._watch(list(range(len(self.network.branches))))
        elif keyword in _MANY and not words:
            for member in self._block("list of branches"):
                self._watch([k for k, _ in self._member(member, whole=True)])
        elif keyword in _MANY:
            self._watch(self._branches_in(words))
        elif keyword == "TIES":
            self._watch([k for circuit, _ in self._ties(words) for k in circuit.branches])
        elif keyword in _ONE:
            self._watch(list(self._spelled_out(words)[0].branches))

    def _watch(self, elements: list[int]) -> None:
        if self.watched is None:
            self.watched = set()
        self.watched.update(elements)

    def _block(self, what: str) -> Iterator[Words]:
        first = self.line
        for words in self._statements:
            if words.take("END"):
                return words.finish()
            if words.take("INTERFACE", "VOLTAGE", *_MANY):
                break
            yield words
            words.finish()
        raise InputError(f"the {what} on line {first} has no END")

    def _branches_in(self, words: Words) -> list[int]:
        """A three-winding transformer is in a part if any of its buses is."""
        words.expect("IN")
        inside = self.parts.take(words)
        words.take("3WLOWVOLTAGE")
        return [
            branch
            for circuit in self.elements.circuits
            if sum(inside[bus] for bus in circuit.buses) >= (2 if len(circuit.buses) == 2 else 1)
            for branch in circuit.branches
        ]

    def _ties(self, words: Words) -> list[tuple[Circuit, list[int]]]:
        """Each circuit that leaves a part, with its buses inside."""
        words.expect("FROM")
        inside = self.parts.take(words)
        beyond = self.parts.take(words) & ~inside if words.take("TO") else ~inside
        return [
            (circuit, [bus for bus in circuit.buses if inside[bus]])
            for circuit in self.elements.circuits
            if inside[list(circuit.buses)].any() and beyond[list(circuit.buses)].any()
        ]

    def _member(self, words: Words, *, whole: bool = False) -> list[End]:
        """The ends at which a line of a block measures; if `whole`, every winding too."""
        if words.take("TIES"):
            found = self._ties(words)
        else:
            is_spelled_out = words.take(*_ONE) or words.peek().upper() == "FROM"
            circuit, first = self._spelled_out(words) if is_spelled_out else self._listed(words)
            found = [(circuit, [first])]
        return [
            _end_at(circuit, bus)
            for circuit, buses in found
            for bus in (circuit.buses if whole else buses)
        ]

    def _spelled_out(self, words: Words) -> tuple[Circuit, int]:
        """`FROM BUS 4 TO BUS 6 CKT 1`: the circuit, and the bus that is named first."""
        words.expect("FROM")
        buses: list[int] = []
        while not buses or words.take("TO"):
            words.take("BUS")
            buses.append(self.elements.bus(words.value("a bus")))
        if len(buses) not in (2, 3):
            raise InputError("a branch needs two buses, or three for a three-winding transformer")
        name = unquoted(words.value("the circuit's id")) if words.take("CKT", "CIRCUIT") else ""
        return self.elements.circuit(buses, name), buses[0]

    def _listed(self, words: Words) -> tuple[Circuit, int]:
        """`4 6`, `4 6 1`, or with three buses `4 6 9 1`."""
        fields = [words.value("a bus"), words.value("the second bus")]
        while words and len(fields) < 4:
            fields.append(words.value("the circuit's id"))
        name = unquoted(fields.pop()) if len(fields) > 2 else ""
        buses = list(map(self.elements.bus, fields))
        return self.elements.circuit(buses, name), buses[0]

    def _interface(self, words: Words) -> None:
        name = " ".join(unquoted(words.value("the interface's name")).split())
        if not name or name.upper() in self.interfaces:
            raise InputError(f"an interface needs a name of its own, and {name!r} is not one")
        ratings = _numbers(words, "a rating") if words.take("RATING", "RATINGS") else []
        words.take("MW")
        words.finish()
        if min(ratings, default=0) < 0:
            raise InputError("an interface's rating cannot be negative")
        ends = [end for member in self._block("INTERFACE") for end in self._member(member)]
        if not ends:
            raise InputError(f"the interface {name!r} has no branch")
        if len({branch for branch, _ in ends}) < len(ends):
            raise InputError(f"the interface {name!r} has a branch twice")
        # As for a branch: the first rating holds now, and the third or second after an outage.
        a, b, c = [mw / self.network.base_mva for mw in [*ratings, 0, 0, 0][:3]]
        if not a:
            self.caveats.append(f"the interface {name} has no rating")
        normal = a or math.inf
        emergency = c or b or normal
        flows = tuple((branch, end, 1.0) for branch, end in ends)
        limits = -normal, normal, -emergency, emergency
        self.interfaces[name.upper()] = Interface(name, flows, *limits)

    def _voltage(self, words: Words) -> None:
        kind = words.expect("RANGE", "LIMIT", "DEVIATION")
        buses = self._buses(words)
        values = _numbers(words, "a voltage") if words or kind != "LIMIT" else []
        if kind == "DEVIATION":
            self.caveats.append("the monitor file's limits on voltage deviation are not checked")
            return
        self._watch((len(self.network.branches) + np.flatnonzero(buses)).tolist())
        if not values:
            self.keeps_own_band |= buses
            return
        if len(values) != 2 or not 0 <= values[0] < values[1] <= 2:
            raise InputError("a band is two voltages in per unit, the lower first: 0.95 1.05")
        self.band[0, buses] = np.fmax(self.band[0, buses], values[0])
        self.band[1, buses] = np.fmin(self.band[1, buses], values[1])

    def _buses(self, words: Words) -> Bools:
        is_real = ~self.network.buses.is_star
        if words.take("ALL"):
            words.expect("BUSES")
            return is_real
        return self.parts.take(words) & is_real


def _end_at(circuit: Circuit, bus: int) -> End:
    place = circuit.buses.index(bus)
    return (
        (circuit.branches[0], place) if len(circuit.branches) == 1 else (circuit.branches[place], 0)
    )


def _numbers(words: Words, what: str) -> list[float]:
    """One or more, up to the first word that is not a number."""
    found = []
    while words and not is_quoted(words.peek()) and not math.isnan(to_number(words.peek())):
        found.append(to_number(words.value(what)))
    if not found:
        raise InputError(f"expected {what}, but found {words.value(what)[:40]!r}")
    return found

"""Reads a PSS/E contingency file.

CONTINGENCY 'north corridor'
  OPEN BRANCH FROM BUS 4 TO BUS 6 CKT 2
  REMOVE MACHINE 1 FROM BUS 13
END
SINGLE BRANCH IN AREA 2
END
"""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

from opsbus.errors import InputError
from opsbus.formats.psse.con_elements import Circuit, Elements
from opsbus.formats.psse.con_statements import Words, statements
from opsbus.formats.psse.fields import is_quoted, unquoted
from opsbus.formats.psse.sub import Parts
from opsbus.formats.text import located
from opsbus.grid.network import Network
from opsbus.grid.outages import Outage

_OPENING = re.compile(r"CONTINGENCY(?![^\s'\"])", re.IGNORECASE)
_TELLTALE = re.compile(
    r"^[ \t]*+(END[ \t]*+(/|$)|(SINGLE|DOUBLE)[ \t]++\w++[ \t]++(IN|FROM)\b"
    r"|(OPEN|TRIP|DISCONNECT|REMOVE)[ \t].*\bBUS[ \t]++[\d'\"])",
    re.IGNORECASE | re.MULTILINE,
)
_LOSING = "OPEN", "TRIP", "DISCONNECT", "REMOVE"
_BRANCH, _UNIT = ("BRANCH", "LINE"), ("MACHINE", "UNIT")


def is_con(text: str) -> bool:
    """Whether this is a contingency file, and not a plain list of outages."""
    return bool(_TELLTALE.search(text))


def read_con(path: Path, text: str, network: Network) -> tuple[Outage, ...]:
    reader = _Reader(path, text, Elements(network))
    try:
        return reader.outages()
    except InputError as error:
        raise located(path, reader.line, error) from None


class _Reader:
    def __init__(self, path: Path, text: str, elements: Elements) -> None:
        self.path, self.elements, self.line = path, elements, 1
        self.parts = Parts(path, elements)
        self._statements = self._counted(text)

    def _counted(self, text: str) -> Iterator[str]:
        for line, statement in statements(text):
            self.line = line
            yield statement

    def outages(self) -> tuple[Outage, ...]:
        named: dict[str, Outage] = {}
        automatic: dict[str, Outage] = {}
        skipped: set[tuple[int, ...]] = set()
        for statement in self._statements:
            if opening := _OPENING.match(statement):
                outage = self._contingency(_name(statement[opening.end() :].strip()))
                if outage and named.setdefault(outage.id, outage) != outage:
                    raise InputError(f"the name {outage.id!r} is used for two different outages")
                continue
            words = Words(statement)
            if words.take("SINGLE"):
                automatic |= {outage.id: outage for outage in self._singles(words)}
            elif words.take("SKIP"):
                for rule in self._block("SKIP"):
                    skipped.add(self._circuit(rule).branches)
                    rule.finish()
            elif not words.take("END", "BUSNUMBERS", "BUSNAMES"):
                known = "expected CONTINGENCY, SINGLE, SKIP or END"
                raise InputError(f"{statement[:60]!r} is not supported here; {known}")
            words.finish()
        outages = [*named.values()]
        for outage in automatic.values():
            if outage.branches not in skipped and named.get(outage.id) != outage:
                if outage.id in named:
                    raise InputError(f"the name {outage.id!r} is used for two different outages")
                outages.append(outage)
        if not outages:
            raise InputError("the file lists no outages")
        return tuple(outages)

    def _block(self, what: str) -> Iterator[Words]:
        first = self.line
        for statement in self._statements:
            if _OPENING.match(statement):
                break
            words = Words(statement)
            if words.take("END"):
                return words.finish()
            yield words
        raise InputError(f"the {what} on line {first} has no END")

    def _contingency(self, name: str) -> Outage | None:
        branches, units = [], []
        for words in self._block("CONTINGENCY"):
            lost_branches, lost_units = self._action(words)
            words.finish()
            branches += lost_branches
            units += lost_units
        if branches or units:
            return Outage(name, (*dict.fromkeys(branches),), (*dict.fromkeys(units),))
        empty = located(self.path, self.line, f"{name!r} takes nothing out, and is left out")
        logging.getLogger("opsbus").warning("%s", empty)
        return None

    def _action(self, words: Words) -> tuple[list[int], list[int]]:
        """The branches and the units that it takes out."""
        if words.take(*_LOSING):
            if words.take(*_BRANCH):
                return [*self._circuit(words).branches], []
            if words.take("THREEWINDING"):
                buses = self._buses(words)
                if len(buses) != 3:
                    raise InputError("THREEWINDING needs the transformer's three buses")
                transformer = self.elements.circuit(buses, _circuit_id(words))
                return [transformer.branches[transformer.buses.index(buses[0])]], []
            if words.take(*_UNIT):
                name = unquoted(words.value("the machine's id"))
                words.expect("FROM", "AT")
                return [], [self.elements.unit(self._bus(words), name)]
            if words.take("BUS"):
                return self.elements.at_bus(self._bus(words))
        raise InputError(
            "this action is not supported: an outage can only open a branch, "
            "remove a machine or disconnect a bus"
        )

    def _bus(self, words: Words) -> int:
        words.take("BUS")
        return self.elements.bus(words.value("a bus"))

    def _buses(self, words: Words) -> list[int]:
        words.take("FROM", "AT")
        buses = [self._bus(words)]
        words.expect("TO")
        buses.append(self._bus(words))
        return [*buses, self._bus(words)] if words.take("TO") else buses

    def _circuit(self, words: Words) -> Circuit:
        return self.elements.circuit(self._buses(words), _circuit_id(words))

    def _singles(self, words: Words) -> list[Outage]:
        """One outage for each element of a kind that is in service in a part of the grid."""
        elements, network = self.elements, self.elements.network
        kind = words.expect(*_BRANCH, *_UNIT, "TIE")
        words.expect("IN", "FROM")
        inside = self.parts.take(words).tolist()
        point = network.point
        if kind in _UNIT:
            return [
                Outage(f"gen.{unit + 1}", (), (unit,))
                for unit, bus in enumerate(network.generators.bus.tolist())
                if inside[bus] and elements.usable[bus] and point.gen_online[unit]
            ]
        found = []
        for circuit in elements.circuits:
            ends = [inside[bus] for bus in circuit.buses]
            is_wanted = any(ends) and all(ends) != (kind == "TIE")
            is_live = sum(elements.usable[bus] for bus in circuit.buses) > 1
            if is_wanted and is_live and any(point.branch_closed[k] for k in circuit.branches):
                name = "+".join(f"branch.{k + 1}" for k in circuit.branches)
                found.append(Outage(name, circuit.branches))
        return found


def _name(text: str) -> str:
    if is_quoted(text) and (end := text.rfind(text[0])) > 0:
        text = text[1:end] + text[end + 1 :]
    if not (name := " ".join(text.split())):
        raise InputError("the CONTINGENCY has no name")
    return name


def _circuit_id(words: Words) -> str:
    return unquoted(words.value("the circuit's id")) if words.take("CKT", "CIRCUIT") else ""

"""Reads a PSS/E subsystem file, and the parts of a grid that .mon and .con files name.

SUBSYSTEM 'west'
  AREA 1
  JOIN
    ZONES 2 4
    KVRANGE 100 500
  END
END
END
"""

import logging
import math
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from opsbus.arrays import Bools
from opsbus.errors import InputError
from opsbus.formats.psse.con_elements import Elements
from opsbus.formats.psse.con_statements import Words, statements
from opsbus.formats.psse.fields import is_quoted, to_number, unquoted
from opsbus.formats.text import located, read_text

_SINGLE = "AREA", "ZONE", "BUS", "KV"
_RANGES = {"AREAS": "AREA", "ZONES": "ZONE", "BUSES": "BUS", "KVRANGE": "KV"}
_SELECTORS = *_SINGLE, *_RANGES
_OPENING = "SUBSYSTEM", "SYSTEM"
_KV_TOLERANCE = 1e-3


class Parts:
    """For the file at `path`. Its .sub file is read only if it names a subsystem."""

    def __init__(self, path: Path, elements: Elements) -> None:
        self.path = path
        self.elements = elements

    def take(self, words: Words) -> Bools:
        """Whether each bus is in the part of the grid that the next words name."""
        kind = words.expect(*_OPENING, *_SELECTORS)
        if kind == "SYSTEM" and not words:
            return np.ones(len(self.elements.network.buses), bool)
        if kind in _OPENING:
            word = words.value("the subsystem's name")
            inside = self._subsystem(unquoted(word))
        else:
            word = words.peek()
            inside = _selected(kind, words, self.elements)
        if not inside.any():
            raise InputError(f"no bus of the case is in {kind} {word}")
        return inside

    def _subsystem(self, name: str) -> Bools:
        blocks = self._blocks
        if name.upper() not in blocks:
            there = ", ".join(list(blocks)[:20]) or "none"
            raise InputError(f"{self._file.name} has no subsystem {name!r} (it has {there})")
        found = blocks[name.upper()]
        if isinstance(found, InputError):
            raise found
        return found

    @cached_property
    def _file(self) -> Path:
        files = [one for one in self.path.parent.iterdir() if one.suffix.lower() == ".sub"]
        namesakes = [one for one in files if one.stem.lower() == self.path.stem.lower()]
        if len(namesakes or files) != 1:
            found = f"the folder has {len(files)}" if files else "the folder has none"
            wanted = self.path.with_suffix(".sub").name
            raise InputError(f"a subsystem needs its .sub file, and {found}; call it {wanted}")
        return (namesakes or files)[0]

    @cached_property
    def _blocks(self) -> dict[str, Bools | InputError]:
        return _Reader(self._file, self.elements).subsystems()


class _Reader:
    def __init__(self, path: Path, elements: Elements) -> None:
        self.path = path
        self.elements = elements
        self.line = 1
        self._fault: InputError | None = None
        self._text = read_text(path)
        self._words = self._keywords()

    def _keywords(self) -> Iterator[Words]:
        """A line's words, again and again until they are used up: it may hold several records."""
        for line, statement in statements(self._text):
            self.line = line
            words = Words(statement)
            while words:
                yield words

    def subsystems(self) -> dict[str, Bools | InputError]:
        """One that cannot be read is its error, since a shared file holds many that go unused."""
        found: dict[str, Bools | InputError] = {}
        try:
            for words in self._words:
                if words.expect(*_OPENING, "END") == "END":
                    continue
                name = unquoted(words.value("the subsystem's name")).upper()
                if name in found:
                    raise InputError(f"there are two subsystems called {name!r}")
                self._fault = None
                buses = self._block("SUBSYSTEM")
                found[name] = self._fault or buses
        except InputError as error:
            raise located(self.path, self.line, error) from None
        return found

    def _block(self, what: str) -> Bools:
        """A subsystem has the buses of any of its records; a JOIN, those of every kind in it."""
        first = self.line
        nothing = np.zeros(len(self.elements.network.buses), bool)
        by_kind: dict[str, Bools] = {}
        for words in self._words:
            if words.take("END"):
                chosen = list(by_kind.values()) or [nothing]
                if what == "JOIN":
                    return np.asarray(np.all(chosen, axis=0))
                if "KV" in by_kind and by_kind.keys() & {"AREA", "ZONE"}:
                    notice = "outside a JOIN, a KV record adds its buses and does not narrow"
                    logging.getLogger("opsbus").warning("%s", located(self.path, first, notice))
                return np.asarray(np.any(chosen, axis=0))
            if words.take(*_OPENING):
                break
            if what != "JOIN" and words.take("JOIN"):
                if words and words.peek().upper() not in _SELECTORS:
                    words.value("the group's name")
                by_kind["JOIN"] = by_kind.get("JOIN", nothing) | self._block("JOIN")
                continue
            try:
                keyword = words.expect(*_SELECTORS)
                kind = _RANGES.get(keyword, keyword)
                buses = _selected(keyword, words, self.elements)
                by_kind[kind] = by_kind.get(kind, nothing) | buses
            except InputError as error:
                self._fault = self._fault or located(self.path, self.line, error)
                while words and words.peek().upper() != "END":
                    words.value("a word")
        raise InputError(f"the {what} on line {first} has no END")


def _selected(keyword: str, words: Words, elements: Elements) -> Bools:
    network = elements.network
    buses = network.buses
    if keyword == "BUS":
        return np.asarray(np.arange(len(buses)) == elements.bus(words.value("a bus")))
    kind = _RANGES.get(keyword, keyword)

    def number() -> float:
        word = words.value(f"the {kind}")
        if kind == "AREA" and is_quoted(word):
            areas = {name.upper(): area for area, name in network.area_names}
            if unquoted(word).upper() in areas:
                return areas[unquoted(word).upper()]
        value = to_number(unquoted(word))
        if math.isnan(value):
            raise InputError(f"no bus of the case is in {kind} {word[:40]}")
        return value

    low = number()
    high = number() if keyword in _RANGES else low
    if high < low:
        raise InputError(f"{keyword} runs from {low:g} down to {high:g}; put the lower first")
    column = {"AREA": buses.area, "ZONE": buses.zone, "BUS": buses.id, "KV": buses.base_kv}[kind]
    return np.asarray((column >= low - _KV_TOLERANCE) & (column <= high + _KV_TOLERANCE))

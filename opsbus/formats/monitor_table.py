"""Reads a table of the elements to watch, and of interfaces.

element,interface,limit_mw
bus.14
branch.7
4-6,north,120
2-6,north
"""

import logging
import re
from dataclasses import dataclass, field
from pathlib import Path

from opsbus.errors import InputError
from opsbus.formats.element_names import Elements, element_keys
from opsbus.formats.tables import Default, Row, bare, find_table
from opsbus.grid.monitoring import Interface, Monitoring
from opsbus.grid.network import Network

_NAMING = "element", "branch", "bus", "from_bus", "to_bus", "circuit"
_LIMITS = "limit_mw", "reverse_limit_mw", "emergency_limit_mw", "emergency_reverse_limit_mw"
_HEADINGS = {
    "element": r"(?:monitored)?elements?(?:id)?",
    "interface": r"(?:interface|flowgate)(?:name|id)?",
    "sign": r"sign",
    "limit_mw": r"(?:normal)?(?:limit|rating)mw|limit",
    "reverse_limit_mw": r"reverse(?:limit)?mw|reverselimit",
    "emergency_limit_mw": r"emergency(?:limit|rating)?mw|emergencylimit",
    "emergency_reverse_limit_mw": r"(?:emergencyreverse|reverseemergency)(?:limit)?(?:mw)?",
}
_DEFAULTS = (
    Default("sign", "the order of the buses", hints="direction|factor|coefficient|weight"),
    Default("reverse_limit_mw", "the same limit in both directions", hints="revers|backward|^min"),
    Default("emergency_limit_mw", "the normal limit", hints="emerg|contingency"),
    Default("", "the case's own limit", hints="limit|rating|^rate|mva|vmin|vmax"),
    Default("", "watching every row", hints="monitor|watch|enable|active|include"),
)


@dataclass
class _Draft:
    """An interface, as far as its rows have been read."""

    name: str
    first: Row
    flows: dict[int, tuple[int, int, float]] = field(default_factory=dict)  # by branch
    limits: dict[str, float] = field(default_factory=dict)

    def add(self, row: Row, branch: int, end: int) -> None:
        if branch in self.flows:
            raise row.error(f"branch.{branch + 1} is in the interface {self.name!r} twice")
        sign = {"+": 1.0, "-": -1.0}.get(row.text("sign")) or row.number("sign", 1.0)
        if abs(sign) != 1:
            raise row.error(f"sign must be 1 or -1, not {sign:g}")
        self.flows[branch] = branch, end, sign
        for column in filter(row.text, _LIMITS):
            limit = row.finite_number(column)
            if limit < 0 or (limit == 0 and "reverse" not in column):
                raise row.error(f"{column} is {limit:g}; give the most MW in that direction")
            if self.limits.setdefault(column, limit) != limit:
                earlier = f"an earlier row gives {self.limits[column]:g}"
                raise row.error(f"{column} of {self.name!r} is {limit:g}, and {earlier}")

    def interface(self, base_mva: float) -> Interface:
        if "limit_mw" not in self.limits:
            raise self.first.error(f"the interface {self.name!r} has no limit_mw")
        forward = self.limits["limit_mw"]
        reverse = self.limits.get("reverse_limit_mw", forward)
        emergency = self.limits.get("emergency_limit_mw", forward)
        emergency_reverse = self.limits.get(
            "emergency_reverse_limit_mw", self.limits.get("reverse_limit_mw", emergency)
        )
        limits = -reverse, forward, -emergency_reverse, emergency
        return Interface(self.name, tuple(self.flows.values()), *(mw / base_mva for mw in limits))


def read_monitor_table(path: Path, network: Network) -> Monitoring:
    """A row with an `interface` is a part of that sum. Any other names an element to watch."""
    table = find_table(path, _keys, "element, or from_bus and to_bus")
    table = table.with_defaults([*_NAMING, *_HEADINGS], *_DEFAULTS)
    for notice in table.unread_notices():
        logging.getLogger("opsbus").warning("%s", notice)
    elements = Elements(network)
    watched = set()
    drafts: dict[str, _Draft] = {}
    for row in table:
        try:
            element, end = _element_in(row, elements, network)
        except InputError as error:
            raise row.error(error) from None
        name = " ".join(row.text("interface").split())
        if name and element >= len(network.branches):
            raise row.error("an interface is a sum over branches, and this row names a bus")
        if name:
            drafts.setdefault(name.upper(), _Draft(name, row)).add(row, element, end)
        elif any(map(row.text, _LIMITS)):
            raise row.error("a limit needs the name of its interface, in the column interface")
        else:
            watched.add(element)
    interfaces = tuple(draft.interface(network.base_mva) for draft in drafts.values())
    return Monitoring(tuple(sorted(watched)) or None, interfaces=interfaces)


def _keys(headings: list[str]) -> list[str] | None:
    keys = element_keys(headings)
    for place, heading in enumerate(map(bare, headings)):
        own = (key for key, form in _HEADINGS.items() if re.fullmatch(form, heading))
        keys[place] = next(own, keys[place])
    names_one = {"element", "branch", "bus"} & {*keys} or {"from_bus", "to_bus"} <= {*keys}
    return keys if names_one else None


def _element_in(row: Row, elements: Elements, network: Network) -> tuple[int, int]:
    """Its number among the monitored elements, and for a branch the end that is named first."""
    name = row.text("element")
    found = {elements.branch_in(row)}
    if name:
        found.add(_named(name, elements, network))
    if row.text("bus"):
        found.add(len(network.branches) + elements.bus(row.text("bus")))
    numbers = [number for number in found if number is not None]
    if len(numbers) != 1:
        raise InputError(f"the row names {'two elements' if numbers else 'no element'}")
    element = numbers[0]
    pair = re.search(r"(\d+)\s*[-–]", name or row.text("branch"))
    first = row.text("from_bus") or (pair[1] if pair else "")
    if not first or element >= len(network.branches):
        return element, 0
    return element, int(elements.bus(first) != network.branches.from_bus[element])


def _named(name: str, elements: Elements, network: Network) -> int:
    if name.lower().startswith("bus."):
        return len(network.branches) + elements.bus(name)
    if re.fullmatch(r"[\d.,]+", name):
        raise InputError(f"{name[:40]!r} could be a bus or a branch; write bus.N or branch.N")
    if name.lower().startswith("gen."):
        raise InputError(f"{name[:40]!r} is a unit, and only branches and buses can be chosen")
    return elements.branch(name)

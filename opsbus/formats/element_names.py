"""Finds the buses, branches and units that people's tables name."""

import re
from functools import cached_property

from opsbus.errors import InputError
from opsbus.formats.tables import Row
from opsbus.formats.tables import bare as bare
from opsbus.grid.network import Network, same_id

HEADINGS = {
    "bus": r"(?:gen)?bus(?:id|i|no|num|number)?|barra",
    "from_bus": r"(?:from|f|de)(?:bus)?(?:id|no|num|number)?|busfrom|barrade",
    "to_bus": r"(?:to|t|para)(?:bus)?(?:id|no|num|number)?|busto|barrapara",
    "circuit": r"(?:circuit|circuito|ckt|cct|circ)(?:id|no|number)?",
    "unit": r"(?:unit|machine|unidade)(?:id|no|number)?",
    "gen": r"(?:gen|generator)(?:id|no|number)?",
    "branch": r"branch(?:id|no|number)?",
}
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DATE = re.compile(
    rf"\d{{4}}-\d\d-\d\d[ T]\d\d:.*|\d\d?/\d\d?/\d{{2,4}}|\d\d?-{_MONTH}(?:-\d+)?|{_MONTH}-\d\d?",
    re.IGNORECASE,
)


def element_keys(headings: list[str]) -> list[str]:
    """The key of each heading that names an element, and "" for the others.

    An `id` after the buses is a circuit or machine id, as PSS/E's tables have it.
    """
    keys: list[str] = []
    words = list(map(bare, headings))
    for word in words:
        keys.append(next((key for key, form in HEADINGS.items() if re.fullmatch(form, word)), ""))
    if "id" in words:
        place = words.index("id")
        for bus, key in (("to_bus", "circuit"), ("bus", "unit")):
            if bus in keys[:place] and key not in keys:
                keys[place] = key
                break
    return keys


def refuse_date(text: str) -> None:
    if _DATE.fullmatch(text):
        raise InputError(
            f"{text!r} is a date, which a spreadsheet makes of a name like 4-6; "
            "write branch.4-6, or use the columns from_bus and to_bus"
        )


class Elements:
    """Positions in a network. Errors give the cause, and the caller adds the place."""

    def __init__(self, network: Network) -> None:
        self._network = network

    def bus(self, text: str) -> int:
        number = _whole(text).lower().removeprefix("bus.")
        if not re.fullmatch(r"\d{1,18}", number):
            raise InputError(f"{text[:40]!r} is not a bus number")
        if int(number) not in self._buses:
            raise InputError(f"there is no bus {number}")
        return self._buses[int(number)]

    def branch(self, text: str) -> int:
        """`7`, `4-6` or `4-6-BL`, with or without `branch.` before it."""
        refuse_date(text)
        name = re.sub(r"\s*+[-–]\s*+", "-", " ".join(_whole(text).split()))
        name = re.sub(r"(?i)^branch\.", "", name)
        if name.isdecimal():
            return self._network.element(f"branch.{name}")[1]
        return self._network.branch_between(name[:60])

    def gen(self, text: str) -> int:
        """`3`, or `30-G1` for that machine at bus 30, with or without `gen.` before it."""
        name = re.sub(r"(?i)^gen\.", "", _whole(text))
        if at_bus := re.fullmatch(r"(\d+)-(\S+)", name):
            return self.unit(at_bus[1], at_bus[2])
        return self._network.element(f"gen.{name}" if name.isdecimal() else text[:40])[1]

    def unit(self, bus: str, machine: str) -> int:
        """Where the file has no machine ids, the units at a bus are 1, 2 and so on."""
        units, names = self._units.get(self.bus(bus), []), self._network.generators.name
        ids = [(names[k] if names else "") or str(place) for place, k in enumerate(units, 1)]
        pairs = zip(units, ids, strict=True)
        found = [unit for unit, id_ in pairs if not machine or same_id(id_, _whole(machine))]
        if len(found) == 1:
            return found[0]
        known = f" (the units there: {', '.join(ids[:20])})" if ids else ""
        if not found:
            raise InputError(f"bus {bus} has no unit {machine[:40]}".strip() + known)
        if machine:
            raise InputError(f"two units at bus {bus} are called {machine}; name one by gen")
        raise InputError(f"bus {bus} has {len(found)} units; say which in a column unit{known}")

    def branch_in(self, row: Row) -> int | None:
        """The branch that a row names. If it does so in two ways, they must agree."""
        ends, circuit = [row.text("from_bus"), row.text("to_bus")], _whole(row.text("circuit"))
        named = self.branch(row.text("branch")) if row.text("branch") else None
        if not any(ends):
            if circuit:
                raise InputError("a circuit needs its from_bus and to_bus")
            return named
        buses, branches = list(map(self.bus, ends)), self._network.branches
        if named is not None and not circuit:
            agrees = {branches.from_bus[named], branches.to_bus[named]} == set(buses)
            return self._agreed("branch", named, agrees)
        name = "-".join(filter(None, [*map(str, self._network.buses.id[buses]), circuit]))
        found = self._network.branch_between(name)
        return found if named is None else self._agreed("branch", named, named == found)

    def unit_in(self, row: Row) -> int | None:
        """The unit that a row names. If it does so in two ways, they must agree."""
        bus, machine = row.text("bus"), row.text("unit")
        named = self.gen(row.text("gen")) if row.text("gen") else None
        if not bus:
            if machine:
                raise InputError("a unit needs its bus; or give its id in a column gen")
            return named
        if named is not None and not machine:
            return self._agreed("gen", named, self._network.generators.bus[named] == self.bus(bus))
        found = self.unit(bus, machine)
        return found if named is None else self._agreed("gen", named, named == found)

    def _agreed(self, kind: str, position: int, agrees: bool) -> int:
        if not agrees:
            element = self._network.describe(f"{kind}.{position + 1}")
            raise InputError(f"{element} is not where this row's other cells say")
        return position

    @cached_property
    def _buses(self) -> dict[int, int]:
        return {number: position for position, number in enumerate(self._network.buses.id.tolist())}

    @cached_property
    def _units(self) -> dict[int, list[int]]:
        units: dict[int, list[int]] = {}
        for unit, bus in enumerate(self._network.generators.bus.tolist()):
            units.setdefault(bus, []).append(unit)
        return units


def _whole(text: str) -> str:
    """A column of ids with gaps is often saved as 4.0. In 4.000, the dot may divide thousands."""
    return found[1] if (found := re.fullmatch(r"(\d+)[.,]00?", text)) else text

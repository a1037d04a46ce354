"""Reads a table of faults."""

import math
import re
from pathlib import Path

from opsbus.errors import InputError
from opsbus.formats.element_names import Elements
from opsbus.formats.tables import REMARKS, Row, find_table, key_of
from opsbus.grid.dynamics import FAULT_X_PU, Fault
from opsbus.grid.network import Network

_COLUMNS = {
    *("name", "fault_bus", "clearing_s", "fault_x_pu"),
    *("tripped_from", "tripped_to", "circuit", "tripped_gen", "tripped"),
}
_CONTROLS = r"\x1b\[[\d;]*m|[\x00-\x1f\x7f-\x9f]"  # a name is shown on one line of a terminal
_OTHER_NAMES = {"id": "name", "tripped_circuit": "circuit", "ckt": "circuit"}


def read_faults(path: Path, network: Network, clearing_s: float) -> tuple[list[Fault], list[str]]:
    """The faults, and notices. `clearing_s` is for the rows that give none."""
    table, elements = find_table(path, _keys, "fault_bus"), Elements(network)
    faults: dict[str, Fault] = {}
    for row in table:
        times = row.number("clearing_s", clearing_s), row.number("fault_x_pu", FAULT_X_PU)
        try:
            fault = _fault(row, network, elements, *times)
        except InputError as error:
            raise row.error(error) from None
        name = fault.id
        while name in faults:
            name += f" (line {row.line})"
        faults[name] = fault._replace(id=name)
    notices = [
        f"{table.place}: the column {table.headings[place]!r} is not read"
        for key, place in table.columns.items()
        if key not in _COLUMNS and not REMARKS.fullmatch(key)
    ]
    if not all(row.text("clearing_s") for row in table):
        notices.append(f"{table.place}: a fault without a clearing_s clears after {clearing_s:g} s")
    return list(faults.values()), notices


def _keys(cells: list[str]) -> list[str] | None:
    keys = [_OTHER_NAMES.get(key, key) for key in map(key_of, cells)]
    return keys if "fault_bus" in keys else None


def _fault(row: Row, network: Network, elements: Elements, clearing_s: float, x_pu: float) -> Fault:
    if not 0 <= clearing_s <= 10:
        raise InputError(f"clearing_s is {clearing_s:g}, and must be from 0 to 10 seconds")
    if not 0 <= x_pu < math.inf:
        raise InputError("fault_x_pu must be a finite number, and not negative")
    if not row.text("fault_bus"):
        raise InputError("the row has no fault_bus")
    bus = elements.bus(row.text("fault_bus"))
    ends = [row.text("tripped_from"), row.text("tripped_to")]
    words = re.findall(r"[^\s+,;]+", row.text("tripped"))
    units = [word for word in words if word.lower().startswith("gen.")]
    branches = [word for word in words if word not in units]
    if any(ends):
        if not all(ends):
            raise InputError("a tripped branch needs both tripped_from and tripped_to")
        ids = network.buses.id[list(map(elements.bus, ends))]
        circuit = re.sub(r"^(\d+)[.,]0$", r"\1", row.text("circuit"))
        branches.insert(0, "-".join(filter(None, [*map(str, ids), circuit])))
    elif row.text("circuit"):
        raise InputError("a circuit needs its tripped_from and tripped_to")
    lost = tuple(dict.fromkeys(map(elements.branch, branches)))
    off = tuple(dict.fromkeys(map(elements.gen, filter(None, [row.text("tripped_gen"), *units]))))
    parts = [f"bus.{network.buses.id[bus]}", *(f"branch.{k + 1}" for k in lost)]
    name = " ".join(re.sub(_CONTROLS, " ", row.text("name")).split())
    name = name or "+".join([*parts, *(f"gen.{k + 1}" for k in off)])
    return Fault(name, bus, clearing_s, lost, off, x_pu)

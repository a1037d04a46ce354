"""The table of known violations, which `n1 --write-known` writes and people then edit."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, get_args

from opsbus.errors import InputError
from opsbus.formats.element_names import Elements
from opsbus.formats.table_writer import write_tables
from opsbus.formats.tables import REMARKS, Row, bare, find_table
from opsbus.grid.findings import ViolationKind
from opsbus.grid.monitoring import ANY_OUTAGE, Interface, Known
from opsbus.grid.network import Network

KINDS = *get_args(ViolationKind), "diverged"
COLUMNS = "kind", "element", "outage", "value", "note", "limit", "description"
VOLTAGES_PU = 0, 2  # a value in kV or per cent would accept any voltage


class KnownRow(NamedTuple):
    known: Known
    note: str = ""


def read_known(path: Path, network: Network, interfaces: Iterable[Interface]) -> list[KnownRow]:
    table = find_table(path, _keys, "kind, element, outage, value", may_be_empty=True)
    elements = Elements(network)
    names = {f"interface.{one.name}".upper(): f"interface.{one.name}" for one in interfaces}
    rows = []
    for row in table:
        kind = row.text("kind").lower().replace(" ", "_")
        if kind not in KINDS:
            raise row.error(f"{row.text('kind')[:40]!r} is not a kind; use {', '.join(KINDS)}")
        if kind == "diverged":
            known = _diverging(row)
        else:
            try:
                element = _element(kind, row.text("element"), elements, network, names)
            except InputError as error:
                raise row.error(error) from None
            known = _violation(row, kind, element)
        rows.append(KnownRow(known, row.text("note")))
    return rows


def write_known(path: Path, network: Network, rows: Iterable[KnownRow]) -> None:
    cells = [
        (
            known.kind,
            known.element,
            known.outage,
            known.value if known.element else None,
            note,
            known.limit,
            network.describe(known.element or known.outage),
        )
        for known, note in rows
    ]
    write_tables(path, {"known": (COLUMNS, cells)})


def _keys(headings: list[str]) -> list[str] | None:
    keys = list(map(bare, headings))
    if "note" not in keys:
        remarks = [key for key in keys if REMARKS.fullmatch(key) and key != "description"]
        keys = ["note" if key in remarks[:1] else key for key in keys]
    return [key * (key in COLUMNS) for key in keys] if {*COLUMNS[:4]} <= {*keys} else None


def _diverging(row: Row) -> Known:
    outage = row.text("outage")
    if not outage or outage.lower() == ANY_OUTAGE:
        raise row.error("a row of the kind diverged needs the id of one outage, in outage")
    return Known("diverged", "", outage)


def _violation(row: Row, kind: str, element: str) -> Known:
    outage = row.text("outage").lower()
    if outage not in ("", ANY_OUTAGE):
        raise row.error(
            f"outage is {row.text('outage')[:40]!r}; leave it empty for the intact grid, "
            f"or write {ANY_OUTAGE}: a violation cannot be known for one outage alone"
        )
    value = row.finite_number("value")
    if kind == "voltage" and not VOLTAGES_PU[0] < value < VOLTAGES_PU[1]:
        raise row.error(f"a voltage's value is in per unit, and {value:g} cannot be")
    if kind in ("overload", "lost_load") and value <= 0:
        raise row.error(f"the value of the kind {kind} must be above 0, not {value:g}")
    limit = row.finite_number("limit") if row.text("limit") else None
    return Known(kind, element, outage, value, limit)


def _element(
    kind: str, name: str, elements: Elements, network: Network, interfaces: dict[str, str]
) -> str:
    """By the name that violations give it."""
    if kind == "overload":
        return f"branch.{elements.branch(name) + 1}"
    if kind in ("generation", "reactive"):
        return f"gen.{elements.gen(name) + 1}"
    if kind != "interface":
        return f"bus.{network.buses.id[elements.bus(name)]}"
    found = interfaces.get(name.upper()) or interfaces.get(f"interface.{name}".upper())
    if not found:
        raise InputError(f"there is no {name[:60]!r}; give the file that defines it as --monitor")
    return found

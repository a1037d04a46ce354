"""Reads an ANAREDE PWF file."""

import re
from pathlib import Path

from opsbus.errors import InputError
from opsbus.formats.anarede.blocks import read_deck
from opsbus.formats.anarede.branches import add_branches, hang_open_ended
from opsbus.formats.anarede.buses import add_buses
from opsbus.formats.anarede.dc_links import add_dc_links
from opsbus.formats.anarede.loads import add_loads
from opsbus.formats.anarede.shunts import add_shunts
from opsbus.formats.anarede.tables import Tables
from opsbus.formats.anarede.units import add_units
from opsbus.formats.builder import CaseBuilder
from opsbus.grid.network import Network

_SIGNATURE = re.compile(
    r"^ {0,8}(?:TITU|DBAR|DLIN|DOPC|DCTE)(?: +[A-Z0-9]{4})*[ \t\r]*$", re.MULTILINE | re.IGNORECASE
)
_HEAD = 100_000  # characters: room for any opening comments


def is_pwf(text: str) -> bool:
    return bool(_SIGNATURE.search(text, 0, _HEAD))


def read_pwf(path: Path, text: str) -> Network:
    case = CaseBuilder(path, "ANAREDE PWF")
    deck = read_deck(case, text)
    case.base_mva = deck.constants.get("BASE", 100.0)
    tables = Tables(case, deck)
    buses, lines = tables.keyed("DBAR", "No"), tables.circuits("DLIN")
    if not buses:
        raise InputError(f"{path}: the file has no buses (DBAR)")
    add_buses(tables, buses)
    add_loads(tables, buses)
    add_units(tables, buses)
    add_shunts(tables, add_branches(tables, lines))
    hang_open_ended(case, lines)
    add_dc_links(tables)
    if deck.asks_for("CINT"):
        case.note(deck.options["CINT"][0], "the areas' interchanges (CINT) are not controlled")
    return case.network()

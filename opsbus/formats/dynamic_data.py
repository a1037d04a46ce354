"""Reads the units' dynamic models, from a DYR file or a table of classical machines."""

import math
from pathlib import Path

from opsbus.errors import InputError
from opsbus.formats.element_names import Elements, element_keys
from opsbus.formats.psse.dyr import is_dyr, read_dyr
from opsbus.formats.tables import Default, Row, find_table, key_of
from opsbus.formats.text import decode, read_bytes
from opsbus.formats.workbook import is_workbook
from opsbus.grid.dynamics import DynamicData, ModelRecord
from opsbus.grid.network import Network

_READ = ("bus", "unit", "gen", "xd_prime_pu", "h_s")
_DEFAULTS = (
    Default("d_pu", "the default d_pu of 0", "(?:d|damping)(?:pu)?", hints="damp|^kd"),
    Default(
        "mva",
        "the default mva, the unit's base in the case,",
        spellings="(?:m|mva|machine)base(?:mva)?|(?:base|rated|rating|sn|snom|srated)mva",
        hints="[mk]va(?!r)|base(?!kv)|rating|^s(?:n|nom|rated)?$",
    ),
    Default(
        "",
        "a resistance of 0",
        hints="^(?:r[as]?|(?:armature|stator)?resistance)(?:pu)?$",
    ),
    Default(
        "",
        "the unit's step-up transformer in the case, if it has one,",
        hints="^(?:xt|xtr|xtran|xgsu)(?:pu)?$|stepup|transformer",
    ),
)


def read_dynamics(path: Path, network: Network) -> DynamicData:
    raw = read_bytes(path)
    if not is_workbook(raw):
        decoded = decode(path, raw)
        if is_dyr(decoded.text) or path.suffix.lower() == ".dyr":
            return read_dyr(path, decoded.noted(), network)
    elements = Elements(network)
    table = find_table(path, _machine_keys, "bus, xd_prime_pu, h_s, and it is not a DYR file")
    table = table.with_defaults(_READ, *_DEFAULTS)
    records, bases = [_machine(row, elements) for row in table], network.generators.base_mva
    # Such tables are often on the system's base, and do not say so.
    doubtful = [one for one in records if not one.base_mva and bases[one.unit] != network.base_mva]
    notices = [
        f"{one.origin}: with no mva, values are on the unit's own base ({bases[one.unit]:g} MVA)"
        for one in doubtful[:1]
    ]
    caveats = ["machines with no mva were taken to be on their own bases"] if doubtful else []
    return DynamicData(records, notices + table.unread_notices(), caveats)


def _machine_keys(cells: list[str]) -> list[str] | None:
    keys = [key or key_of(cell) for key, cell in zip(element_keys(cells), cells, strict=True)]
    return keys if {"xd_prime_pu", "h_s"} <= set(keys) and {"bus", "gen"} & set(keys) else None


def _machine(row: Row, elements: Elements) -> ModelRecord:
    try:
        unit = elements.unit_in(row)
    except InputError as error:
        raise row.error(error) from None
    if unit is None:
        raise row.error("the row names no unit")
    reactance, base_mva = row.number("xd_prime_pu"), row.number("mva", 0)
    if not (0 < reactance < math.inf and (0 < base_mva < math.inf or not row.text("mva"))):
        raise row.error("xd_prime_pu and mva must be positive")
    values, origin = (
        (row.number("h_s"), row.number("d_pu", 0)),
        f"{row.table.place}, line {row.line}",
    )
    return ModelRecord("GENCLS", unit, values, origin, base_mva, reactance)

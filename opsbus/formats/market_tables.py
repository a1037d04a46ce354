"""Reads capability curves and compensators, and puts a market together."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import get_args

from opsbus.errors import InputError
from opsbus.formats.cases import example_file
from opsbus.formats.element_names import Elements, element_keys
from opsbus.formats.tables import Default, Row, Table, find_table, key_of
from opsbus.formats.tap_table import with_taps
from opsbus.grid.market import Capability, Compensator, Market, ReactiveCost
from opsbus.grid.network import Network

File = str | Path | None

_NOMINAL_VOLTAGE = Default(
    "v_nominal_pu",
    "the default v_nominal_pu of 1",
    spellings="(?:vn|vnom|vnominal|vrated|nominalvoltage|ratedvoltage)pu|vnom|vnominal",
    hints="^(?:v|vm|vn|vt|u|un|voltage)(?:pu)?$|volt.*pu",
)
_OWN_BASE = Default("", "the case's MVA base", hints="^(?:mva|mbase|mvabase|basemva|sn|snmva)$")


def read_market(
    network: Network,
    capability: File = None,
    compensators: File = None,
    taps: File = None,
    reactive_cost: ReactiveCost | None = None,
) -> Market:
    """Unless told, reactive power costs what the data can support."""
    if reactive_cost not in (None, *get_args(ReactiveCost)):
        raise InputError(
            f"unknown reactive cost {reactive_cost!r}; use opportunity, quadratic or none"
        )
    usual: ReactiveCost = "quadratic" if network.generators.q_cost else "none"
    return Market(
        read_capability(example_file(capability), network) if capability else (),
        read_compensators(example_file(compensators), network) if compensators else (),
        with_taps(network, example_file(taps)).tap_changers if taps else (),
        reactive_cost or ("opportunity" if capability else usual),
    )


def read_capability(path: Path, network: Network) -> tuple[Capability, ...]:
    elements, curves = Elements(network), dict[int, Capability]()
    needed = "xd_pu", "i_max_pu", "e_max_pu", "delta_max_deg"
    table = _table(path, *needed)
    for row in table.with_defaults(("bus", "unit", "gen", *needed), _NOMINAL_VOLTAGE, _OWN_BASE):
        xd, current, emf, delta = map(row.number, needed)
        vm = row.number("v_nominal_pu", 1.0)
        if not (all(0 < value < 1e6 for value in (xd, current, emf)) and 0.5 < vm < 1.5):
            raise row.error("the reactance, current and voltages must be above 0, in per unit")
        if not 0 < delta <= 90:
            raise row.error("delta_max_deg must be above 0, and at most 90")
        unit = _located(row, lambda row: elements.unit_in(row), "unit")
        if unit in curves:
            raise row.error(f"gen.{unit + 1} is listed twice")
        tangent = math.tan(math.radians(delta))
        curves[unit] = Capability(unit, vm * current, vm * emf / xd, vm**2 / xd, tangent)
    return tuple(curves.values())


def read_compensators(path: Path, network: Network) -> tuple[Compensator, ...]:
    elements, found, base = Elements(network), [], network.base_mva
    for row in _table(path, "bus", "q_min_mvar", "q_max_mvar", "cost_per_mvarh"):
        least, most = row.number("q_min_mvar"), row.number("q_max_mvar")
        cost = row.number("cost_per_mvarh")
        if not (-1e9 < least <= most < 1e9 and 0 <= cost < 1e9):
            raise row.error("q_min_mvar must not be above q_max_mvar, nor the cost below 0")
        bus = _located(row, lambda row: elements.bus(row.text("bus")), "bus")
        found.append(Compensator(bus, least / base, most / base, cost))
    return tuple(found)


def _located(row: Row, find: Callable[[Row], int | None], kind: str) -> int:
    try:
        position = find(row)
    except InputError as error:
        raise row.error(error) from None
    if position is None:
        raise row.error(f"the row names no {kind}")
    return position


def _table(path: Path, *needed: str) -> Table:
    def keys_of(cells: list[str]) -> list[str] | None:
        keys = [key or key_of(cell) for key, cell in zip(element_keys(cells), cells, strict=True)]
        return keys if set(needed) <= set(keys) else None

    return find_table(path, keys_of, ", ".join(needed))

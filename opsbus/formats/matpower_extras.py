"""The model's columns that MATPOWER lacks, as fields of our own, which MATPOWER ignores."""

from dataclasses import fields as fields_of
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from opsbus.arrays import Floats
from opsbus.formats.matlab_value import Value
from opsbus.grid.network import Branches, Buses, Generators, Network

CAVEATS = "opsbus_caveats"
FREQUENCY = "opsbus_frequency_hz"
HELD_UNITS = "opsbus_held_units"  # a row for each: its id, and its true Pmin and Pmax

_COLUMNS = {
    Buses: ("emergency_vm_min", "emergency_vm_max", "is_star"),
    Generators: (
        *("blocks_rise", "blocks_fall", "follows_weather"),
        *("source_r", "source_x", "step_up_r", "step_up_x", "step_up_ratio"),
    ),
    Branches: ("rating_is_current",),
}
FIELDS = {f"opsbus_{column}" for columns in _COLUMNS.values() for column in columns}
FIELDS |= {CAVEATS, FREQUENCY, HELD_UNITS}

Table = TypeVar("Table", Buses, Generators, Branches)


def extra_matrices(network: Network) -> dict[str, Floats]:
    """Only those that the network uses."""
    matrices = {}
    for table in (network.buses, network.generators, network.branches):
        fills = {column.name: column.metadata.get("fill") for column in fields_of(table)}
        for column in _COLUMNS[type(table)]:
            values = getattr(table, column)
            if (values != fills[column]).any():
                matrices[f"opsbus_{column}"] = values.astype(float)[:, None]
    units = network.generators
    held = np.flatnonzero(units.is_held)
    if len(held):
        limits = np.column_stack([units.p_min[held], units.p_max[held]]) * network.base_mva
        matrices[HELD_UNITS] = np.column_stack([held + 1, limits])
    if network.frequency_hz != Network.frequency_hz:
        matrices[FREQUENCY] = np.array([[network.frequency_hz]])
    return matrices


def with_extras(network: Network, fields: dict[str, Value]) -> Network:
    network = replace(
        network,
        buses=_with_columns(network.buses, fields),
        generators=_with_columns(network.generators, fields),
        branches=_with_columns(network.branches, fields),
    )
    if HELD_UNITS in fields and not fields[HELD_UNITS].is_empty:
        network = replace(network, generators=_with_held_units(network, fields[HELD_UNITS]))
    if FREQUENCY in fields:
        hertz = fields[FREQUENCY].matrix()
        if hertz.size != 1 or not 0 < hertz.item() < np.inf:
            raise fields[FREQUENCY].error(f"{FREQUENCY} must be one positive number")
        network = replace(network, frequency_hz=float(hertz.item()))
    if CAVEATS in fields:
        written = [text for row in fields[CAVEATS].words for text in row if text]
        network = replace(network, caveats=(*written, *network.caveats))
    return network


def _with_columns(table: Table, fields: dict[str, Value]) -> Table:
    columns: dict[str, Any] = {}
    for column in _COLUMNS[type(table)]:
        value = fields.get(f"opsbus_{column}")
        if value is None:
            continue
        numbers = value.matrix().ravel()
        if len(numbers) != len(table) or not np.isfinite(numbers).all():
            rows = f"each of the {len(table)} {type(table).__name__.lower()}"
            raise value.error(f"{value.name} needs a finite number for {rows}, in their order")
        if column == "step_up_ratio" and (numbers <= 0).any():
            raise value.error(f"{value.name} must be positive")
        columns[column] = numbers.astype(getattr(table, column).dtype)
    return replace(table, **columns)


def _with_held_units(network: Network, value: Value) -> Generators:
    """MATPOWER holds a unit by Pmin = Pmax, but its governor still has the true range."""
    units = network.generators
    rows = value.matrix()
    ids = np.arange(len(units)) + 1
    if rows.shape[1] != 3 or not (np.isin(rows[:, 0], ids) & (rows[:, 1] <= rows[:, 2])).all():
        raise value.error(f"each row of {HELD_UNITS} needs a generator's id, Pmin and Pmax")
    p_min = units.p_min.copy()
    p_max = units.p_max.copy()
    is_held = units.is_held.copy()
    for number, least, most in rows.tolist():
        unit = int(number) - 1
        if p_min[unit] == p_max[unit]:  # or else someone has since given it a range
            p_min[unit] = least / network.base_mva
            p_max[unit] = most / network.base_mva
            is_held[unit] = True
    return replace(units, p_min=p_min, p_max=p_max, is_held=is_held)

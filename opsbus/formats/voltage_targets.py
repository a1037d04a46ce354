"""Reads the voltages to aim for, by area or by bus."""

from pathlib import Path

import numpy as np

from opsbus.arrays import Floats
from opsbus.errors import InputError
from opsbus.formats.element_names import HEADINGS
from opsbus.formats.tables import Default, find_table, key_of
from opsbus.grid.network import Network

# What a table of taps or shunts cannot say about the voltage that each one holds.
REGULATION = (
    Default("", "the device's own bus", hints="(?:control|regulat|watch|remote).*bus"),
    Default(
        "",
        "the bus's voltage band in the case",
        hints="^(?:v|vm|voltage)(?:min|max|lo|hi|set|target)|target|setpoint|band",
    ),
)
_BUS = Default("bus", "the row's whole area", HEADINGS["bus"], hints="bus|node")


def read_targets(path: str | Path | None, network: Network, usual: float = 1.0) -> Floats:
    """By bus. A bus's own row outranks its area's."""
    if not 0.5 < usual < 1.5:
        raise InputError(f"the target voltage must be in per unit, not {usual}")
    buses, targets = network.buses, np.full(len(network.buses), usual)
    if not path:
        return targets
    table = find_table(Path(path), _keys, "area or bus, and target_pu")
    seen = set()
    for row in sorted(
        table.with_defaults(("area", "target_pu"), _BUS), key=lambda row: bool(row.text("bus"))
    ):
        kind = "bus" if row.text("bus") or "area" not in row.table.columns else "area"
        number, target = row.number(kind), row.number("target_pu")
        if not (here := (buses.id if kind == "bus" else buses.area) == number).any():
            raise row.error(f"the case has no {kind} {number:.15g}")
        if not 0.5 < target < 1.5:
            raise row.error("the target voltage must be in per unit")
        if (kind, number) in seen:
            raise row.error(f"{kind} {number:.15g} is listed twice")
        seen.add((kind, number))
        targets[here] = target
    return targets


def _keys(cells: list[str]) -> list[str] | None:
    keys = ["target_pu" if key in ("target", "vm_pu") else key for key in map(key_of, cells)]
    return keys if "target_pu" in keys and {"area", "bus"} & set(keys) else None

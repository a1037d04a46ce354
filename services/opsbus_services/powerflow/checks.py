"""Checks an input's arrays against each other and against the model."""

import numpy as np

from opsbus.arrays import Floats, Ints
from opsbus.bus.inputs import Input
from opsbus.errors import InputError
from opsbus.grid.network import Network

LARGEST = 1e12  # of any value: far past any grid, and far short of overflow


def positions(network: Network, message: Input, field: str, kind: str) -> Ints:
    """Where in the model the ids in a field are. `kind` is bus, gen or branch."""
    ids = np.array(getattr(message, field) or [], np.int64)
    if kind == "bus":
        found = network.buses.positions(ids)
    else:
        count = len(network.generators if kind == "gen" else network.branches)
        found = np.where(ids <= count, ids - 1, -1)
    if (found < 0).any():
        raise InputError(
            f"unknown {kind} {ids[found < 0][0]} in {field}: the model has none of that id"
        )
    if len(found) and (counts := np.bincount(found))[found].max() > 1:
        raise InputError(f"{kind} {ids[counts[found] > 1][0]} is in {field} more than once")
    return found


def column(message: Input, field: str, beside: str) -> Floats | None:
    """A field's values, which go with the ids in `beside`; None if it was left out."""
    values, ids = getattr(message, field), getattr(message, beside) or []
    if values is None:
        return None
    if len(values) != len(ids):
        raise InputError(
            f"arrays of unequal length: {beside} has {len(ids)} values, {field} {len(values)}"
        )
    array = np.array(values, float)
    check_range(field, array, -LARGEST, LARGEST)
    return array


def required_column(message: Input, field: str, beside: str) -> Floats:
    values = column(message, field, beside)
    if values is None and getattr(message, beside):
        raise InputError(f"{beside} is given without {field}")
    return np.zeros(0) if values is None else values


def check_range(field: str, values: Floats, low: float, high: float) -> None:
    if (outside := (values <= low) | (values >= high)).any():
        raise InputError(
            f"{field} holds {values[outside][0]:g}, which is not between {low:g} and {high:g}"
        )

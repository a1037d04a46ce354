"""Reads and writes point tables, and reads one scan of measurements."""

import math
from pathlib import Path

import numpy as np

from opsbus.arrays import Floats
from opsbus.errors import InputError
from opsbus.formats.tables import Row, read_table
from opsbus.grid.network import Network
from opsbus.grid.points import Accuracy, Points, PointTable

HEADER = ("tag", "point", "scale", "sign", "sigma", "ioa", "command_ioa", "description")
HIGHEST_ADDRESS = 2**24 - 1


def load_point_table(path: str | Path | None, network: Network, accuracy: Accuracy) -> PointTable:
    """The table in a file, or without one the usual set."""
    if path is None:
        return PointTable.usual(network, accuracy)
    points = Points(network)
    usual_sigma, rows = points.usual_sigma(accuracy), []
    seen: dict[tuple[str, object], int] = {}
    for row in read_table(Path(path), "tag", "point"):
        tag, slot = row.text("tag") or row.text("point"), _slot(row, points)
        sign = {"": 1, "+": 1, "-": -1}.get(row.text("sign")) or row.number("sign")
        scale = row.number("scale", 1.0)
        if sign not in (1, -1) or not (scale and math.isfinite(scale)):
            raise row.error("sign must be 1 or -1, and scale a number other than 0")
        addresses = [_address(row, column) for column in ("ioa", "command_ioa")]
        for key in (
            ("tag", tag),
            ("point", points.names[slot]),
            *(("address", a) for a in addresses if a),
        ):
            if key in seen:
                raise row.error(f"the {key[0]} {key[1]} is on line {seen[key]} too")
            seen[key] = row.line
        rows.append((tag, slot, sign * scale, _sigma(row, usual_sigma[slot]), *addresses))
    tags, *columns = zip(*rows, strict=True)
    return PointTable(points, list(tags), *map(np.array, columns))


def point_table_rows(table: PointTable) -> list[tuple[object, ...]]:
    describe, names = table.points.network.describe, table.points.names
    columns = table.slots, table.scale, table.sigma, table.address, table.command_address
    return [
        (
            tag,
            names[slot],
            abs(scale),
            1 if scale > 0 else -1,
            sigma or None,
            ioa or None,
            command or None,
            describe(names[slot].rpartition(".")[0]),
        )
        for tag, slot, scale, sigma, ioa, command in zip(
            table.tags, *(c.tolist() for c in columns), strict=True
        )
    ]


def read_measurements(
    path: Path, table: PointTable, accuracy: Accuracy
) -> tuple[Floats, Floats, list[str]]:
    """Values (NaN where there is none) and sigmas by slot, and the rows that were dropped."""
    points, row_of = table.points, {tag: k for k, tag in enumerate(table.tags)}
    values, sigma = np.full(len(points), np.nan), table.sigma_by_slot(accuracy)
    lines: dict[int, int] = {}
    dropped = []
    for row in read_table(path, "point|tag", "value"):
        k = row_of.get(row.text("point"))
        slot, scale = (
            (_slot(row, points), 1.0) if k is None else (int(table.slots[k]), table.scale[k])
        )
        if lines.setdefault(slot, row.line) != row.line:
            raise row.error(f"the point {points.names[slot]} is on line {lines[slot]} too")
        value, sigma[slot] = row.number("value", math.nan) * scale, _sigma(row, sigma[slot])
        if points.are_possible(np.array([slot]), np.array([value]))[0]:
            values[slot] = value
        else:
            dropped.append(
                str(
                    row.error(
                        f"{points.names[slot]} cannot be {row.text('value')!r}, so it is dropped"
                    )
                )
            )
    return values, sigma, dropped


def _slot(row: Row, points: Points) -> int:
    try:
        return points.slot(row.text("point"))
    except InputError as error:
        raise row.error(error) from None


def _sigma(row: Row, usual: float) -> float:
    """A switch or a tap has none."""
    sigma = row.number("sigma", usual)
    if usual and not 1e-12 <= sigma <= 1e12:
        raise row.error(f"sigma must be a positive number, not {row.text('sigma')!r}")
    return sigma if usual else 0.0


def _address(row: Row, column: str) -> int:
    address = row.number(column, 0)
    if not (0 <= address <= HIGHEST_ADDRESS and address % 1 == 0):
        raise row.error(f"{column} must be a whole number up to {HIGHEST_ADDRESS}")
    return int(address)

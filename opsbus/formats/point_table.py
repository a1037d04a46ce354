"""Reads and writes point tables, and reads one scan of measurements."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from opsbus.arrays import Floats, Ints
from opsbus.errors import InputError
from opsbus.formats.tables import Default, Row, bare, read_table
from opsbus.grid.network import Network
from opsbus.grid.points import Accuracy, Points, PointTable

HEADER = ("tag", "point", "scale", "sign", "sigma", "ioa", "command_ioa", "description")
HIGHEST_ADDRESS = 2**24 - 1

_GOOD = r"good.*|ok|valid|normal|true|yes|y"
_BAD = r"(?:bad|uncertain|invalid|questionable|suspect|stale|fail).*|false|no|n"
_QUALITY_CODES = {"1": True, "192": True, "0": False, "64": False}  # 192 and 64 are OPC's
# The units that a point of each kind is in, as `bare` spells them.
_UNITS = {
    "vm": ("pu", "perunit"),
    "va": ("degrees", "deg", "degree"),
    "p": ("mw",),
    "q": ("mvar", "mvars"),
    "shunt": ("mvar", "mvars"),
    "kv": ("kv",),
    "i": ("a", "amp", "amps"),
}

_SIGMA = Default(
    "sigma",
    "the default sigma",
    spellings="sd|std|stdev|stddev|standarddeviation",
    hints="sigma|std|deviation|variance|accuracy|uncertain|precision|weight|tolerance|error|noise",
)
_SCALE = Default(
    "scale",
    "the default scale of 1",
    spellings="multiplier|mult|gain|factor|scaling|(?:scale|scaling|conversion)factor",
    hints="scal|mult|factor|fator|escala|gain|ratio(?!n)|divi[sd]|slope|conver|coef",
)
_SIGN = Default(
    "sign",
    "the default sign of 1",
    spellings="polarity",
    hints="^sign(?!al)|sinal|polar|direction",
    values=r"[+-]1?|1",
)
_INVERSION = Default("", "the value as it is sent", hints="inver|negat|revers|flip|offset|bias")
_POINT_DEFAULTS = (
    _SCALE,
    _SIGN,
    _SIGMA,
    _INVERSION,
    Default("ioa", "the default of no ioa", "informationobjectaddress|ioaaddress|iec104address"),
    Default("command_ioa", "the default of no command_ioa", "(?:command|cmd)(?:ioa|address)"),
)
_MEASUREMENT_DEFAULTS = (
    _SIGMA,
    _SCALE,
    _SIGN,
    _INVERSION,
    Default("unit", "the point's own unit", "units?|uom|eu|eng(?:ineering)?units?"),
    Default(
        "valid",
        "the default quality, good,",
        "isvalid|good|isgood|ok|enabled|use",
        unless=("quality", "status"),
    ),
    Default("status", "the default quality, good,", "flags?", unless=("quality", "valid")),
    Default(
        "quality",
        "the default quality, good,",
        spellings="qual|qualidade|validity|(?:data)?quality(?:code|flag)?",
        hints="qual|valid|status|flag|bad|suspect|questionable|stale|ignore|exclude|disable",
        values=f"{_GOOD}|{_BAD}",
        unless=("valid", "status"),
    ),
)


def load_point_table(path: str | Path | None, network: Network, accuracy: Accuracy) -> PointTable:
    """The table in a file, or without one the usual set."""
    if path is None:
        return PointTable.usual(network, accuracy)
    points = Points(network)
    usual_sigma, rows = points.usual_sigma(accuracy), []
    seen: dict[tuple[str, object], int] = {}
    table = read_table(Path(path), "tag", "point")
    for row in table.with_defaults(("tag", "point"), *_POINT_DEFAULTS):
        tag, slot = row.text("tag") or row.text("point"), _slot(row, points)
        scale = _signed_scale(row)
        addresses = [_address(row, column) for column in ("ioa", "command_ioa")]
        for key in (("tag", tag), *(("address", a) for a in addresses if a)):
            if key in seen:
                raise row.error(f"the {key[0]} {key[1]} is on line {seen[key]} too")
            seen[key] = row.line
        rows.append((tag, slot, scale, _sigma(row, usual_sigma[slot]), *addresses))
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


class Measurements(NamedTuple):
    """By slot, and then for each further meter on a point, whose slot is in `repeats`."""

    values: Floats  # NaN where there is none
    sigma: Floats
    repeats: Ints
    dropped: list[str]


def read_measurements(path: Path, table: PointTable, accuracy: Accuracy) -> Measurements:
    points = table.points
    row_of = {tag: k for k, tag in enumerate(table.tags)}
    sigma = table.sigma_by_place(accuracy)[: len(points)]
    values = np.full(len(points), np.nan)
    lines: dict[str, int] = {}
    further: list[tuple[int, float, float]] = []
    dropped = []
    scan = read_table(path, "point|tag", "value")
    has_times = any(re.search("time|date", column) for column in scan.columns)
    scan = scan.with_defaults(("point", "value"), *_MEASUREMENT_DEFAULTS)
    for row in scan:
        name = row.text("point")
        k = row_of.get(name)
        slot = _slot(row, points) if k is None else int(table.slots[k])
        scale = 1.0 if k is None else table.scale[k]
        # A point's name may stand for two meters. A tag, or a row with a time, is another scan.
        is_one_meter = has_times or (k is not None and name != points.names[slot])
        if lines.setdefault(name, row.line) != row.line and is_one_meter:
            raise row.error(f"{name[:60]} is on line {lines[name]} too, and a table is one scan")
        if not _is_good(row):
            dropped.append(str(row.error(f"{points.names[slot]} is marked bad, so it is dropped")))
            continue
        _check_scale(row, points.names[slot], scale)
        value = row.number("value", math.nan) * scale
        its_sigma = _sigma(row, sigma[slot] if k is None else table.sigma[k])
        if not points.are_possible(np.array([slot]), np.array([value]))[0]:
            why = f"{points.names[slot]} cannot be {row.text('value')!r}, so it is dropped"
            dropped.append(str(row.error(why)))
        elif np.isnan(values[slot]):
            values[slot] = value
            sigma[slot] = its_sigma
        else:
            further.append((slot, value, its_sigma))
    if np.isnan(values).all():
        raise InputError(f"{scan.place}: the table holds no value that can be used")
    repeats, more_values, more_sigma = np.array(further).reshape(-1, 3).T
    values = np.append(values, more_values)
    return Measurements(values, np.append(sigma, more_sigma), repeats.astype(int), dropped)


def _signed_scale(row: Row) -> float:
    words = {"": 1, "+": 1, "-": -1, "normal": 1, "positive": 1}
    words |= dict.fromkeys(("negative", "reversed", "inverted"), -1)
    sign = words.get(row.text("sign").lower()) or row.number("sign")
    scale = row.number("scale", 1.0)
    if sign not in (1, -1) or not (scale and math.isfinite(scale)):
        raise row.error("sign must be 1 or -1, and scale a number other than 0")
    return sign * scale


def _is_good(row: Row) -> bool:
    for column in filter(row.text, ("quality", "valid", "status")):
        text = row.text(column).lower()
        # A status or a flag of 0 means good in some systems, and bad in others.
        codes = {} if column == "status" else _QUALITY_CODES
        code = codes.get(re.sub(r"[.,]0+$", "", text))
        if code is False or re.fullmatch(_BAD, text):
            return False
        if not (code or re.fullmatch(_GOOD, text)):
            raise row.error(
                f"{row.table.heading(column)} {text[:40]!r} does not say whether the value is "
                "good. Write good or bad, or put 'note' before the column's heading"
            )
    return True


def _check_scale(row: Row, point: str, scale: float) -> None:
    """A scan may repeat the scale and the unit that apply anyway. It cannot set others."""
    if row.text("scale") and not math.isclose(abs(_signed_scale(row)), abs(scale)):
        given = "scale"
    elif row.text("sign") and _signed_scale(row) * scale < 0:
        given = "sign"
    else:
        given = ""
    if given:
        raise row.error(
            f"the column {row.table.heading(given)!r} is not read here, and a factor of {scale:g} "
            "would take its place. Give it in a point table"
        )
    unit = bare(row.text("unit"))
    own = _UNITS.get(point.rpartition(".")[2].partition("_")[0])
    is_electrical = re.fullmatch("[kmg]?(?:v|w|var|va|a)|pu|rad|radians?|amps?", unit)
    if own and is_electrical and unit not in own and abs(scale) == 1:
        raise row.error(
            f"{row.table.heading('unit')} is {row.text('unit')!r}, but {point} is read in "
            f"{own[0]}. Convert the value, or give its scale in a point table"
        )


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

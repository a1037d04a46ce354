"""Reads the demand of the periods to plan: by system, area or bus, in columns or in rows."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from opsbus.arrays import Floats
from opsbus.errors import InputError
from opsbus.formats.element_names import bare
from opsbus.formats.tables import REMARKS, Default, Row, Table, find_table, is_descriptive, key_of
from opsbus.grid.network import Network

MOST_PERIODS = 2500
LARGEST_FACTOR = 3.0  # a column without a unit holds MW if it has more than this
_TIMES = dict.fromkeys(("time", "timestamp", "date", "datetime"), "time")
_TIMES |= dict.fromkeys(("hour", "hours", "hr", "h", "hora", "period"), "hour")
_SCOPE = re.compile(r"(area|bus)_?(\d{1,15})(?!\d)")
_PLACE = re.compile(r"(?:area|zone|region|station)[\d_]*$|^[\W\d_]+$")
_REACTIVE = Default(
    "", "the power factor of each load in the case", hints="mvar|^(?:pf|powerfactor)$"
)


@dataclass(frozen=True, eq=False)
class LoadProfile:
    times_s: Floats
    load_p: Floats  # by period and bus


def read_load_profile(path: Path, network: Network) -> LoadProfile:
    table = find_table(path, _keys, "time (or hour), and a demand")
    series = _Series(table, network)
    if len(series.rows) > MOST_PERIODS:
        raise InputError(f"{path}: a profile may have up to {MOST_PERIODS:,} periods")
    times = np.array(sorted(series.rows))
    _check_spacing(times, series.rows)
    columns = {name: series.column(name, times) for name in series.values}
    case, areas = network.point.load_p, network.buses.area
    by_bus = [name for name in columns if name.startswith("bus") and _SCOPE.match(name)]
    wider = [name for name in columns if name not in by_bus]
    system = [name for name in wider if not _SCOPE.match(name)] or wider
    load_p = np.tile(case, (len(times), 1))
    if system:
        load_p *= _factors(table, system, [columns[name] for name in system])[:, None]
    for name in wider + by_bus:
        if scope := _SCOPE.match(name):
            here = (areas if scope[1] == "area" else network.buses.id) == int(scope[2])
            if name in by_bus and _unit(name, columns[name]) is None:
                load_p[:, here] = columns[name][:, None] / network.base_mva
            else:
                load_p[:, here] = np.outer(_factors(table, [name], [columns[name]]), case[here])
    return LoadProfile(times, load_p)


def _keys(cells: list[str]) -> list[str] | None:
    keys = [_TIMES.get(bare(cell)) or key_of(cell) for cell in cells]
    return keys if {"time", "hour"} & set(keys) and sum(map(bool, keys)) > 1 else None


def _demand_columns(table: Table) -> list[str]:
    others = [key for key in table.columns if key not in ("time", "hour", "bus", "area")]
    active = [key for key in others if not re.search(_REACTIVE.hints, bare(key))]
    # A demand may well be headed `north_zone` or `area2`, and a lone shape `weekday`.
    demands = [key for key in active if _PLACE.search(key) or not is_descriptive(key)]
    return demands or [key for key in active if not REMARKS.fullmatch(key)]


class _Series:
    """The values by name and time. In rows, a name is made like a column's: `area2_mw`."""

    def __init__(self, table: Table, network: Network) -> None:
        self.network, self.rows = network, dict[float, Row]()
        self.values: dict[str, dict[float, float]] = {}
        scopes = [key for key in ("bus", "area") if key in table.columns]
        names = _demand_columns(table)
        table = table.with_defaults(("time", "hour", *scopes, *names), _REACTIVE)
        if not names or (scopes and len(names) > 1):
            raise table.place.error(table.header_line, "give one column of demand beside the time")
        for name in names:
            if cause := self._unknown(name):
                raise table.place.error(table.header_line, cause)
        for row in table:
            time, scope = _time(row), next((key for key in scopes if row.text(key)), "")
            prefix = f"{scope}{row.number(scope):.15g}_" if scope else ""
            if prefix and (cause := self._unknown(prefix)):
                raise row.error(cause)
            self.rows.setdefault(time, row)
            for name in names:
                self._add(row, prefix + name, time, row.number(name))

    def _add(self, row: Row, name: str, time: float, value: float) -> None:
        if time in (known := self.values.setdefault(name, {})):
            raise row.error(f"this time is given twice; see line {self.rows[time].line}")
        if not (abs(value) < 1e9 and (value >= 0 or name.startswith("bus"))):
            raise row.error("a demand must be a number from 0 up")
        known[time] = value

    def _unknown(self, name: str) -> str:
        scope, buses = _SCOPE.match(name), self.network.buses
        if scope and int(scope[2]) not in (buses.area if scope[1] == "area" else buses.id):
            areas = ", ".join(f"{area:g}" for area in np.unique(buses.area)[:20])
            return f"the case has no {scope[1]} {scope[2]}" + f" (it has {areas})" * (
                scope[1] == "area"
            )
        return ""

    def column(self, name: str, times: Floats) -> Floats:
        for time in times.tolist():
            if time not in self.values[name]:
                raise self.rows[time].error(f"{name} has no value at this time")
        return np.array([self.values[name][time] for time in times.tolist()])


def _time(row: Row) -> float:
    """An hour counts from the date beside it, if there is one. So does a time of day, from 0."""
    column = "hour" if "hour" in row.table.columns else "time"
    day = row.time() if column == "hour" and "time" in row.table.columns else 0.0
    if clock := re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d))?", row.text(column)):
        return day + 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0)
    if column == "time":
        return row.time()
    if not abs(hour := row.number("hour")) < 1e6:
        raise row.error("this is not an hour")
    return (day - day % 86_400) + round(3600 * hour)


def _check_spacing(times: Floats, rows: dict[float, Row]) -> None:
    if len(times) > 1:
        gaps = np.diff(times)
        lengths, counts = np.unique(gaps, return_counts=True)
        usual = lengths[counts.argmax()]
        for k in np.flatnonzero(abs(gaps - usual) > 0.01 * usual)[:1]:
            raise rows[times[k + 1]].error(
                f"{'there is a gap: ' * bool(gaps[k] > usual)}this time is {gaps[k] / 60:g} "
                f"minutes after the one before, where the others are {usual / 60:g} apart"
            )


def _unit(name: str, values: Floats) -> float | None:
    """What a value of 1 is as a multiple of the case's load; None for MW."""
    words = set(re.findall(r"[a-z]+|%", name))
    if words & {"pct", "percent", "%"}:
        return 0.01
    is_factor = words & {"scale", "factor", "multiplier", "pu"} or values.max() <= LARGEST_FACTOR
    return 1.0 if is_factor and "mw" not in words else None


def _factors(table: Table, names: list[str], columns: list[Floats]) -> Floats:
    """A shape in MW is scaled so that its peak is the case's load."""
    total, unit = np.sum(columns, axis=0), _unit(names[0], columns[0])
    if unit is None and not total.any():
        raise table.place.error(table.header_line, f"{names[0]} is all zero")
    return np.asarray(total / total.max() if unit is None else unit * total / len(columns))

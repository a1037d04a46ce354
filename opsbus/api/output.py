"""A report as tables for a spreadsheet, with the file's own names beside the ids."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args, get_origin

from msgspec import Struct
from msgspec.structs import asdict
from msgspec.structs import fields as struct_fields

from opsbus.api.reports import Report
from opsbus.formats.table_writer import write_tables
from opsbus.grid.findings import SwingCurves
from opsbus.grid.network import Network

_Rows = list[dict[str, Any]]
_MAIN = (
    "contingencies",
    "setpoints",
    "faults",
    "suspicious",
    "schedule",
    "buses",
)  # in order of interest
_KEYS = {
    "contingencies": "contingency",
    "faults": "fault",
    "corrective": "contingency",
    "periods": "period",
}
_DESCRIBED = "id", "element", "contingency"


def write_report(network: Network, report: Report, path: str | Path) -> list[Path]:
    """A sheet of an XLSX file, or a CSV file, for each list in a report. Returns the files."""
    fields = asdict(report)
    tables: dict[str, _Rows] = {name: [] for name in _MAIN if name in fields}
    headers = _headers(type(report))
    summary: dict[str, Any] = {"case": network.name, "model": network.id}
    for name, value in fields.items():
        if name == "curves" and not value:
            continue
        if name == "curves":
            tables[name] = [row for curves in value for row in _curve_rows(curves)]
        elif isinstance(value, list):
            tables.setdefault(name, [])
            _add_rows(network, tables, name, value, {})
        else:
            summary |= asdict(value) if isinstance(value, Struct) else {name: value}
    tables["summary"] = [{"field": name, "value": value} for name, value in summary.items()]
    laid_out = {name: _laid_out(rows, headers.get(name, [])) for name, rows in tables.items()}
    return write_tables(Path(path), laid_out)


def _add_rows(
    network: Network, tables: dict[str, _Rows], name: str, items: list[Any], key: dict[str, Any]
) -> None:
    """A list inside a row gets a table of its own, whose rows begin with that row's first field."""
    for item in items:
        row = dict(key)
        fields = asdict(item) if isinstance(item, Struct) else {"value": item}
        for field, value in fields.items():
            if isinstance(value, list):
                first = next(iter(fields))
                inner, label = f"{name}_{field}", _KEYS.get(name, first)
                tables.setdefault(inner, [])
                _add_rows(network, tables, inner, value, {label: fields[first]})
                row[field] = len(value)
            else:
                row[field] = value
                if isinstance(value, str) and (field in _DESCRIBED or (key and field == "value")):
                    row["description"] = network.describe(value)
        tables[name].append(row)


def _curve_rows(curves: SwingCurves) -> _Rows:
    columns: dict[str, Sequence[float | None]] = {"time_s": curves.time_s}
    for unit, lists in (("deg", curves.angle_deg), ("hz", curves.frequency_hz)):
        columns |= {f"gen.{k}_{unit}": column for k, column in zip(curves.gen, lists, strict=True)}
    rows = zip(*columns.values(), strict=True)
    return [{"fault": curves.id, **dict(zip(columns, row, strict=True))} for row in rows]


def _headers(kind: type[Struct], parent: str = "") -> dict[str, list[str]]:
    """By table, from the types alone, so that a table without rows keeps its columns."""
    headers: dict[str, list[str]] = {}
    for field in struct_fields(kind):
        if get_origin(field.type) is not list:
            continue
        item, name = get_args(field.type)[0], f"{parent}_{field.name}" if parent else field.name
        header = headers[name] = [_KEYS.get(parent, "text")] if parent else []
        if not (isinstance(item, type) and issubclass(item, Struct)):
            header += ["value", "description"] if parent else ["value"]
            continue
        for column in struct_fields(item):
            is_described = column.name in _DESCRIBED and column.type is str
            header += [column.name, "description"] if is_described else [column.name]
        headers |= _headers(item, name)
    return headers


def _laid_out(rows: _Rows, header: list[str]) -> tuple[Sequence[str], list[list[Any]]]:
    return list(rows[0]) if rows else header, [list(row.values()) for row in rows]

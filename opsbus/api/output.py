"""A report as tables for a spreadsheet, with the file's own names beside the ids."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict

from opsbus.api.reports import Report
from opsbus.formats.table_writer import write_tables
from opsbus.grid.network import Network

_Rows = list[dict[str, Any]]
_MAIN = "contingencies", "setpoints", "suspicious", "buses"  # the first that a report has leads
_DESCRIBED = "id", "element", "contingency"


def write_report(network: Network, report: Report, path: str | Path) -> list[Path]:
    """A sheet of an XLSX file, or a CSV file, for each list in a report. Returns the files."""
    fields = asdict(report)
    tables: dict[str, _Rows] = {name: [] for name in _MAIN if name in fields}
    summary: dict[str, Any] = {"case": network.name, "model": network.id}
    for name, value in fields.items():
        if isinstance(value, list):
            tables.setdefault(name, [])
            _add_rows(network, tables, name, value, {})
        else:
            summary |= asdict(value) if isinstance(value, Struct) else {name: value}
    tables["summary"] = [{"field": name, "value": value} for name, value in summary.items()]
    laid_out = {name: _laid_out(rows) for name, rows in tables.items()}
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
                inner, label = f"{name}_{field}", "contingency" if first == "id" else first
                tables.setdefault(inner, [])
                _add_rows(network, tables, inner, value, {label: fields[first]})
                row[field] = len(value)
            else:
                row[field] = value
                if isinstance(value, str) and (field in _DESCRIBED or (key and field == "value")):
                    row["description"] = network.describe(value)
        tables[name].append(row)


def _laid_out(rows: _Rows) -> tuple[Sequence[str], list[list[Any]]]:
    header = list(rows[0]) if rows else ["none"]
    return header, [list(row.values()) for row in rows]

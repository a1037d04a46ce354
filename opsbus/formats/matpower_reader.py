"""Reads a MATPOWER version 2 case."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np

from opsbus.arrays import Bools, Floats, Ints
from opsbus.errors import InputError
from opsbus.formats import matpower_columns as columns
from opsbus.formats.matlab import Value, parse_struct, unquote
from opsbus.formats.text import located, read_text
from opsbus.grid.admittance import LEAST_IMPEDANCE
from opsbus.grid.costs import Cost
from opsbus.grid.network import Branches, Buses, Generators, Network, OperatingPoint

_READ = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "bus_name"}
_DESCRIPTIVE = {"areas", "gentype", "genfuel", "gen_name", "branch_name"}
_UPPER_LIMITS = {"Qmax", "Pmax", "Vmax", "rateA", "rateB", "rateC", "angmax"}
_LOWER_LIMITS = {"Qmin", "Pmin", "angmin"}


def read_matpower(path: Path) -> Network:
    fields = parse_struct(path, read_text(path))
    for name in ("baseMVA", "bus", "gen", "branch"):
        if name not in fields:
            raise InputError(f"{path}: this is not a complete MATPOWER case: it has no mpc.{name}")
        if not fields[name].rows and name != "branch":
            raise located(path, fields[name].line, f"mpc.{name} is empty")
    if (version := fields.get("version")) and [[*map(unquote, r)] for r in version.rows] != [["2"]]:
        raise located(path, version.line, "only version 2 of the MATPOWER format is read")
    base = _numbers(path, fields["baseMVA"].rows[0], fields["baseMVA"].line)[0]
    if not 0 < base < math.inf:
        raise located(path, fields["baseMVA"].line, "baseMVA must be a positive number")

    bus = _Table(path, "bus", fields["bus"], columns.BUS, len(columns.BUS))
    gen = _Table(path, "gen", fields["gen"], columns.GEN, len(columns.GEN_USED))
    branch = _Table(path, "branch", fields["branch"], columns.BRANCH, len(columns.BRANCH_REQUIRED))
    buses = _buses(bus, base, fields.get("bus_name"))
    point = OperatingPoint(
        load_p=bus["Pd"] / base,
        load_q=bus["Qd"] / base,
        vm=bus["Vm"],
        va=np.radians(bus["Va"]),
        gen_p=gen["Pg"] / base,
        gen_q=gen["Qg"] / base,
        gen_vm=gen["Vg"],
        gen_online=gen["status"] > 0,
        branch_closed=branch["status"] > 0,
        tap_ratio=np.where(branch["ratio"] == 0, 1.0, branch["ratio"]),
    )
    generators = _generators(gen, buses, base, _costs(path, fields.get("gencost"), len(gen["bus"])))
    notices = tuple(_notices(path, fields, gen, branch))
    return Network(
        path.stem, base, buses, generators, _branches(branch, buses, base), point, notices
    )


class _Table:
    """A matrix with named columns, whose errors name the line."""

    def __init__(self, path: Path, name: str, value: Value, names: tuple[str, ...], least: int):
        self.path, self.name, self.lines = path, name, value.row_lines
        widths = [len(row) for row in value.rows]
        usual = max(least, int(np.bincount(widths).argmax()) if widths else 0)
        for width, line in zip(widths, self.lines, strict=True):
            if width != usual:
                raise located(path, line, f"this {name} row has {width} values, not {usual}")
        rows = [_numbers(path, *pair) for pair in zip(value.rows, self.lines, strict=True)]
        given = np.array(rows).reshape(len(rows), usual).T
        self.columns = {
            column: given[k].copy() if k < usual else np.zeros(len(rows))
            for k, column in enumerate(names)
        }
        for column, values in self.columns.items():
            allowed = np.isfinite(values) | (column in columns.GEN_UNUSED or column == "mBase")
            allowed |= (values == np.inf) & (column in _UPPER_LIMITS or column == "ramp_10")
            allowed |= (values == -np.inf) & (column in _LOWER_LIMITS)
            self.refuse(~allowed, column, "is not a finite number")

    def __getitem__(self, column: str) -> Floats:
        return self.columns[column]

    def refuse(self, wrong: Bools, column: str, cause: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            value = f"{self[column][row]:.15g}"
            raise located(self.path, self.lines[row], f"{self.name} {column} = {value} {cause}")

    def ids(self, column: str) -> Ints:
        values = self[column]
        wrong = (values % 1 != 0) | (values < 0) | (values > 2**53)
        self.refuse(wrong, column, "is not a whole number from 0 up")
        return values.astype(np.int64)

    def bus_positions(self, column: str, buses: Buses) -> Ints:
        positions = buses.positions(self.ids(column))
        self.refuse(positions < 0, column, "names a bus that is not in the bus table")
        return positions


def _numbers(path: Path, words: list[str], line: int) -> list[float]:
    try:
        return list(map(float, words))
    except ValueError:
        return [_number(path, word, line) for word in words]


def _number(path: Path, word: str, line: int) -> float:
    try:
        return float(word.lower().replace("d", "e"))  # MATLAB allows 1d-3
    except ValueError:
        raise located(path, line, f"{word[:40]!r} is not a number") from None


def _buses(bus: _Table, base: float, names: Value | None) -> Buses:
    ids = bus.ids("bus_i")
    repeated = np.ones(len(ids), bool)
    repeated[np.unique(ids, return_index=True)[1]] = False
    bus.refuse(repeated, "bus_i", "is used twice")
    bus.refuse(~np.isin(bus["type"], (1, 2, 3, 4)), "type", "is not 1, 2, 3 or 4")
    bus.refuse(bus["Vmin"] > bus["Vmax"], "Vmin", "is above Vmax")
    name = tuple(unquote(word).strip() for row in names.rows for word in row) if names else ()
    if names and name and len(name) != len(ids):
        raise located(bus.path, names.line, f"there are {len(name)} names for {len(ids)} buses")
    return Buses(
        id=ids,
        kind=bus.ids("type"),
        shunt_g=bus["Gs"] / base,
        shunt_b=bus["Bs"] / base,
        vm_min=bus["Vmin"],
        vm_max=bus["Vmax"],
        base_kv=bus["baseKV"],
        area=bus["area"],
        zone=bus["zone"],
        name=name,
    )


def _generators(gen: _Table, buses: Buses, base: float, costs: list[Cost]) -> Generators:
    online = gen["status"] > 0
    gen.refuse(online & (gen["Vg"] <= 0), "Vg", "is not a positive voltage")
    gen.refuse(online & (gen["Pmin"] > gen["Pmax"]), "Pmin", "is above Pmax")
    gen.refuse(online & (gen["Qmin"] > gen["Qmax"]), "Qmin", "is above Qmax")
    gen.refuse(gen["ramp_10"] < 0, "ramp_10", "is negative")
    return Generators(
        bus=gen.bus_positions("bus", buses),
        p_min=gen["Pmin"] / base,
        p_max=gen["Pmax"] / base,
        q_min=gen["Qmin"] / base,
        q_max=gen["Qmax"] / base,
        ramp_10=gen["ramp_10"] / base,
        base_mva=gen["mBase"],
        unused_columns=np.column_stack([gen[column] for column in columns.GEN_UNUSED]),
        p_cost=tuple(costs[: len(online)]),
        q_cost=tuple(costs[len(online) :]),
    )


def _branches(branch: _Table, buses: Buses, base: float) -> Branches:
    branch.refuse(branch["fbus"] == branch["tbus"], "tbus", "is also its fbus")
    for column in ("ratio", "rateA", "rateB", "rateC"):
        branch.refuse(branch[column] < 0, column, "is negative")
    low, high = branch["angmin"], branch["angmax"]
    branch.refuse(low > high, "angmin", "is above angmax")
    unlimited = (low == 0) & (high == 0)
    return Branches(
        from_bus=branch.bus_positions("fbus", buses),
        to_bus=branch.bus_positions("tbus", buses),
        r=branch["r"],
        x=branch["x"],
        b=branch["b"],
        shift=np.radians(branch["angle"]),
        is_transformer=branch["ratio"] != 0,
        rate_a=branch["rateA"] / base,
        rate_b=branch["rateB"] / base,
        rate_c=branch["rateC"] / base,
        angle_min=np.where(unlimited | (low <= -360), -np.inf, np.radians(low)),
        angle_max=np.where(unlimited | (high >= 360), np.inf, np.radians(high)),
    )


def _costs(path: Path, value: Value | None, units: int) -> list[Cost]:
    if value is None or not value.rows:
        return []
    if len(value.rows) not in (units, 2 * units):
        raise located(
            path, value.line, f"gencost has {len(value.rows)} rows for {units} generators"
        )
    return [_cost(path, *pair) for pair in zip(value.rows, value.row_lines, strict=True)]


def _cost(path: Path, words: list[str], line: int) -> Cost:
    row = _numbers(path, words, line)
    if len(row) < len(columns.GENCOST) or not all(map(math.isfinite, row)):
        raise located(path, line, "a gencost row needs model, startup, shutdown and n, all finite")
    model, startup, shutdown, count, *terms = row
    if model not in (columns.PIECEWISE, columns.POLYNOMIAL):
        raise located(path, line, f"gencost model {model:g} is not 1 (piecewise) or 2 (polynomial)")
    needed = count * 2 if model == columns.PIECEWISE else count
    if count % 1 or not 0 <= needed <= len(terms):
        raise located(path, line, f"gencost n = {count:g}, but {len(terms)} values follow")
    terms = terms[: int(needed)]
    if model == columns.POLYNOMIAL:
        return Cost(tuple(terms), (), startup, shutdown)
    if count < 2 or any(left >= right for left, right in pairwise(terms[::2])):
        raise located(path, line, "a piecewise cost needs two or more points of rising output")
    return Cost((), tuple(zip(terms[::2], terms[1::2], strict=True)), startup, shutdown)


def _notices(path: Path, fields: dict[str, Value], gen: _Table, branch: _Table) -> list[str]:
    found = [
        (value.line, f"mpc.{name} is not read, so the results leave it out")
        for name, value in fields.items()
        if value.rows and name not in _READ | _DESCRIPTIVE
    ]
    if (curved := gen["Pc1"] != gen["Pc2"]).any():
        text = f"capability curves (Pc1 to Qc2max) are not applied; units with one: {curved.sum()}"
        found.append((gen.lines[curved.argmax()], text))
    if (short := np.hypot(branch["r"], branch["x"]) < LEAST_IMPEDANCE).any():
        text = (
            f"a branch without impedance is given x = {LEAST_IMPEDANCE:g} pu ({short.sum()} in all)"
        )
        found.append((branch.lines[short.argmax()], text))
    return [str(located(path, line, text)) for line, text in found]

"""Makes a network of a MATPOWER case's fields, whichever kind of file held them."""

import math
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from opsbus.arrays import Bools, Floats, Ints
from opsbus.errors import InputError
from opsbus.formats import caveats
from opsbus.formats import matpower_columns as columns
from opsbus.formats.matlab_value import Value
from opsbus.formats.matpower_caveats import caveats_of
from opsbus.formats.matpower_extras import FIELDS, with_extras
from opsbus.grid.admittance import LEAST_IMPEDANCE
from opsbus.grid.costs import Cost
from opsbus.grid.network import Branches, Buses, BusKind, Generators, Network, OperatingPoint

REQUIRED = ("baseMVA", "bus", "gen", "branch")
BUS_NAMES = ("bus_name", "bus_names", "busname", "busnames")
_READ = {*REQUIRED, *BUS_NAMES, "version", "gencost", "dcline", "branch_name", "branch_g"}
_KINDS_OF_UNIT = "gentype", "genfuel"
_READ |= {*_KINDS_OF_UNIT, *FIELDS}
_DESCRIPTIVE = {"areas", "gen_name"}
# MATPOWER's codes for photovoltaic plants and wind turbines, and the usual words for their fuels.
_BY_WEATHER = re.compile(r"pv|rtpv|w[ts1-4]|wnd|sun|.*(?:wind|solar).*")
_SOLVER_STATE = {"order", "internal", "success", "et", "iterations", "f", "x", "om", "raw"}
_SOLVER_STATE |= {"mu", "var", "lin", "nle", "nli", "nln", "qdc"}
_UPPER_LIMITS = {"Qmax", "Pmax", "Vmax", "rateA", "rateB", "rateC", "angmax", "ramp_10"}
_LOWER_LIMITS = {"Qmin", "Pmin", "angmin"}
_UNUSED = {*columns.GEN_UNUSED, "mBase", "Vf", "Vt", "QminF", "QmaxF", "QminT", "QmaxT"}


def network_of(path: Path, fields: dict[str, Value], file_format: str) -> Network:
    for name in REQUIRED:
        if name not in fields:
            raise InputError(f"{path}: this is not a complete MATPOWER case: it has no mpc.{name}")
        if fields[name].is_empty and name != "branch":
            raise fields[name].error(f"mpc.{name} is empty")
    base = float(fields["baseMVA"].matrix().flat[0])
    if fields["baseMVA"].numbers.size > 1 or not 1e-9 < base < 1e12:
        raise fields["baseMVA"].error("baseMVA must be one positive number")

    # In version 1, the columns after the required ones hold results.
    is_old = _is_version_1(fields)
    gen_used, branch_used = len(columns.GEN_USED), len(columns.BRANCH_REQUIRED)
    bus = _Table(fields["bus"], columns.BUS, len(columns.BUS))
    gen = _Table(fields["gen"], columns.GEN, gen_used, only_least=is_old)
    branch = _Table(fields["branch"], columns.BRANCH, branch_used, only_least=is_old)
    buses = _buses(bus, base, next((fields[name] for name in BUS_NAMES if name in fields), None))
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
    generators = _generators(gen, buses, base, _costs(fields.get("gencost"), len(gen["bus"])))
    fields = _without_misfit_kinds(fields, len(generators))
    generators = replace(generators, follows_weather=_follows_weather(fields, len(generators)))
    branches = _branches(branch, buses, base, fields.get("branch_name"))
    notices = _notices(fields, gen, branch)
    if "branch_g" in fields:
        branches = _with_conductance(branches, fields["branch_g"], point.tap_ratio)
    found = []
    if "dcline" in fields:
        links = _Table(fields["dcline"], columns.DCLINE, len(columns.DCLINE))
        buses = _with_links(buses, links, base, notices)
        found += _caveats_of_links(links)
    network = Network(
        path.stem, base, buses, generators, branches, point, tuple(notices), file_format=file_format
    )
    found = [*caveats_of(network, fields, _unread(fields)), *found]
    return caveats.recounted(with_extras(replace(network, caveats=tuple(found)), fields), {})


def _is_version_1(fields: dict[str, Value]) -> bool:
    if (version := fields.get("version")) is None:
        has_angle_limits = fields["branch"].numbers.shape[1] == len(columns.BRANCH)
        return fields["gen"].numbers.shape[1] < len(columns.GEN) and not has_angle_limits
    stated = version.words or [[f"{number:g}" for number in version.numbers.ravel()[:2]]]
    if stated not in ([["1"]], [["2"]]):
        raise version.error("only versions 1 and 2 of the MATPOWER format are read")
    return stated == [["1"]]


class _Table:
    """A matrix with named columns, whose errors name the row."""

    def __init__(self, value: Value, names: tuple[str, ...], least: int, only_least: bool = False):
        self.value, given = value, value.numbers
        rows, width = value.matrix().shape if not value.is_empty else (0, 0)
        if rows and width < least:
            raise value.error(f"this {value.name} row has {width} values, not {least}", 0)
        width = min(width, least) if only_least else width
        self.columns = {
            column: given[:, k].astype(float) if k < width else np.zeros(rows)
            for k, column in enumerate(names)
        }
        for column, values in self.columns.items():
            allowed = np.isfinite(values) | (column in _UNUSED)
            allowed |= (values == np.inf) & (column in _UPPER_LIMITS)
            allowed |= (values == -np.inf) & (column in _LOWER_LIMITS)
            self.refuse(~allowed, column, "is not a finite number")

    def __getitem__(self, column: str) -> Floats:
        return self.columns[column]

    def refuse(self, wrong: Bools, column: str, cause: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            value = f"{self[column][row]:.15g}"
            raise self.value.error(f"{self.value.name} {column} = {value} {cause}", row)

    def notice(self, rows: Bools, text: str) -> str:
        return str(self.value.error(text, int(rows.argmax())))

    def ids(self, column: str) -> Ints:
        values = self[column]
        wrong = (values % 1 != 0) | (values < 0) | (values > 2**53)
        self.refuse(wrong, column, "is not a whole number from 0 up")
        return values.astype(np.int64)

    def bus_positions(self, column: str, buses: Buses) -> Ints:
        positions = buses.positions(self.ids(column))
        self.refuse(positions < 0, column, "names a bus that is not in the bus table")
        return positions


def _names(value: Value | None, count: int, elements: str) -> tuple[str, ...]:
    """One row or one column of names. Where each element has a row, more may follow its name."""
    if value is None or value.is_empty:
        return ()
    rows = value.words or [[f"{number:.15g}" for number in row] for row in value.matrix()]
    names = [row[0] for row in rows] if len(rows) == count else [w for row in rows for w in row]
    if len(names) != count:
        raise value.error(f"there are {len(names)} names for {count} {elements}")
    return tuple(name.strip() for name in names)


def _buses(bus: _Table, base: float, names: Value | None) -> Buses:
    ids = bus.ids("bus_i")
    repeated = np.ones(len(ids), bool)
    repeated[np.unique(ids, return_index=True)[1]] = False
    bus.refuse(repeated, "bus_i", "is used twice")
    bus.refuse(~np.isin(bus["type"], (1, 2, 3, 4)), "type", "is not 1, 2, 3 or 4")
    bus.refuse(bus["Vmin"] > bus["Vmax"], "Vmin", "is above Vmax")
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
        name=_names(names, len(ids), "buses"),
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


def _without_misfit_kinds(fields: dict[str, Value], count: int) -> dict[str, Value]:
    """People add a unit and forget its fuel. Under another name, the list is reported as unread."""
    fields = dict(fields)
    for name in _KINDS_OF_UNIT:
        try:
            _names(fields.get(name), count, "generators")
        except InputError:
            misfit = f"{name} (not one for each generator)"
            fields[misfit] = replace(fields.pop(name), name=misfit)
    return fields


def _follows_weather(fields: dict[str, Value], count: int) -> Bools:
    follows = np.zeros(count, bool)
    for name in _KINDS_OF_UNIT:
        for unit, word in enumerate(_names(fields.get(name), count, "generators")):
            follows[unit] |= bool(_BY_WEATHER.fullmatch(word[:60].lower()))
    return follows


def _branches(branch: _Table, buses: Buses, base: float, names: Value | None) -> Branches:
    branch.refuse(branch["fbus"] == branch["tbus"], "tbus", "is also its fbus")
    for column in ("ratio", "rateA", "rateB", "rateC"):
        branch.refuse(branch[column] < 0, column, "is negative")
    ratio = branch["ratio"]
    branch.refuse((ratio > 1e6) | ((ratio > 0) & (ratio < 1e-6)), "ratio", "is not a turns ratio")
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
        name=_names(names, len(low), "branches"),
    )


def _with_conductance(branches: Branches, value: Value, ratio: Floats) -> Branches:
    """pandapower keeps iron losses in `branch_g`, the real counterpart of the column b."""
    half = value.matrix().ravel() / 2
    if len(half) != len(branches) or not np.isfinite(half).all():
        raise value.error("branch_g needs a finite number for each branch")
    return replace(branches, from_g=half / ratio**2, to_g=half)


def _with_links(buses: Buses, links: _Table, base: float, notices: list[str]) -> Buses:
    """Pf leaves the from bus, and Pf less the losses arrives. Qf and Qt are both injections."""
    ends = np.array([links.bus_positions(end, buses) for end in ("fbus", "tbus")])
    on = (links["status"] > 0) & (buses.kind[ends] != BusKind.ISOLATED).all(axis=0)
    if not on.any():
        return buses
    arriving = links["Pf"] - (links["loss0"] + links["loss1"] * links["Pf"])
    text = (
        f"DC lines are fixed injections of Pf, Qf and Qt, and hold no voltage ({on.sum()} in all)"
    )
    notices.append(links.notice(on, text))
    if (differs := on & (abs(arriving - links["Pt"]) > 0.01)).any():
        text = f"a DC line's Pt is replaced by Pf - loss0 - loss1 * Pf ({differs.sum()} in all)"
        notices.append(links.notice(differs, text))

    def at_buses(from_end: Floats, to_end: Floats) -> Floats:
        injected = np.array([from_end, to_end])[:, on]
        return np.bincount(ends[:, on].ravel(), injected.ravel() / base, len(buses)).astype(float)

    return replace(
        buses, link_p=at_buses(-links["Pf"], arriving), link_q=at_buses(links["Qf"], links["Qt"])
    )


def _caveats_of_links(links: _Table) -> list[str]:
    """An idle link changes nothing by being fixed, or by being in no outage."""
    carries = np.any([links["Pf"], links["Qf"], links["Qt"]], axis=0)
    count = int((carries & (links["status"] > 0)).sum())
    return [caveats.DC_LINKS.of(count)] if count else []


def _costs(value: Value | None, units: int) -> list[Cost]:
    if value is None or value.is_empty:
        return []
    rows = (value.numbers if value.uneven else value.matrix()).astype(float).tolist()
    if len(rows) not in (units, 2 * units):
        raise value.error(f"gencost has {len(rows)} rows for {units} generators")
    costs = []
    for place, row in enumerate(rows):
        try:
            costs.append(_cost(row))
        except InputError as error:
            raise value.error(error, place) from None
    return costs


def _cost(row: list[float]) -> Cost:
    while row and math.isnan(row[-1]):  # a row that is shorter than the others
        row.pop()
    if len(row) < len(columns.GENCOST) or not all(map(math.isfinite, row)):
        raise InputError("a gencost row needs model, startup, shutdown and n, all finite")
    model, startup, shutdown, count, *terms = row
    if model not in (columns.PIECEWISE, columns.POLYNOMIAL):
        raise InputError(f"gencost model {model:g} is not 1 (piecewise) or 2 (polynomial)")
    needed = count * 2 if model == columns.PIECEWISE else count
    if count % 1 or not 0 <= needed <= len(terms):
        raise InputError(f"gencost n = {count:g}, but {len(terms)} values follow")
    terms = terms[: int(needed)]
    if model == columns.POLYNOMIAL:
        return Cost(tuple(terms), (), startup, shutdown)
    if count < 2 or any(left >= right for left, right in pairwise(terms[::2])):
        raise InputError("a piecewise cost needs two or more points of rising output")
    return Cost((), tuple(zip(terms[::2], terms[1::2], strict=True)), startup, shutdown)


def _unread(fields: dict[str, Value]) -> list[Value]:
    known = _READ | _DESCRIPTIVE | _SOLVER_STATE
    return [
        value
        for name, value in fields.items()
        if not value.is_empty and name.partition(".")[0] not in known
    ]


def _notices(fields: dict[str, Value], gen: _Table, branch: _Table) -> list[str]:
    found = [
        str(value.error(f"mpc.{value.name} is not read, so the results leave it out"))
        for value in _unread(fields)
    ]
    if (curved := np.nan_to_num(gen["Pc1"]) != np.nan_to_num(gen["Pc2"])).any():
        text = f"capability curves (Pc1 to Qc2max) are not applied; units with one: {curved.sum()}"
        found.append(gen.notice(curved, text))
    if (short := np.hypot(branch["r"], branch["x"]) < LEAST_IMPEDANCE).any():
        text = f"a branch without impedance is given x = {LEAST_IMPEDANCE:g} pu"
        found.append(branch.notice(short, f"{text} ({short.sum()} in all)"))
    return found

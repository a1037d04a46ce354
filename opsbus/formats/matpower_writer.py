"""Writes a MATPOWER version 2 case."""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from opsbus.arrays import Bools, Floats, Ints
from opsbus.formats import matpower_columns as columns
from opsbus.formats.matpower_extras import CAVEATS, extra_matrices
from opsbus.formats.matpower_folding import caveats_of_folding, folded, losses_of_folding
from opsbus.formats.text import write_text
from opsbus.grid.costs import Cost
from opsbus.grid.network import Network

_Table = Mapping[str, Floats | Ints | Bools]


def write_matpower(network: Network, path: Path) -> None:
    changes = losses_of_folding(network)
    function = re.sub(r"\W", "_", path.stem, flags=re.ASCII)
    lines = [
        f"function mpc = {function if function[:1].isalpha() else 'case_' + function}",
        *(f"% Note on the source: {' '.join(notice.split())}" for notice in network.notices),
        *(f"% In this file, {change}." for change in changes),
        "mpc.version = '2';",
        f"mpc.baseMVA = {network.base_mva:.15g};",
    ]
    for name, table in matpower_tables(network).items():
        lines += _matrix(name, getattr(columns, name.upper()), table.tolist())
    if costs := network.generators.p_cost + network.generators.q_cost:
        rows = [_cost_row(cost) for cost in costs]
        width = max(map(len, rows))
        lines += _matrix("gencost", columns.GENCOST, [r + [0] * (width - len(r)) for r in rows])
    lines += _texts("bus_name", network.buses.name)
    lines += _texts("branch_name", network.branches.name)
    for name, matrix in extra_matrices(network).items():
        lines += _matrix(name, ["MATPOWER ignores this field."], matrix.tolist())
    lines += _texts(CAVEATS, [*network.caveats, *caveats_of_folding(network)])
    write_text(path, "\n".join(lines) + "\n")
    for change in changes:
        logging.getLogger("opsbus").warning("in %s, %s", path, change)


def matpower_tables(network: Network) -> dict[str, Floats]:
    network = folded(network)
    return {
        name: np.column_stack([table[key] for key in names])
        for name, names, table in (
            ("bus", columns.BUS, _bus_table(network)),
            ("gen", columns.GEN, _gen_table(network)),
            ("branch", columns.BRANCH, _branch_table(network)),
        )
    }


def _matrix(name: str, header: Sequence[str], rows: Iterable[Sequence[float]]) -> list[str]:
    body = ("".join(f"\t{value:.15g}" for value in row).replace("inf", "Inf") + ";" for row in rows)
    return ["", "%\t" + "\t".join(header), f"mpc.{name} = [", *body, "];"]


def _texts(name: str, texts: Sequence[str]) -> list[str]:
    quoted = (text.replace("'", "''") for text in texts)
    return ["", f"mpc.{name} = {{", *(f"\t'{text}';" for text in quoted), "};"] if texts else []


def _bus_table(network: Network) -> _Table:
    buses, point, base = network.buses, network.point, network.base_mva
    return {
        "bus_i": buses.id,
        "type": buses.kind,
        "Pd": point.load_p * base,
        "Qd": point.load_q * base,
        "Gs": buses.shunt_g * base,
        "Bs": buses.shunt_b * base,
        "area": buses.area,
        "Vm": point.vm,
        "Va": np.degrees(point.va),
        "baseKV": buses.base_kv,
        "zone": buses.zone,
        "Vmax": buses.vm_max,
        "Vmin": buses.vm_min,
    }


def _gen_table(network: Network) -> _Table:
    generators, point, base = network.generators, network.point, network.base_mva
    return {
        "bus": network.buses.id[generators.bus],
        "Pg": point.gen_p * base,
        "Qg": point.gen_q * base,
        "Qmax": generators.q_max * base,
        "Qmin": generators.q_min * base,
        "Vg": point.gen_vm,
        "mBase": generators.base_mva,
        "status": point.gen_online,
        "Pmax": generators.p_max * base,
        "Pmin": generators.p_min * base,
        "ramp_10": generators.ramp_10 * base,
        **dict(zip(columns.GEN_UNUSED, generators.unused_columns.T, strict=True)),
    }


def _branch_table(network: Network) -> _Table:
    branches, point, base = network.branches, network.point, network.base_mva
    return {
        "fbus": network.buses.id[branches.from_bus],
        "tbus": network.buses.id[branches.to_bus],
        "r": branches.r,
        "x": branches.x,
        "b": branches.b,
        "rateA": branches.rate_a * base,
        "rateB": branches.rate_b * base,
        "rateC": branches.rate_c * base,
        "ratio": np.where(branches.is_transformer | (point.tap_ratio != 1), point.tap_ratio, 0),
        "angle": np.degrees(branches.shift),
        "status": point.branch_closed,
        "angmin": np.degrees(branches.angle_min).clip(min=-360),
        "angmax": np.degrees(branches.angle_max).clip(max=360),
    }


def _cost_row(cost: Cost) -> list[float]:
    if cost.points:
        terms = [value for point in cost.points for value in point]
        return [columns.PIECEWISE, cost.startup, cost.shutdown, len(cost.points), *terms]
    count = len(cost.coefficients)
    return [columns.POLYNOMIAL, cost.startup, cost.shutdown, count, *cost.coefficients]

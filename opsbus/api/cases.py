"""Changed copies of a case, and writing one."""

import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.api.reports import DeviceRow, GridReport, grid_fields
from opsbus.errors import InputError, NoSolutionError
from opsbus.formats.cases import read_case
from opsbus.formats.matpower_folding import depends_on_solution
from opsbus.formats.matpower_writer import write_matpower
from opsbus.grid.live import LiveGrid
from opsbus.grid.loads import after_shedding
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.outages import Outage
from opsbus.grid.topology import find_topology

Case = Network | str | Path


def network_of(case: Case) -> Network:
    return case if isinstance(case, Network) else read_case(case)


def modified(
    network: Network,
    *,
    load_mw: Mapping[int, float] | None = None,
    generation_mw: Mapping[int, float] | None = None,
    trip: Iterable[str] = (),
) -> Network:
    """A copy with new loads by bus id, new outputs by generator id, and elements out of service.

    Power factors hold, and the running units share each difference in proportion to Pmax.
    """
    load_mw, generation_mw, base = load_mw or {}, generation_mw or {}, network.base_mva
    if not all(map(math.isfinite, [*load_mw.values(), *generation_mw.values()])):
        raise InputError("loads and outputs must be finite numbers")
    grid = LiveGrid.at(find_topology(network, network.point), network.point)
    grid = grid.after(Outage.of(network, [trip] if isinstance(trip, str) else trip))
    buses = network.buses.positions(np.array(list(load_mw), np.int64))
    if (buses < 0).any():
        raise InputError(f"there is no bus {list(load_mw)[buses.argmin()]}")
    grid = grid.with_loads(buses, np.array(list(load_mw.values())) / base)
    units = np.array([network.element(f"gen.{unit}")[1] for unit in generation_mw], np.int64)
    return replace(
        network, point=grid.with_outputs(units, np.array(list(generation_mw.values())) / base).point
    )


def with_solution(network: Network, report: GridReport[Any]) -> Network:
    """A copy at a report's voltages and dispatch: to write, to study, or to warm-start from."""
    buses, units, point, base = report.buses, report.generators, network.point, network.base_mva
    if [bus.id for bus in buses] != network.buses.id.tolist() or len(units) != len(point.gen_p):
        raise InputError(f"the report is not of {network.name}")
    live, running = [bus.energised for bus in buses], [unit.running for unit in units]
    point = replace(
        point,
        vm=np.where(live, [bus.vm_pu for bus in buses], point.vm),
        va=np.radians([bus.va_deg for bus in buses]),
        gen_p=np.where(running, [unit.p_mw / base for unit in units], point.gen_p),
        gen_q=np.where(running, [unit.q_mvar / base for unit in units], point.gen_q),
        gen_vm=np.array([unit.vm_pu for unit in units]),
    )
    point = after_shedding(network, point, getattr(report, "shedding", ()))
    scale = getattr(report, "load_scale", 1.0)
    point = replace(point, load_p=point.load_p * scale, load_q=point.load_q * scale)
    return replace(network, point=_with_devices(network, point, getattr(report, "devices", [])))


def _with_devices(network: Network, point: OperatingPoint, rows: list[DeviceRow]) -> OperatingPoint:
    """A report lists any taps by their branches, and then all the switched shunts or none."""
    taps, ratio = [row for row in rows if row.element.startswith("branch.")], point.tap_ratio.copy()
    ratio[[network.element(tap.element)[1] for tap in taps]] = [tap.after for tap in taps]
    shunts = zip(rows[len(taps) :], network.switched_shunts, strict=False)
    changes = tuple(row.after / network.base_mva - shunt.initial for row, shunt in shunts)
    return replace(point, tap_ratio=ratio, shunt_change=changes or point.shunt_change)


def write_case(network: Network, path: str | Path, *, q_limits: bool = True) -> None:
    """Write a MATPOWER file. What that format lacks is folded in, at the case's solution."""
    if depends_on_solution(network):
        try:
            flow = solve_power_flow(network, network.point, q_limits=q_limits)
            network = with_solution(network, GridReport(solve_s=0, **grid_fields(flow)))
        except NoSolutionError as error:
            notice = f"the stored voltages stand in for a solution, because {error}"
            logging.getLogger("opsbus").warning("%s", notice)
            network = replace(network, notices=(*network.notices, notice))
    write_matpower(network, Path(path))

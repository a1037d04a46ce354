"""What the studies return. `--json` prints these, so their fields are public."""

from typing import Any, Generic, TypeVar

import numpy as np
from msgspec import Struct

from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Floats
from opsbus.grid.findings import BadPoint, Contingency, Uncovered, UnitSetpoint, Violation

Row = TypeVar("Row")
Bus = TypeVar("Bus", bound="BusRow")


class BusRow(Struct):
    id: int
    vm_pu: float
    va_deg: float
    energised: bool


class PricedBusRow(BusRow):
    price_p: float
    price_q: float


class GeneratorRow(Struct):
    id: int
    bus: int
    p_mw: float
    q_mvar: float
    vm_pu: float  # the set-point
    running: bool


class BranchRow(Struct):
    id: int
    from_bus: int
    to_bus: int
    p_from_mw: float
    q_from_mvar: float
    p_to_mw: float
    q_to_mvar: float
    loading_pct: float  # 0 if it is unrated
    in_service: bool


class Report(Struct, kw_only=True):
    converged: bool = True
    solve_s: float
    notices: list[str]


class GridReport(Report, Generic[Bus], kw_only=True):
    losses_mw: float
    buses: list[Bus]
    generators: list[GeneratorRow]
    branches: list[BranchRow]
    violations: list[Violation]


class PowerFlowReport(GridReport[BusRow], kw_only=True):
    iterations: int


class OpfReport(GridReport[PricedBusRow], kw_only=True):
    iterations: int
    objective: float


class EstimateReport(GridReport[BusRow], kw_only=True):
    iterations: int
    measurements: int
    bad_points: list[str]
    removed: list[BadPoint]  # the same points, with their values
    unobservable: list[int]
    wrong_status: list[int]


class ContingencyReport(Report, kw_only=True):
    secure: bool
    checked: int
    insecure: int
    violations: list[Violation]  # before any outage
    contingencies: list[Contingency]


class RedispatchReport(GridReport[BusRow], kw_only=True):
    """The grid's fields are those at the new dispatch."""

    secure: bool
    cost: float | None
    cost_of_security: float | None
    checked: int
    insecure_before: int
    setpoints: list[UnitSetpoint]
    uncovered: list[Uncovered]


def notices(flow: PowerFlow) -> list[str]:
    return [*flow.network.notices, *flow.topology.notices]


def grid_fields(flow: PowerFlow, *prices: Floats) -> dict[str, Any]:
    """The fields of a GridReport, but for its time."""
    network, point, topology, base = flow.network, flow.point, flow.topology, flow.network.base_mva
    ids, branches, flows = network.buses.id, network.branches, flow.flows * base
    rating = np.where(branches.rate_a > 0, branches.rate_a, np.inf)
    bus_row = PricedBusRow if prices else BusRow
    return {
        "notices": notices(flow),
        "losses_mw": flow.losses_mw,
        "violations": flow.violations(),
        "buses": _rows(bus_row, ids, point.vm, np.degrees(point.va), topology.energised, *prices),
        "generators": _rows(
            GeneratorRow,
            np.arange(len(point.gen_p)) + 1,
            ids[network.generators.bus],
            *(point.gen_p * base, point.gen_q * base, point.gen_vm, topology.running),
        ),
        "branches": _rows(
            BranchRow,
            np.arange(len(branches)) + 1,
            *(ids[branches.from_bus], ids[branches.to_bus]),
            *(flows[0].real, flows[0].imag, flows[1].real, flows[1].imag),
            100 * flow.monitored[: len(branches)] / rating,
            topology.in_service,
        ),
    }


def _rows(kind: type[Row], *columns: Any) -> list[Row]:
    return list(map(kind, *(column.tolist() for column in columns)))

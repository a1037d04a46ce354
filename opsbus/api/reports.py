"""What the studies return. `--json` prints these, so their fields are public."""

from typing import Any, Generic, TypeVar

import numpy as np
from msgspec import Struct

from opsbus.analysis.powerflow.controls import Regulation
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Floats
from opsbus.grid.caveats import caveats
from opsbus.grid.findings import (
    BadPoint,
    Cap,
    Contingency,
    CorrectionStep,
    CorrectivePlan,
    FaultOutcome,
    NextActions,
    Payment,
    Shedding,
    SwingCurves,
    Uncovered,
    UnitSetpoint,
    Violation,
    WrongSetting,
)
from opsbus.grid.outages import DEFAULT_CRITERIA, Criteria
from opsbus.grid.regulators import Regulators

Row = TypeVar("Row")
Bus = TypeVar("Bus", bound="BusRow")


class BusRow(Struct):
    id: int
    vm_pu: float
    va_deg: float
    energised: bool
    name: str


class PricedBusRow(BusRow):
    price_p: float
    price_q: float


class SplitBusRow(PricedBusRow):
    """The three parts add up to `price_p`."""

    price_energy: float
    price_losses: float
    price_congestion: float


class EstimatedBusRow(BusRow):
    vm_sigma_pu: float


class GeneratorRow(Struct):
    id: int
    bus: int
    p_mw: float
    q_mvar: float
    vm_pu: float  # the set-point
    running: bool
    name: str  # its machine id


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
    circuit: str
    name: str


class EstimatedBranchRow(BranchRow):
    sigma_mva: float  # of the complex power at its from end


class DeviceRow(Struct):
    """A tap changer's ratio, or a switched shunt's Mvar at 1 pu."""

    element: str  # its branch or its bus
    watched_bus: int
    before: float
    after: float


class Report(Struct, kw_only=True):
    converged: bool = True
    solve_s: float
    notices: list[str]
    caveats: list[str] = []  # what was not checked, or was assumed, that could change the verdict


class GridReport(Report, Generic[Bus], kw_only=True):
    losses_mw: float
    buses: list[Bus]
    generators: list[GeneratorRow]
    branches: list[BranchRow]
    violations: list[Violation]


class PowerFlowReport(GridReport[BusRow], kw_only=True):
    iterations: int
    devices: list[DeviceRow] = []  # only with controls


class OpfReport(GridReport[PricedBusRow], kw_only=True):
    iterations: int
    objective: float
    load_scale: float = 1.0  # by which every load has grown
    shedding: list[Shedding] = []
    devices: list[DeviceRow] = []


class Variant(Struct):
    """The same market with one thing changed. Without an answer, it has only a reason."""

    name: str
    converged: bool
    reason: str = ""
    cost_p: float | None = None
    cost_q: float | None = None
    cost_compensators: float | None = None
    losses_mw: float | None = None
    mean_price_p: float | None = None
    mean_price_q: float | None = None
    worth: float | None = None  # of a new compensator, in $/h
    q_mvar: float | None = None  # and what it would give


class PricesReport(GridReport[SplitBusRow], kw_only=True):
    iterations: int
    objective: float
    load_scale: float = 1.0
    devices: list[DeviceRow]
    reactive_cost: str
    cost_p: float
    cost_q: float
    cost_compensators: float
    mean_price_p: float
    mean_price_q: float
    settlement: list[Payment]
    variants: list[Variant] = []


class EstimateReport(GridReport[EstimatedBusRow], kw_only=True):
    branches: list[EstimatedBranchRow]  # type: ignore[assignment]
    iterations: int
    measurements: int
    bad_points: list[str]
    removed: list[BadPoint]  # the same points, with their values
    unobservable: list[int]
    suspect_buses: list[int] = []  # around a misfit whose cause could not be told
    wrong_taps: list[WrongSetting] = []
    wrong_shunts: list[WrongSetting] = []
    critical_points: list[str] = []  # no other measurement can reveal their errors
    noise_ratio: float = 1.0  # above 1 if the meters are clearly noisier than their sigmas
    wrong_status: list[int]


class ContingencyReport(Report, kw_only=True):
    secure: bool
    checked: int
    insecure: int
    violations: list[Violation]  # before any outage
    contingencies: list[Contingency]
    known_count: int = 0
    corrective: list[CorrectivePlan] = []  # in the same order


class RedispatchReport(GridReport[BusRow], kw_only=True):
    """The grid's fields are those at the new dispatch."""

    secure: bool
    cost: float | None
    cost_of_security: float | None
    checked: int
    insecure_before: int
    setpoints: list[UnitSetpoint]
    uncovered: list[Uncovered]
    cost_of_n1: float | None  # the two parts of the cost of security
    cost_of_stability: float | None
    caps: list[Cap]
    shedding: list[Shedding]
    known_count: int = 0
    next_actions: NextActions | None = None
    harm: str = ""  # what curing the intact grid costs after outages
    unstable_before: int = 0
    faults: list[FaultOutcome] = []
    corrections: list[CorrectionStep] = []


class StabilityReport(Report, kw_only=True):
    stable: bool
    unstable: int
    failed: int
    faults: list[FaultOutcome]
    corrections: list[CorrectionStep]
    curves: list[SwingCurves]


def notices(flow: PowerFlow, *, controls: bool = False) -> list[str]:
    network = flow.network
    found = [*network.notices, *flow.topology.notices]
    if controls and not (network.tap_changers or network.switched_shunts):
        found.append("the case has no tap changers or switched shunts that regulate a voltage")
    elif controls and len(stuck := Regulation(network).stuck(flow)):
        found.append(
            f"taps and shunts cannot bring bus {network.bus_label(stuck[0])} into their band"
            + f", nor {len(stuck) - 1} more" * (len(stuck) > 1)
        )
    return found


def grid_fields(
    flow: PowerFlow, *prices: Floats, criteria: Criteria = DEFAULT_CRITERIA
) -> dict[str, Any]:
    """The fields of a GridReport, but for its time."""
    network, point, topology, base = flow.network, flow.point, flow.topology, flow.network.base_mva
    ids, branches, flows = network.buses.id, network.branches, flow.flows * base
    rating = np.where(branches.rate_a > 0, branches.rate_a, np.inf)
    bus_row = {0: BusRow, 2: PricedBusRow, 5: SplitBusRow}[len(prices)]
    return {
        "notices": notices(flow, controls=criteria.controls),
        "caveats": caveats(topology, point, criteria),
        "losses_mw": flow.losses_mw,
        "violations": flow.violations(criteria),
        "buses": _rows(
            bus_row,
            ids,
            point.vm,
            np.degrees(point.va),
            topology.energised,
            _texts(network.buses.name, len(ids)),
            *prices,
        ),
        "generators": _rows(
            GeneratorRow,
            np.arange(len(point.gen_p)) + 1,
            ids[network.generators.bus],
            *(point.gen_p * base, point.gen_q * base, point.gen_vm, topology.running),
            _texts(network.generators.name, len(point.gen_p)),
        ),
        "branches": _rows(
            BranchRow,
            np.arange(len(branches)) + 1,
            *(ids[branches.from_bus], ids[branches.to_bus]),
            *(flows[0].real, flows[0].imag, flows[1].real, flows[1].imag),
            100 * flow.monitored[: len(branches)] / rating,
            topology.in_service,
            *(_texts(texts, len(branches)) for texts in (branches.circuit, branches.name)),
        ),
    }


def device_rows(flow: PowerFlow) -> list[DeviceRow]:
    network, devices = flow.network, Regulators(flow.network)
    unit = np.where(devices.is_tap, 1, network.base_mva)
    positions = (devices.positions(point) * unit for point in (network.point, flow.point))
    return _rows(DeviceRow, np.array(devices.names), network.buses.id[devices.watched], *positions)


def _texts(texts: tuple[str, ...], count: int) -> Any:
    return np.array(texts or [""] * count, object)


def _rows(kind: type[Row], *columns: Any) -> list[Row]:
    return list(map(kind, *(column.tolist() for column in columns)))

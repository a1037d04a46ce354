"""A summary of a case, and the evidence on whether it was read rightly."""

import numpy as np
from msgspec import Struct

from opsbus.analysis.powerflow.controls import solve_with_controls
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.api.cases import Case, network_of
from opsbus.api.reports import Report
from opsbus.errors import NoSolutionError
from opsbus.grid.caveats import caveats
from opsbus.grid.findings import Suspicion
from opsbus.grid.outages import Criteria
from opsbus.grid.suspicions import find_suspicions
from opsbus.grid.topology import Topology, find_topology
from opsbus.numerics.compiling import solver_clock

FURTHEST_LISTED = 10


class Contents(Struct):
    """Counts include elements that are out of service. Sums are of those in service."""

    format: str
    model: str
    base_mva: float
    buses: int
    star_points: int  # among the buses
    lines: int
    transformers: int  # a winding of a three-winding one counts as one
    open_branches: int
    unrated_branches: int
    generators: int
    running_generators: int
    has_costs: bool
    areas: int
    islands: int  # those that are energised
    load_mw: float
    generation_mw: float
    link_buses: int
    varying_loads: int
    remote_regulators: int
    tap_changers: int
    switched_shunts: int


class Departure(Struct):
    """Our solution at a bus, beside the file's."""

    id: int
    vm_pu: float
    stored_vm_pu: float
    va_deg: float
    stored_va_deg: float


class CheckReport(Report, kw_only=True):
    """Without a solution, `reason` says why. The distances are nil then, or if none is stored."""

    reason: str = ""
    contents: Contents
    suspicious: list[Suspicion]
    iterations: int | None = None
    violation_count: int | None = None
    slack_change_mw: float | None = None  # from the file's outputs
    vm_distance_pu: float | None = None
    median_vm_distance_pu: float | None = None
    va_distance_deg: float | None = None
    furthest: list[Departure] = []


def check(case: Case, *, q_limits: bool = True, controls: bool = False) -> CheckReport:
    """What a case holds, what is odd in it, and how far its solution is from its own voltages."""
    network = network_of(case)
    topology = find_topology(network, network.point)
    criteria = Criteria(q_limits=q_limits, controls=controls)
    report = CheckReport(
        solve_s=0.0,
        notices=[*network.notices, *topology.notices],
        caveats=caveats(topology, network.point, criteria),
        contents=_contents(topology),
        suspicious=find_suspicions(topology),
    )
    started = solver_clock()
    try:
        flow = solve_with_controls(network, network.point, q_limits=q_limits, controls=controls)
        report.violation_count = len(flow.violations(criteria))
        _compare(report, flow)
    except NoSolutionError as error:
        report.converged, report.reason = False, str(error)
    report.solve_s = solver_clock() - started
    return report


def _contents(topology: Topology) -> Contents:
    network = topology.network
    buses, branches, point, base = network.buses, network.branches, network.point, network.base_mva
    varying = buses.current_p, buses.current_q, buses.admittance_p, buses.admittance_q
    return Contents(
        format=network.file_format,
        model=network.id,
        base_mva=network.base_mva,
        buses=len(buses),
        star_points=int(buses.is_star.sum()),
        lines=int((~branches.is_transformer).sum()),
        transformers=int(branches.is_transformer.sum()),
        open_branches=int((~point.branch_closed).sum()),
        unrated_branches=int((branches.rate_a == 0).sum()),
        generators=len(network.generators),
        running_generators=int(topology.running.sum()),
        has_costs=bool(network.generators.p_cost),
        areas=len(np.unique(buses.area)),
        islands=len(np.unique(topology.island[topology.energised])),
        load_mw=float(point.load_p @ topology.energised * base),
        generation_mw=float(point.gen_p @ topology.running * base),
        link_buses=int(np.any([buses.link_p, buses.link_q], axis=0).sum()),
        varying_loads=int(np.any(varying, axis=0).sum()),
        remote_regulators=int((buses.remote_bus >= 0).sum()),
        tap_changers=len(network.tap_changers),
        switched_shunts=len(network.switched_shunts),
    )


def _compare(report: CheckReport, flow: PowerFlow) -> None:
    network, ours, stored = flow.network, flow.point, flow.network.point
    report.iterations = flow.iterations
    change = (ours.gen_p - stored.gen_p) @ flow.topology.running
    report.slack_change_mw = float(change * network.base_mva)
    real = np.flatnonzero(flow.topology.energised & ~network.buses.is_star & (stored.vm > 0))
    if not len(real) or not np.ptp(stored.va[real]):  # equal angles are no solution
        return
    vm_gap = abs(ours.vm - stored.vm)[real]
    va_gap = abs(np.angle(np.exp(1j * (ours.va - stored.va))))[real]
    report.vm_distance_pu = float(vm_gap.max())
    report.median_vm_distance_pu = float(np.median(vm_gap))
    report.va_distance_deg = float(np.degrees(va_gap.max()))
    furthest = real[np.argsort(-vm_gap, kind="stable")[:FURTHEST_LISTED]]
    columns = network.buses.id, ours.vm, stored.vm, np.degrees(ours.va), np.degrees(stored.va)
    report.furthest = list(map(Departure, *(column[furthest].tolist() for column in columns)))

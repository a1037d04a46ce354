"""The power flow of one operating point."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from opsbus.analysis.powerflow.active_limits import Balance, solve_balanced
from opsbus.analysis.powerflow.failure import DivergedError, diverged
from opsbus.analysis.powerflow.feasibility import Balances
from opsbus.analysis.powerflow.kernels import Equations
from opsbus.analysis.powerflow.layout import layout_of
from opsbus.analysis.powerflow.newton import Newton
from opsbus.analysis.powerflow.outputs import Outputs
from opsbus.analysis.powerflow.reactive_limits import VoltageControl
from opsbus.analysis.powerflow.start import HELD, linear_angles, smooth_magnitudes
from opsbus.arrays import Complexes, Floats
from opsbus.errors import NoSolutionError
from opsbus.grid.admittance import Admittances, branch_admittances, branch_flows, bus_injections
from opsbus.grid.findings import Violation
from opsbus.grid.islands import find_islands
from opsbus.grid.limits import monitored_values
from opsbus.grid.loads import Demand, demand, drawn_load
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.outages import DEFAULT_CRITERIA, Criteria
from opsbus.grid.slack import slack_violations
from opsbus.grid.topology import Topology, find_topology

Method = Literal["newton", "trust-region"]

TRUSTED_VM = 0.5  # a solution below this may be on the wrong branch
COLLAPSED_VM = 0.05  # V = 0 solves the equations of a bus without load, but is no grid state


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """A solved state. Dead buses are at zero voltage, and units that do not run at zero output."""

    topology: Topology
    point: OperatingPoint
    admittances: Admittances
    iterations: int

    @classmethod
    def at(cls, network: Network, solved: OperatingPoint) -> "PowerFlow":
        """For a point that is known to be a solution, such as one from another process."""
        topology = find_topology(network, solved)
        y = branch_admittances(network.branches, solved.tap_ratio, topology.in_service)
        return cls(topology, solved, y, iterations=0)

    @classmethod
    def reached(
        cls, topology: Topology, start: OperatingPoint, y: Admittances, newton: Newton
    ) -> "PowerFlow":
        """A solver's voltages, with the outputs as they were at its start."""
        voltage = newton.voltage()[:, 0]
        # Measured from the start, so that angles past 180° do not wrap.
        turn = (np.angle(voltage) - start.va + np.pi) % (2 * np.pi) - np.pi
        point = replace(start, vm=abs(voltage), va=(start.va + turn) * topology.energised)
        return cls(topology, point, y, newton.steps).knowing(voltage)

    def knowing(self, voltage: Complexes) -> "PowerFlow":
        """Its complex voltages are slow to work out again."""
        vars(self)["voltage"] = voltage
        return self

    @property
    def network(self) -> Network:
        return self.topology.network

    @cached_property
    def voltage(self) -> Complexes:
        return self.point.voltage

    @cached_property
    def flows(self) -> Complexes:
        return branch_flows(self.network.branches, self.admittances, self.voltage)

    @cached_property
    def injections(self) -> Complexes:
        shunts = self.network.shunts(self.point)
        return bus_injections(self.network.branches, shunts, self.flows, self.point.vm)

    @cached_property
    def load(self) -> Complexes:
        return drawn_load(self.network, self.point)

    @property
    def losses_mw(self) -> float:
        return float(self.flows.real.sum() * self.network.base_mva)

    @cached_property
    def monitored(self) -> Floats:
        return monitored_values(
            self.network.branches, self.flows, self.point.vm, self.topology.energised
        )

    def violations(self, criteria: Criteria = DEFAULT_CRITERIA) -> list[Violation]:
        """Those of an intact grid: the slack's, then the others, worst first."""
        limits = criteria.normal_limits(self.network)
        found = limits.violations(limits.values(self))
        if criteria.unlimited_slack:
            return found
        of_slack = slack_violations(self.topology, self.point, q_limits=criteria.q_limits)
        marked = [criteria.monitoring.marked(one, after_outage=False) for one in of_slack]
        return sorted(marked + found, key=lambda violation: violation.known)


def solve_power_flow(
    network: Network, point: OperatingPoint, *, q_limits: bool, method: Method = "newton"
) -> PowerFlow:
    """From the point's own voltages, then from a cold start, then by the trust region."""
    topology, y = _prepared(network, point)
    solve = solve_from if method == "newton" else solve_closest

    def from_cold(solve: Callable[..., PowerFlow]) -> PowerFlow:
        return solve(topology, flat_start(topology, point), y, q_limits=q_limits)

    try:
        flow = solve(topology, point, y, q_limits=q_limits)
    except NoSolutionError:
        if method == "newton":
            with suppress(NoSolutionError):
                return from_cold(solve_from)
        return from_cold(solve_closest)
    if _is_far_fetched(flow):
        with suppress(NoSolutionError):
            return min(flow, from_cold(solve), key=lambda one: abs(one.flows.sum(axis=0)).sum())
    return flow


def solve_with_free_voltages(
    network: Network, point: OperatingPoint, *, q_limits: bool
) -> PowerFlow:
    """Any set-points at which every voltage is in its band, and every unit in its range."""
    topology, y = _prepared(network, point)
    as_given = topology.setpoints_at(np.where(point.vm > 0, point.vm, 1), point.gen_vm)
    for is_cold in (False, True):
        start = flat_start(topology, point) if is_cold else replace(point, gen_vm=as_given)
        newton, control = set_up(topology, start, y, q_limits=q_limits)
        with np.errstate(all="ignore"):
            if (balances := Balances(newton, control)).free_voltages(network.buses):
                held = topology.setpoints_at(abs(newton.voltage()[:, 0]), point.gen_vm)
                return _solved(topology, replace(start, gen_vm=held), y, newton)
    what = "no voltages inside their bands were found that balance the power"
    raise diverged(network, newton.voltage()[:, 0], balances.shortfalls(), what)


def _prepared(network: Network, point: OperatingPoint) -> tuple[Topology, Admittances]:
    topology = find_topology(network, point)
    if not topology.energised.any():
        raise NoSolutionError("no part of the grid has a running generator that can supply it")
    return topology, branch_admittances(network.branches, point.tap_ratio, topology.in_service)


def _is_far_fetched(flow: PowerFlow) -> bool:
    """The equations have other solutions, with very low voltages or branches past 90°."""
    branches, point = flow.network.branches, flow.point
    across = point.va[branches.from_bus] - point.va[branches.to_bus] - branches.shift
    overturned = (np.cos(across) < 0) & flow.topology.in_service
    return bool(overturned.any() or point.vm[flow.topology.energised].min() < TRUSTED_VM)


def solve_from(
    topology: Topology, start: OperatingPoint, y: Admittances, *, q_limits: bool
) -> PowerFlow:
    """By Newton's method alone."""
    newton, control = set_up(topology, start, y, q_limits=q_limits)
    with np.errstate(all="ignore"):
        schedule = solve_within_limits(topology, start, newton, control)
        if not schedule and control.remote and q_limits:
            newton, control = set_up(topology, start, y, q_limits=q_limits)
            control.creep(newton)
            schedule = solve_within_limits(topology, start, newton, control)
    if not schedule or abs(newton.voltage()[topology.energised]).min() < COLLAPSED_VM:
        raise DivergedError(f"the power flow diverged after {newton.steps} iterations")
    return _solved(topology, schedule, y, newton)


def solve_within_limits(
    topology: Topology, start: OperatingPoint, newton: Newton, control: VoltageControl
) -> OperatingPoint | None:
    """If it converges: the start, with whatever the slack has passed on to the other units."""
    lane = np.ones(1, bool)
    if not topology.ranges:
        return start if control.solve(newton, lane)[0] else None
    balances = [Balance(island, 0) for island in find_islands(topology, start.gen_p).values()]
    load = Demand.of(topology.network, start).constant.real
    if not solve_balanced(newton, control, lane, balances, load)[0]:
        return None
    has_collapsed = abs(newton.voltage(np.flatnonzero(topology.slack))).min() < TRUSTED_VM
    if has_collapsed or control.is_unstable(newton, topology.slack):
        return None
    return replace(start, gen_p=start.gen_p + sum(balance.moves for balance in balances))


def solve_closest(
    topology: Topology,
    start: OperatingPoint,
    y: Admittances,
    *,
    q_limits: bool,
    starts_near: bool = False,
) -> PowerFlow:
    """By the trust region. Without a solution, its error says where the grid falls short."""
    newton, control = set_up(topology, start, y, q_limits=q_limits)
    with np.errstate(all="ignore"):
        converged = (balances := Balances(newton, control)).hold_setpoints(starts_near=starts_near)
    voltage, what = (
        newton.voltage()[:, 0],
        f"the power flow diverged after {newton.steps} iterations",
    )
    if not converged:
        raise diverged(topology.network, voltage, balances.shortfalls(), what)
    with np.errstate(all="ignore"):
        schedule = (
            solve_within_limits(topology, start, newton, control) if topology.ranges else start
        )
    if not schedule:
        raise DivergedError(f"{what}: the units cannot hold the voltage within their limits")
    if _is_far_fetched(flow := _solved(topology, schedule, y, newton)):
        lowest = np.where(topology.energised, flow.point.vm, np.inf).argmin()
        raise DivergedError(
            f"{what}: the only solution found is a collapsed one, with "
            f"{flow.point.vm[lowest]:.2f} pu at bus {topology.network.bus_label(int(lowest))}"
        )
    return flow


def _solved(topology: Topology, start: OperatingPoint, y: Admittances, newton: Newton) -> PowerFlow:
    flow = PowerFlow.reached(topology, start, y, newton)
    outputs, needed = Outputs(topology), flow.injections + demand(flow.network, flow.point)
    gen_p, gen_q = outputs.meeting(start, needed[outputs.buses])
    return replace(flow, point=replace(flow.point, gen_p=gen_p, gen_q=gen_q))


def set_up(
    topology: Topology,
    point: OperatingPoint,
    y: Admittances,
    *,
    q_limits: bool,
    kind: type[Newton] = Newton,
) -> tuple[Newton, VoltageControl]:
    """The equations at a point. Units that it shows at a reactive limit start there."""
    network, layout = topology.network, layout_of(topology.network)
    load = Demand.of(network, point)
    p = network.at_buses(point.gen_p * topology.running) - load.constant.real
    q = fixed_reactive(topology, point, load)
    control = VoltageControl.at(topology, point, q, q_limits=q_limits)
    pinned = control.pinned[:, 0]
    limit = np.where(pinned > 0, control.q_high[:, 0], control.q_low[:, 0])
    q[control.buses[pinned != 0]] = limit[pinned != 0]

    holds_own = (pinned == 0) & ~control.in_group
    has_p, has_q = (topology.energised & ~topology.slack) * 1.0, topology.energised * 1.0
    has_q[control.buses[holds_own]] = 0
    matrix = layout.admittance_matrix(y, network.shunts(point) + load.admittance.conj())
    equations = Equations(matrix.real.copy(), matrix.imag.copy(), p, q, has_p, has_q)

    vm = np.where(point.vm > 0, point.vm, 1.0)
    vm[control.buses[holds_own]] = control.vm_set[holds_own, 0]
    voltage = vm * topology.energised * np.exp(1j * point.va)
    newton = kind(layout, equations, voltage, load.current)
    newton.remote = control.remote
    return newton, control


def fixed_reactive(topology: Topology, point: OperatingPoint, load: Demand) -> Floats:
    """The reactive injection at each bus that neither regulates nor varies with the voltage."""
    fixed = topology.running & ~topology.regulating
    return topology.network.at_buses(point.gen_q * fixed) - load.constant.imag


def flat_start(topology: Topology, point: OperatingPoint) -> OperatingPoint:
    """The point with voltages that owe nothing to its own."""
    network = topology.network
    vm, pull = np.ones(len(network.buses)), np.zeros(len(network.buses))
    control = VoltageControl.at(topology, point, np.zeros_like(vm), q_limits=False)
    vm[control.targets], pull[control.targets] = control.vm_set[:, 0], HELD
    vm = np.where(pull > 0, vm, smooth_magnitudes(topology, point, vm, pull))
    injection = network.at_buses(point.gen_p * topology.running) - point.load_p
    angles = linear_angles(topology, point, injection + network.buses.link_p)
    return replace(point, vm=vm, va=angles)

"""A verified redispatch, and its description for the people and plant that follow it."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from opsbus.analysis.contingency.assessment import Assessment
from opsbus.analysis.opf.objectives import cost_of
from opsbus.analysis.powerflow.solve import PowerFlow, solve_power_flow
from opsbus.analysis.redispatch.cheapest import Cheapest
from opsbus.analysis.redispatch.controls import LEAST_MOVE, LEAST_VOLTAGE_MOVE, Controls
from opsbus.analysis.redispatch.fewest_moves import FewestMoves
from opsbus.analysis.redispatch.search import Effort, Search
from opsbus.arrays import Floats
from opsbus.errors import InputError, NoSolutionError
from opsbus.grid.findings import Uncovered, UnitSetpoint, summary
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.outages import Criteria
from opsbus.grid.topology import find_topology

Objective = Literal["moves", "cost"]
INTACT_GRID = "base"
LEAST_MARGIN = 5e-4  # linear steps land a little to either side of their aim


@dataclass(frozen=True, eq=False)
class Redispatch:
    present: OperatingPoint
    before: Assessment  # of the present dispatch for `moves`, of the cheapest for `cost`
    after: Assessment

    @property
    def cost(self) -> float | None:
        return cost_of(self.after.base)

    @property
    def cost_of_security(self) -> float | None:
        before, after = cost_of(self.before.base), self.cost
        return None if before is None or after is None else after - before

    def setpoints(self) -> list[UnitSetpoint]:
        return changed_setpoints(self.present, self.after.base)


def changed_setpoints(present: OperatingPoint, flow: PowerFlow) -> list[UnitSetpoint]:
    """Those of the units that must change."""
    network, point, base = flow.network, flow.point, flow.network.base_mva
    moves, turns = point.gen_p - present.gen_p, point.gen_vm - present.gen_vm
    changed = (abs(moves) >= LEAST_MOVE) | (abs(turns) >= LEAST_VOLTAGE_MOVE)
    units = np.flatnonzero(changed & flow.topology.running)
    bus = network.buses.id[network.generators.bus]
    columns = np.arange(len(bus)) + 1, bus, point.gen_p * base, point.gen_vm, moves * base, turns
    return list(map(UnitSetpoint, *(column[units].tolist() for column in columns)))


def uncovered(after: Assessment, before: Assessment | None = None) -> list[Uncovered]:
    """Worst first. What the intact grid violates is given once, not for every outage."""
    left, worsened = [], after.worse_than(before) if before else set()
    if violations := after.intact_violations:
        left.append(Uncovered(INTACT_GRID, summary(violations)))
    for outage in after.ranked(after.insecure):
        left.append(Uncovered(outage.id, outage.trouble, outage.id in worsened))
    return left


def followed(
    network: Network, point: OperatingPoint, setpoints: list[UnitSetpoint]
) -> OperatingPoint:
    """The point once the units have taken these set-points."""
    gen_p, gen_vm = point.gen_p.copy(), point.gen_vm.copy()
    for unit in setpoints:
        gen_p[unit.id - 1] = unit.p_mw / network.base_mva
        if unit.delta_vm_pu:
            gen_vm[unit.id - 1] = unit.vm_pu
    return replace(point, gen_p=gen_p, gen_vm=gen_vm)


def solve_redispatch(
    network: Network,
    point: OperatingPoint,
    criteria: Criteria,
    objective: Objective,
    effort: Effort,
) -> Redispatch:
    if objective == "moves":
        start = solve_power_flow(network, point, q_limits=criteria.q_limits)
        present, search = start.point, _fewest_moves(start, np.inf, criteria, effort)
    elif objective == "cost":
        search, start = _cheapest(network, point, np.inf, criteria, effort)
        try:
            present = solve_power_flow(network, point, q_limits=criteria.q_limits).point
        except NoSolutionError:
            present = point  # many files for optimal power flow hold no solvable dispatch
    else:
        raise InputError(f"unknown objective {objective!r}; use moves or cost")
    first = search.evaluate(start, search.everything)
    best = search.run(first) if first.assessment.needs_redispatch else first
    return Redispatch(present, first.assessment, best.assessment)


def redispatch_under(
    caps: Floats,
    start: PowerFlow,
    uncapped: Redispatch,
    criteria: Criteria,
    objective: Objective,
    effort: Effort,
) -> Redispatch:
    """The plan again with caps on some outputs, from a dispatch that meets them."""
    if objective == "moves":
        search = _fewest_moves(uncapped.before.base, caps, criteria, effort)
    else:
        search, start = _cheapest(start.network, start.point, caps, criteria, effort)
    first = search.evaluate(start, search.everything)
    best = search.run(first, uncapped.after) if first.assessment.needs_redispatch else first
    return replace(uncapped, after=best.assessment)


def _fewest_moves(
    origin: PowerFlow, caps: Floats | float, criteria: Criteria, effort: Effort
) -> Search:
    effort = replace(effort, margin=max(effort.margin, LEAST_MARGIN))
    controls = Controls(origin, caps, unlimited_slack=criteria.unlimited_slack)
    controls.forbid_reversing(effort.accepted)
    goal = FewestMoves(controls)
    return Search(origin.topology, goal, criteria, effort)


def _cheapest(
    network: Network,
    point: OperatingPoint,
    caps: Floats | float,
    criteria: Criteria,
    effort: Effort,
) -> tuple[Search, PowerFlow]:
    """The search, and its start."""
    goal = Cheapest(
        find_topology(network, point), network.generators.output_range(point.gen_p, caps)
    )
    search = Search(goal.topology, goal, criteria, effort)
    optimum = goal.start(point, search.targets)
    return search, solve_power_flow(network, optimum, q_limits=criteria.q_limits)

"""A verified redispatch, and its description for the people and plant that follow it."""

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from opsbus.analysis.contingency.assessment import Assessment
from opsbus.analysis.opf.objectives import cost_of
from opsbus.analysis.powerflow.solve import PowerFlow, solve_power_flow
from opsbus.analysis.redispatch.cheapest import Cheapest
from opsbus.analysis.redispatch.effort import Effort
from opsbus.analysis.redispatch.fewer_units import cheapest_with_fewer_units
from opsbus.analysis.redispatch.search import Search
from opsbus.analysis.remedial.solve import Actions, find_actions
from opsbus.arrays import Floats
from opsbus.errors import InputError, NoSolutionError
from opsbus.grid.findings import OBSTACLES, Obstacle, Uncovered, UnitSetpoint, Violation, summary
from opsbus.grid.monitoring import EVERYTHING
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.outages import Criteria
from opsbus.grid.topology import find_topology

Objective = Literal["moves", "cost"]
INTACT_GRID = "base"
LEAST_MOVE = 1e-4  # per unit
LEAST_VOLTAGE_MOVE = 1e-5


@dataclass(frozen=True, eq=False)
class Redispatch:
    present: OperatingPoint
    before: Assessment  # of the present dispatch for `moves`, of the cheapest for `cost`
    after: Assessment
    actions: Actions | None = None  # for `moves`, and for `cost` with few units

    @property
    def cost(self) -> float | None:
        return cost_of(self.after.base)

    @property
    def cost_of_security(self) -> float | None:
        before, after = cost_of(self.before.base), self.cost
        return None if before is None or after is None else after - before

    def setpoints(self) -> list[UnitSetpoint]:
        if self.actions and self.actions.setpoints is not None:
            return self.actions.setpoints
        return changed_setpoints(self.present, self.after.base)

    def uncovered(self) -> list[Uncovered]:
        if self.actions:
            return uncovered(self.after, self.actions.worsened, self.actions.obstacles)
        return uncovered(self.after, self.after.worse_than(self.before))


def changed_setpoints(present: OperatingPoint, flow: PowerFlow) -> list[UnitSetpoint]:
    """Those of the units that must change."""
    network, point, base = flow.network, flow.point, flow.network.base_mva
    moves, turns = point.gen_p - present.gen_p, point.gen_vm - present.gen_vm
    changed = (abs(moves) >= LEAST_MOVE) | (abs(turns) >= LEAST_VOLTAGE_MOVE)
    units = np.flatnonzero(changed & flow.topology.running)
    bus = network.buses.id[network.generators.bus]
    columns = np.arange(len(bus)) + 1, bus, point.gen_p * base, point.gen_vm, moves * base, turns
    return list(map(UnitSetpoint, *(column[units].tolist() for column in columns)))


def uncovered(
    after: Assessment,
    worsened: Container[str] = (),
    obstacles: Mapping[tuple[bool, str], Obstacle] | None = None,
) -> list[Uncovered]:
    """Worst first. What the intact grid violates is given once, not for every outage."""

    def left(name: str, reason: str, worst: Violation | None) -> Uncovered:
        obstacle: Obstacle | None = None
        if worst and worst.kind in ("reserve", "lost_load"):
            obstacle = "commitment"
        elif obstacles is not None:
            obstacle = obstacles.get(
                (name == INTACT_GRID, worst.element if worst else ""), "untried"
            )
        return Uncovered(
            name, reason, name in worsened, obstacle, OBSTACLES[obstacle] if obstacle else ""
        )

    found = []
    if violations := [one for one in after.intact_violations if not one.known]:
        found.append(left(INTACT_GRID, summary(violations), violations[0]))
    for outage in after.ranked(after.insecure):
        found.append(left(outage.id, outage.trouble, next(iter(outage.caused), None)))
    return found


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
        actions = find_actions(start, criteria, effort)
        return Redispatch(start.point, actions.before, actions.after, actions)
    if objective != "cost":
        raise InputError(f"unknown objective {objective!r}; use moves or cost")
    search, start = _cheapest(network, point, np.inf, criteria, effort)
    first = search.evaluate(start, search.everything)
    best = search.run(first) if first.assessment.needs_redispatch else first
    if math.isfinite(effort.max_actions) or effort.min_move_mw:
        origin = solve_power_flow(network, point, q_limits=criteria.q_limits)
        actions = cheapest_with_fewer_units(origin, best.flow, criteria, effort)
        worsened = frozenset(actions.after.worse_than(actions.before))
        actions = replace(actions, worsened=worsened, setpoints=actions.setpoints or [])
        return Redispatch(origin.point, first.assessment, actions.after, actions)
    try:
        present = solve_power_flow(network, point, q_limits=criteria.q_limits).point
    except NoSolutionError:
        present = point  # many files for optimal power flow hold no solvable dispatch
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
        actions = find_actions(uncapped.before.base, criteria, effort, caps=caps, start=start)
        worsened = frozenset(actions.after.worse_than(uncapped.before))
        return replace(uncapped, after=actions.after, actions=replace(actions, worsened=worsened))
    search, start = _cheapest(start.network, start.point, caps, criteria, effort)
    first = search.evaluate(start, search.everything)
    best = search.run(first, uncapped.after) if first.assessment.needs_redispatch else first
    return replace(uncapped, after=best.assessment)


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
    search = Search(goal, criteria, effort)
    optimum = goal.start(point, search.targets, own_limits=criteria.monitoring == EVERYTHING)
    return search, solve_power_flow(network, optimum, q_limits=criteria.q_limits)

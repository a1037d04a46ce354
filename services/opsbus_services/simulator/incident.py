"""Finds an incident for the demo: a trip that breaks limits, and that a redispatch can cure."""

from dataclasses import dataclass, replace

import numpy as np

from opsbus.analysis.contingency.study import assess
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.redispatch.effort import Effort
from opsbus.analysis.redispatch.solve import solve_redispatch
from opsbus.errors import InputError, NoSolutionError
from opsbus.grid.findings import Violation
from opsbus.grid.outages import Criteria, Outage
from opsbus.grid.points import PointTable
from opsbus.numerics.compiling import solver_clock
from opsbus.runtime.kinds import NETWORK_LIMITS

MOST_CANDIDATES, MOST_SEARCH_S = 12, 5.0


@dataclass(frozen=True)
class Incident:
    branch: str
    elements: set[str]  # those that it puts in violation, and that the advice brings back
    is_securable: bool


def find_incident(base: PowerFlow, criteria: Criteria, effort: Effort) -> Incident:
    """The trip that loads a branch most, preferring one after which the grid can be made secure."""
    network, deadline = base.network, solver_clock() + MOST_SEARCH_S
    broken = _elements(base.violations(criteria))
    # The grid runs on after the trip, so its normal ratings apply.
    normal = replace(
        network.branches, rate_b=0 * network.branches.rate_b, rate_c=0 * network.branches.rate_c
    )
    strict = PowerFlow.at(replace(network, branches=normal), base.point)
    meshed = Criteria("meshed", criteria.q_limits, monitoring=criteria.monitoring)
    trips = assess(strict, meshed).ranked()
    candidates = [trip for trip in trips if _elements(trip.violations) - broken]
    curable = None
    for trip in candidates[:MOST_CANDIDATES]:
        point = Outage.of(network, [trip.id]).switched(base.point)
        try:
            plan = solve_redispatch(network, point, criteria, "moves", effort)
        except NoSolutionError:
            continue
        caused = _elements(plan.before.intact_violations) - broken
        if caused and not caused & _elements(plan.after.intact_violations):
            curable = (
                Incident(trip.id, caused, plan.after.secure)
                if plan.after.secure or not curable
                else curable
            )
            if plan.after.secure:
                break
        if curable and solver_clock() > deadline:
            break
    if not curable:
        raise NoSolutionError(
            f"the demo found no line of {network.name} "
            "whose trip breaks a limit that a redispatch can restore"
        )
    return curable


def _elements(violations: list[Violation]) -> set[str]:
    return {one.element for one in violations if one.kind in NETWORK_LIMITS and not one.known}


def find_meter(base: PowerFlow, table: PointTable) -> str:
    """A flow meter for the demo to spoil: on the heaviest flow, which other meters also see."""
    span = table.points.span["branch.p_from"]
    slots = table.slots[(span.start <= table.slots) & (table.slots < span.stop)]
    if not len(slots):
        raise InputError("the demo needs a point table with a branch's p_from")
    return table.points.names[int(slots[np.argmax(abs(base.flows[0].real)[slots - span.start])])]

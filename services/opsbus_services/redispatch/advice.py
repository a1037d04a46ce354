"""The worker's job: check that the standing advice still serves, or else find new advice."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace

import msgspec

from opsbus.analysis.contingency.alone import solve_outage
from opsbus.analysis.contingency.assessment import Assessment
from opsbus.analysis.contingency.study import assess
from opsbus.analysis.powerflow.solve import PowerFlow, solve_power_flow
from opsbus.analysis.redispatch.effort import Effort
from opsbus.analysis.redispatch.solve import followed, uncovered
from opsbus.analysis.redispatch.stabilising import recommend, unstable_faults
from opsbus.analysis.resident import held
from opsbus.analysis.stability.study import Stability, assess_stability
from opsbus.bus.columns import criteria_at, point_of
from opsbus.bus.inputs import Noise
from opsbus.bus.outputs import MOST_LISTED, PowerFlowResult, Setpoint
from opsbus.errors import NoSolutionError
from opsbus.grid.dynamics import DynamicCriteria
from opsbus.grid.findings import Effect, UnitSetpoint
from opsbus.grid.loads import after_shedding
from opsbus.grid.outages import Criteria
from opsbus.grid.topology import Topology
from opsbus.runtime.evidence import Sigmas
from opsbus.runtime.kinds import NETWORK_LIMITS
from opsbus_services.redispatch.leftover import NOISE_SIGMAS, Leftover

MOST_REASONS = 10


@dataclass(frozen=True)
class Advice:
    message: Setpoint
    switching: str
    left: Leftover  # when it was first verified


def advise(
    flow: PowerFlowResult,
    criteria: Criteria,
    dynamic: DynamicCriteria | None,
    effort: Effort,
    standing: Advice | None,
) -> Advice | None:
    """The standing advice if it passes again, or new advice without an id; None if secure."""
    network = held(flow.model)
    point = point_of(network, flow)
    if standing and (kept := verify_again(flow, criteria, dynamic, standing, effort.executor)):
        return kept
    criteria = criteria_at(criteria, flow)
    if flow.noise:
        limits = criteria.limits(network)
        noise = NOISE_SIGMAS * flow.noise.share * Sigmas(limits, flow.noise).per_unit / limits.scale
        effort = replace(effort, noise=tuple(noise.tolist()))
    found = recommend(network, point, criteria, "moves", effort, dynamic)
    if found.was_secure:
        return None
    plan, left = found.plan, found.uncovered()
    is_secure = (
        Leftover.of(plan.after, found.stability, flow.noise).is_secure and not found.shedding()
    )
    left = [] if is_secure else left
    message = Setpoint(
        reasons=_reasons(plan.before, found.stability_before),
        secure=is_secure,
        next_actions=plan.actions.next_actions if plan.actions else None,
        harm=plan.actions.harm if plan.actions else "",
        cost=plan.cost,
        cost_of_security=found.cost_of_security,
        cost_of_n1=found.for_outages.cost_of_security,
        cost_of_stability=found.cost_of_stability,
        setpoints=without_noise(plan.setpoints(), plan.before.base.topology, flow.noise),
        caps=found.caps(),
        shedding=found.shedding()[:MOST_LISTED],
        uncovered=left[:MOST_LISTED],
        uncovered_count=len(left),
        effects=list(_effects(plan.before, plan.after.base, criteria)),
    )
    return Advice(message, flow.switching, Leftover.of(plan.after, found.stability))


def without_noise(
    setpoints: list[UnitSetpoint], topology: Topology, noise: Noise | None
) -> list[UnitSetpoint]:
    """A voltage that is not to change is given as the model's set-point, if noise is all between.

    A plant may dial it in, and an error of 0.0002 pu can drive many Mvar between close units.
    """
    if not noise:
        return setpoints
    found = []
    for unit in setpoints:
        planned = float(topology.network.point.gen_vm[unit.id - 1])
        sigma = noise.share * noise.vm_pu[topology.held_bus[unit.id - 1]]
        is_noise = not unit.delta_vm_pu and abs(unit.vm_pu - planned) <= NOISE_SIGMAS * sigma
        found.append(msgspec.structs.replace(unit, vm_pu=planned) if is_noise else unit)
    return found


def verify_again(
    state: PowerFlowResult,
    criteria: Criteria,
    dynamic: DynamicCriteria | None,
    standing: Advice,
    executor: Executor | None = None,
) -> Advice | None:
    """The advice as it stands at this state; None if it no longer does what it said."""
    network = held(state.model)
    point = point_of(network, state)
    old = standing.message
    try:
        moved = after_shedding(network, followed(network, point, old.setpoints), old.shedding)
        flow = solve_power_flow(network, moved, q_limits=criteria.q_limits)
        assessment = assess(flow, criteria_at(criteria, state), executor=executor)
        stability = assess_stability(flow, dynamic, executor=executor) if dynamic else None
    except NoSolutionError:
        return None
    now = Leftover.of(assessment, stability, state.noise)
    secure = now.is_secure and not old.shedding
    if not (secure or (not old.secure and now.is_no_worse_than(standing.left))):
        return None
    told = {left.id: left for left in old.uncovered}
    found = [] if secure else uncovered(assessment)
    found += unstable_faults(stability) if stability else []
    left = [msgspec.structs.replace(told.get(one.id, one), reason=one.reason) for one in found]
    message = msgspec.structs.replace(
        old, secure=secure, uncovered=left[:MOST_LISTED], uncovered_count=len(left)
    )
    return Advice(message, standing.switching, standing.left)


def _effects(before: Assessment, after: PowerFlow, criteria: Criteria) -> Iterator[Effect]:
    network, outages = after.network, {outage.id: outage for outage in before.outages}
    now = [(None, violation) for violation in before.intact_violations if not violation.known]
    later = [(threat.contingency, threat.violation) for threat in before.threats(MOST_REASONS)]
    in_mva_or_pu = [pair for pair in (*now, *later) if pair[1].kind in NETWORK_LIMITS]
    for lost, violation in in_mva_or_pu[:MOST_REASONS]:
        value, flow = math.nan, after
        with suppress(NoSolutionError):
            if lost:
                flow = solve_outage(after, outages[lost], criteria)
            value = float(before.limits.values(flow)[before.limits.number(violation.element)])
        value *= 1 if violation.kind == "voltage" else network.base_mva
        yield Effect(
            violation.element,
            lost,
            violation.value,
            None if math.isnan(value) else value,
            violation.limit,
        )


def _reasons(before: Assessment, stability: Stability | None) -> list[str]:
    describe = before.base.network.describe
    now = [violation for violation in before.intact_violations if not violation.known]
    reasons = [violation.in_words(describe) for violation in now]
    reasons += [
        f"the grid has no solution if {describe(before.outages[k].id)} is lost"
        for k in before.newly_diverged
    ]
    reasons += [fault.reason for fault in unstable_faults(stability)] if stability else []
    violated = {(violation.kind, violation.element) for violation in now}
    reasons += [
        threat.violation.in_words(describe, threat.contingency)
        for threat in before.threats()
        if (threat.violation.kind, threat.violation.element) not in violated
    ]
    more = len(reasons) - MOST_REASONS
    return reasons[:MOST_REASONS] + ([f"and {more} more"] if more > 0 else [])

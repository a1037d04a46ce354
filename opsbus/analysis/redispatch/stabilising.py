"""One dispatch that survives the outages and rides through the faults.

The outages come first. Then rounds of (cap the units that run ahead, redispatch for the outages
under those caps, simulate every fault) go on until none is unstable or none can be cured.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from opsbus.analysis.opf.solve import solve_opf
from opsbus.analysis.powerflow.solve import PowerFlow, solve_power_flow
from opsbus.analysis.redispatch.capping import Capped, Capping
from opsbus.analysis.redispatch.effort import Effort
from opsbus.analysis.redispatch.solve import (
    Objective,
    Redispatch,
    redispatch_under,
    solve_redispatch,
)
from opsbus.analysis.remedial.remedies import reachable_outputs
from opsbus.analysis.stability.correction import listed_caps
from opsbus.analysis.stability.study import Stability, assess_stability
from opsbus.arrays import Floats
from opsbus.errors import NoSolutionError
from opsbus.grid.dynamics import DynamicCriteria
from opsbus.grid.findings import Cap, Shedding, Uncovered
from opsbus.grid.loads import shedding_between
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.outages import Criteria
from opsbus.numerics.compiling import solver_clock

MOST_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Recommendation:
    """Without dynamic data, it is the plan for the outages and nothing more."""

    for_outages: Redispatch
    plan: Redispatch
    stability_before: Stability | None = None
    stability: Stability | None = None
    unit_caps: Floats | None = None

    @property
    def was_secure(self) -> bool:
        before = self.stability_before
        return self.plan.before.secure and (before is None or before.stable)

    @property
    def secure(self) -> bool:
        """Cutting load is not security."""
        stable = self.stability is None or self.stability.stable
        return self.plan.after.secure and stable and not self.shedding()

    @property
    def cost_of_security(self) -> float | None:
        """Load that is shed has no price, and would look like a saving."""
        return None if self.shedding() else self.plan.cost_of_security

    @property
    def cost_of_stability(self) -> float | None:
        part, whole = self.for_outages.cost_of_security, self.cost_of_security
        return None if not self.stability or part is None or whole is None else whole - part

    def uncovered(self) -> list[Uncovered]:
        left = self.plan.uncovered()
        if self.stability and self.stability_before:
            left += unstable_faults(self.stability, self.stability_before)
        return left

    def caps(self) -> list[Cap]:
        network = self.plan.after.base.network
        return [] if self.unit_caps is None else listed_caps(network, self.unit_caps)

    def shedding(self) -> list[Shedding]:
        flow = self.plan.after.base
        return shedding_between(flow.network, self.plan.present, flow.point)


def unstable_faults(after: Stability, before: Stability | None = None) -> list[Uncovered]:
    """Those that are not known to be stable, worst first."""
    describe = after.bench.flow.network.describe
    return [
        Uncovered(one.id, one.in_words(describe), bool(before and before.outcomes[k].stable))
        for k in after.worst_first()
        if not (one := after.outcomes[k]).stable
    ]


def recommend(
    network: Network,
    point: OperatingPoint,
    criteria: Criteria,
    objective: Objective,
    effort: Effort,
    dynamic: DynamicCriteria | None,
) -> Recommendation:
    if dynamic:  # the plans for the outages and for the faults are compared over the whole list
        effort = replace(effort, telling=None)
    static = solve_redispatch(network, point, criteria, objective, effort)
    if not dynamic:
        return Recommendation(static, static)

    def simulated(flow: PowerFlow) -> Stability:
        return assess_stability(flow, dynamic, executor=effort.executor)

    deadline, origin = solver_clock() + effort.time_limit_s, static.before.base
    before = simulated(origin)
    stability = before if static.after.base is origin else simulated(static.after.base)
    best = latest = Recommendation(static, static, before, stability)
    low, high = (
        reachable_outputs(origin)
        if objective == "moves"
        else network.generators.output_range(origin.point.gen_p)
    )
    capping = Capping(dynamic, (low, high), 2 * effort.margin, q_limits=criteria.q_limits)
    capped = Capped(np.full(len(low), np.inf), static.after.base)
    with suppress(NoSolutionError):
        for _ in range(MOST_ROUNDS):
            outcomes = [one.outcome for one in stability.outcomes]
            lost = [k for k in stability.worst_first() if outcomes[k] in ("unstable", "undecided")]
            if not lost or (latest.plan is not static and solver_clock() > deadline):
                break
            faults, start = [dynamic.faults[k] for k in lost], capped
            capped = capping.cure(start, faults, lambda: solver_clock() < deadline)
            if capped is start:
                break
            flow = capped.flow
            if capped.is_short:
                whole = replace(flow.point, load_p=point.load_p, load_q=point.load_q)
                outputs = low, np.minimum(high, capped.caps)
                shed = solve_opf(network, whole, outputs, objective="shedding", explain=False).flow
                flow = solve_power_flow(network, shed.point, q_limits=criteria.q_limits)
            plan = redispatch_under(capped.caps, flow, static, criteria, objective, effort)
            stability, capped = simulated(plan.after.base), capped._replace(flow=plan.after.base)
            latest = Recommendation(static, plan, before, stability, capped.caps)
            best = min(best, latest, key=_faults_left)
    return best


def _faults_left(recommendation: Recommendation) -> int:
    return len(unstable_faults(recommendation.stability)) if recommendation.stability else 0

"""The worker's job: check that the standing advice still serves, or else find new advice."""

from dataclasses import dataclass

import msgspec
import numpy as np

from opsbus.analysis.contingency.assessment import Assessment
from opsbus.analysis.contingency.study import assess
from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.redispatch.search import Effort
from opsbus.analysis.redispatch.solve import followed, solve_redispatch, uncovered
from opsbus.analysis.resident import held
from opsbus.bus.columns import point_of
from opsbus.bus.outputs import MOST_LISTED, PowerFlowResult, Setpoint
from opsbus.errors import NoSolutionError
from opsbus.grid.findings import Uncovered
from opsbus.grid.limits import Limits
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.outages import Criteria

MOST_REASONS = 10
NO_WORSE = 0.02  # of a limit's scale


@dataclass(frozen=True)
class Advice:
    message: Setpoint
    switching: str
    left: "Leftover"  # when it was first verified


@dataclass(frozen=True)
class Leftover:
    """How insecure a dispatch is."""

    violations: int
    diverged: int
    insecure: int
    worst_excess: float

    @classmethod
    def of(cls, assessment: Assessment) -> "Leftover":
        base = assessment.base
        now = Limits.normal(base.network).excess(slice(None), base.monitored)
        worst = float(np.append(now, assessment.excess).max(initial=0))
        return cls(len(base.violations()), len(assessment.diverged), assessment.insecure, worst)

    def is_no_worse_than(self, first: "Leftover") -> bool:
        """A large grid has many limits that a small change in load carries back and forth."""
        counts = (
            (self.violations, first.violations),
            (self.diverged, first.diverged),
            (self.insecure, first.insecure),
        )
        return (
            all(now <= 1.1 * then for now, then in counts)
            and self.worst_excess <= first.worst_excess + NO_WORSE
        )


def advise(
    flow: PowerFlowResult, criteria: Criteria, effort: Effort, standing: Advice | None
) -> Advice | None:
    """The standing advice if it passes again, or new advice without an id; None if secure."""
    network = held(flow.model)
    point = point_of(network, flow)
    if standing and (kept := _verified_again(network, point, criteria, standing)):
        return kept
    plan = solve_redispatch(network, point, criteria, "moves", effort)
    if plan.before.secure:
        return None
    left = uncovered(plan.after, plan.before)
    message = Setpoint(
        reasons=_reasons(plan.before),
        secure=plan.after.secure,
        cost=plan.cost,
        cost_of_security=plan.cost_of_security,
        setpoints=plan.setpoints(),
        uncovered=left[:MOST_LISTED],
        uncovered_count=len(left),
    )
    return Advice(message, flow.switching, Leftover.of(plan.after))


def _verified_again(
    network: Network, point: OperatingPoint, criteria: Criteria, standing: Advice
) -> Advice | None:
    try:
        moved = followed(network, point, standing.message.setpoints)
        assessment = assess(solve_power_flow(network, moved, q_limits=criteria.q_limits), criteria)
    except NoSolutionError:
        return None
    if not (
        assessment.secure
        or (not standing.message.secure and Leftover.of(assessment).is_no_worse_than(standing.left))
    ):
        return None
    worsened = {left.id for left in standing.message.uncovered if left.worsened}
    left = [Uncovered(u.id, u.reason, u.id in worsened) for u in uncovered(assessment)]
    message = msgspec.structs.replace(
        standing.message,
        secure=assessment.secure,
        uncovered=left[:MOST_LISTED],
        uncovered_count=len(left),
    )
    return Advice(message, standing.switching, standing.left)


def _reasons(before: Assessment) -> list[str]:
    describe, now = before.base.network.describe, before.base.violations()
    reasons = [violation.in_words(describe) for violation in now]
    reasons += [
        f"the grid has no solution if {describe(before.outages[k].id)} is lost"
        for k in before.diverged
    ]
    violated = {violation.element for violation in now}
    reasons += [
        threat.violation.in_words(describe, threat.contingency)
        for threat in before.threats()
        if threat.violation.element not in violated
    ]
    more = len(reasons) - MOST_REASONS
    return reasons[:MOST_REASONS] + ([f"and {more} more"] if more > 0 else [])

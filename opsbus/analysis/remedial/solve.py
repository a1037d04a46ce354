"""Advice by the `moves` objective: a few verified actions, with their reasons."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from opsbus.analysis.contingency.assessment import Assessment, known_to_diverge
from opsbus.analysis.contingency.study import assess, plan_jobs, watch_for
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.redispatch.effort import MIN_MOVE_MW, Effort
from opsbus.analysis.remedial.baseline import INTACT, Baseline, Trial
from opsbus.analysis.remedial.reasons import harm_in_words, next_actions, obstacles, reliefs
from opsbus.analysis.remedial.remedies import Remedies, UnitOutputs, VoltageSetpoints
from opsbus.analysis.remedial.rounds import Rounds
from opsbus.analysis.remedial.search import best_plan
from opsbus.arrays import Floats
from opsbus.grid.findings import NextActions, Obstacle, Relief, UnitSetpoint
from opsbus.grid.network import OperatingPoint
from opsbus.grid.outages import Criteria

WIDEST_WATCH = 0.15


@dataclass(frozen=True, eq=False)
class Actions:
    before: Assessment
    after: Assessment
    setpoints: list[UnitSetpoint] | None = None  # nil if the search changed nothing
    worsened: frozenset[str] = frozenset()  # outages
    # By whether it is the intact grid's, and by element.
    obstacles: dict[tuple[bool, str], Obstacle] = field(default_factory=dict)
    next_actions: NextActions | None = None
    harm: str = ""  # in words


def find_actions(
    origin: PowerFlow,
    criteria: Criteria,
    effort: Effort,
    *,
    caps: Floats | float = np.inf,
    start: PowerFlow | None = None,
) -> Actions:
    """Moves count from the `origin`. With `caps`, `start` is a dispatch that meets them."""
    outages = plan_jobs(origin.topology, criteria.outages)[0]
    numbers = np.arange(len(outages))
    if effort.telling is not None and not start:
        numbers = np.flatnonzero([outage.id in effort.telling for outage in outages])
    listed = tuple(outages[k] for k in numbers.tolist())
    first = criteria if len(listed) == len(outages) else replace(criteria, outages=listed)
    flow = start or origin
    watch = tuple(watch_for(flow, criteria, WIDEST_WATCH).tolist())
    before = Trial(assess(flow, first, executor=effort.executor, watch=watch), numbers)
    if not before.assessment.needs_redispatch:
        whole = (
            before.assessment
            if first is criteria
            else assess(flow, criteria, executor=effort.executor)
        )
        return Actions(whole, whole)

    least_mw = MIN_MOVE_MW if effort.min_move_mw is None else effort.min_move_mw
    least_move = least_mw / origin.network.base_mva
    outputs = UnitOutputs(origin, max(least_move, 1e-4), caps, effort.accepted)
    remedies = Remedies(outputs, VoltageSetpoints(origin, effort.accepted))
    diverging = known_to_diverge(outages, criteria)
    baseline = Baseline(before, effort.margin, np.array(effort.noise or 0.0), diverging)
    rounds = Rounds(baseline, remedies, outages, criteria, effort)
    best = best_plan(rounds)
    if best and not rounds.merit.is_worth_it(best.trial):
        best = None
    name = before.limits(0).name
    found = obstacles(rounds, best.plan if best else None)
    why = {(is_intact, name(element)): one for (is_intact, element), one in found.items()}
    if not best:
        return Actions(before.assessment, before.assessment, obstacles=why)
    worsened = (outages[k].id for k in baseline.worsened(best.trial).tolist() if k != INTACT)
    asked = remedies.applied(best.plan.moves, origin.point)
    return Actions(
        before.assessment,
        best.trial.assessment,
        setpoints_between(origin, asked, reliefs(rounds, best.plan)),
        frozenset(worsened),
        why,
        next_actions(rounds, best.plan),
        harm_in_words(rounds, best.trial),
    )


def setpoints_between(
    origin: PowerFlow, asked: OperatingPoint, why: Mapping[int, Relief] | None = None
) -> list[UnitSetpoint]:
    """Exactly what was verified. The largest move comes first."""
    network = origin.network
    moves = (asked.gen_p - origin.point.gen_p) * network.base_mva
    turns = asked.gen_vm - origin.point.gen_vm
    changed = np.flatnonzero(((moves != 0) | (turns != 0)) & origin.topology.running)
    return [
        UnitSetpoint(
            id=unit + 1,
            bus=int(network.buses.id[network.generators.bus[unit]]),
            p_mw=float(asked.gen_p[unit] * network.base_mva),
            vm_pu=float(asked.gen_vm[unit]),
            delta_mw=float(moves[unit]),
            delta_vm_pu=float(turns[unit]),
            relieves=why.get(unit) if why else None,
        )
        for unit in changed[np.argsort(-abs(moves[changed]), kind="stable")].tolist()
    ]

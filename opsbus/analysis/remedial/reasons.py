"""Why each action is there, why what is left is left, and what a few more actions would gain."""

import math

import numpy as np

from opsbus.analysis.remedial.baseline import INTACT, Trial
from opsbus.analysis.remedial.constraint import LEAST_MARGIN, Constraint
from opsbus.analysis.remedial.planning import Goal, Plan, goal_of
from opsbus.analysis.remedial.remedies import reachable_outputs
from opsbus.analysis.remedial.rounds import Rounds
from opsbus.arrays import Floats
from opsbus.errors import NoSolutionError
from opsbus.grid.findings import NextActions, Obstacle, Relief

MORE_ACTIONS = 3
LEAST_LEVERAGE = 0.1  # of the excess, that all the remedies together must be able to remove


def reliefs(rounds: Rounds, plan: Plan) -> dict[int, Relief]:
    """By unit. A MW is measured against the units that move the other way, which balance it."""
    remedies = rounds.remedies
    limits = rounds.baseline.trial.limits(0)
    moves = plan.moves
    is_output = np.zeros(len(moves), bool)
    is_output[remedies.place_of(remedies.outputs)] = True
    constraints = list(plan.weights)
    if not constraints:
        return {}
    slopes = np.array([one.gradient(moves) for one in constraints])
    # A violation that it cures says more than a limit that it only holds.
    weights = np.array(
        [(plan.weights[one] + 1e-6) * (1e6 if one.aim else 1) for one in constraints]
    )
    found: dict[int, Relief] = {}
    for variable in sorted(np.flatnonzero(moves).tolist(), key=lambda k: is_output[k]):
        own = slopes[:, variable]
        opposite = np.where(
            is_output & is_output[variable] & (moves * moves[variable] < 0), abs(moves), 0
        )
        relief = -np.sign(moves[variable]) * (own - slopes @ opposite / (opposite.sum() or 1))
        best = int(np.argmax(weights * relief))
        if relief[best] <= 0:
            continue
        constraint = constraints[best]
        after = rounds.baseline.trial.limits(constraint.outage)
        element = constraint.element
        amount = float(relief[best] * after.scale[element] * limits.unit(np.array([element]))[0])
        outage = None if constraint.outage == INTACT else rounds.outages[constraint.outage].id
        per_mw = amount / limits.network.base_mva if is_output[variable] else None
        per_step = None if is_output[variable] else amount / 100
        for unit in remedies.units[variable]:
            found[unit] = Relief(limits.name(element), outage, per_mw, per_step)
    return found


def obstacles(rounds: Rounds, plan: Plan | None) -> dict[Goal, Obstacle]:
    """For each limit that needed a cure: what stands in its way, if it is left."""
    worst: dict[Goal, Constraint] = {}
    for constraint in rounds.constraints:
        goal = goal_of(constraint)
        if constraint.aim and (goal not in worst or constraint.at_zero > worst[goal].at_zero):
            worst[goal] = constraint
    remedies = rounds.remedies
    outputs = remedies.outputs
    ranges = remedies.ranges
    place = remedies.place_of(outputs)
    free = np.array(reachable_outputs(outputs.origin, ramps=False))[:, outputs.running]
    without_ramps = np.array([ranges.low, ranges.high])
    without_ramps[:, place] = (free - outputs.ranges.start).clip(-1e3, 1e3)
    is_capped = (
        plan is not None and rounds.remedies.count(plan.moves) >= rounds.effort.max_actions - 1
    )

    def obstacle(constraint: Constraint) -> Obstacle:
        needed = constraint.at_zero - LEAST_MARGIN
        slopes = constraint.gradient(0 * ranges.low)
        at_best = _most_relief(slopes, without_ramps[0], without_ramps[1], place)
        if at_best < needed:
            return "leverage" if at_best < LEAST_LEVERAGE * needed else "room"
        if _most_relief(slopes, ranges.low, ranges.high, place) < needed:
            return "ramps"
        if plan and is_capped and goal_of(constraint) not in plan.beyond_reach:
            return "cap"
        return "conflict"

    return {goal: obstacle(constraint) for goal, constraint in worst.items()}


def _most_relief(slopes: Floats, low: Floats, high: Floats, outputs: slice) -> float:
    """With outputs that add up to zero, those below some slope rise and the others fall."""
    order = np.argsort(slopes[outputs])
    rises = np.cumsum((high - low)[outputs][order]) >= -low[outputs].sum()
    relative = slopes.copy()
    relative[outputs] -= slopes[outputs][order[rises.argmax()]]
    return float(np.maximum(-relative * low, -relative * high).sum())


def next_actions(rounds: Rounds, plan: Plan) -> NextActions | None:
    """By the linearisation alone. None if the cap is not what holds the advice back."""
    cap = rounds.effort.max_actions
    if math.isinf(cap) or rounds.remedies.count(plan.moves) < cap - 1:
        return None
    try:
        wider = rounds.planner().extend(plan, cap + MORE_ACTIONS)
    except NoSolutionError:
        return None
    now = _left(rounds, plan)
    then = _left(rounds, wider)
    limits = rounds.baseline.trial.limits(0)
    cured = [limits.name(goal[1]) for goal in now if then.get(goal, 0) <= 0]
    gain_pct = 100 * (sum(now.values()) - sum(then.values()))
    more = rounds.remedies.count(wider.moves) - rounds.remedies.count(plan.moves)
    if more <= 0 or gain_pct <= 0:
        return None
    return NextActions(more, list(dict.fromkeys(cured)), gain_pct)


def harm_in_words(rounds: Rounds, trial: Trial) -> str:
    """What a cure of the intact grid costs; "" if nothing."""
    baseline = rounds.baseline
    count = len(baseline.worsened(trial))
    if not count:
        return ""
    text = (
        f"no other cure of the intact grid was found, and this one worsens {count:,} of the outages"
    )
    broken = baseline.broken_outages(trial)
    if len(broken):
        return (
            f"{text}; the grid would no longer survive the loss of {rounds.outages[broken[0]].id}"
        )
    keys = baseline.harmed(trial)
    places = trial.find(keys)[0]
    worst = int(np.argmax(trial.records[2][places] - baseline.excess_at(keys).clip(min=0)))
    outage, element = divmod(int(keys[worst]), trial.size)
    value = trial.records[1][places[[worst]]]
    [violation] = trial.assessment.limits.as_violations(
        np.array([element]), value, np.zeros(1, bool)
    )
    return f"{text}; most of all, {violation.in_words(str, rounds.outages[outage].id)}"


def _left(rounds: Rounds, plan: Plan) -> dict[Goal, float]:
    left: dict[Goal, float] = {}
    for constraint in rounds.constraints:
        excess = constraint.excess(plan.moves)
        if constraint.aim and excess > LEAST_MARGIN:
            left[goal_of(constraint)] = max(excess, left.get(goal_of(constraint), 0))
    return left

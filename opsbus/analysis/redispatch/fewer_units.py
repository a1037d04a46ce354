"""The objective `cost`, with a cap on the number of units or a least move.

The search for the least cost runs again with the other units fixed. Which units stay free is a
heuristic choice, so a cheaper one may exist.
"""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import chain, zip_longest

import numpy as np

from opsbus.analysis.contingency.assessment import Assessment
from opsbus.analysis.powerflow.solve import PowerFlow, solve_power_flow
from opsbus.analysis.redispatch.cheapest import Cheapest
from opsbus.analysis.redispatch.effort import Effort
from opsbus.analysis.redispatch.search import Search
from opsbus.analysis.remedial.slack import UNPLANNED_MW
from opsbus.analysis.remedial.solve import Actions, find_actions, setpoints_between
from opsbus.arrays import Bools, Floats
from opsbus.errors import NoSolutionError
from opsbus.grid.findings import UnitSetpoint
from opsbus.grid.outages import Criteria

MOST_SEARCHES = 6
NO_MOVE_MW = 0.01


def cheapest_with_fewer_units(
    present: PowerFlow, optimum: PowerFlow, criteria: Criteria, effort: Effort
) -> Actions:
    """`optimum` has no such rules. The advice of `moves` obeys them, and must be beaten."""
    fewest = find_actions(present, criteria, replace(effort, min_move_mw=effort.min_move_mw or 0))
    is_capped = math.isfinite(effort.max_actions)
    start = fewest.after.base if is_capped else optimum
    is_free = _most_wanted(present, optimum, fewest.setpoints or [], effort.max_actions)
    with suppress(NoSolutionError):
        for _ in range(MOST_SEARCHES):
            after = _cheapest(present, start, is_free, criteria, effort)
            moves = abs(_moves_mw(present, after.base))
            is_small = (moves > 0) & (moves < (effort.min_move_mw or 0))
            if is_small.any() or moves[~is_free].any():
                is_free &= ~is_small
                start = after.base
                continue
            if is_capped and (after.worse_than(fewest.after) or _has_more_now(after, fewest.after)):
                break
            return Actions(fewest.before, after, _setpoints(present, after.base))
    return fewest


def _most_wanted(
    present: PowerFlow, optimum: PowerFlow, needed: list[UnitSetpoint], most: float
) -> Bools:
    """Those that security needs; then those that the optimum raises and lowers most."""
    moves = _moves_mw(present, optimum)
    order = np.argsort(-abs(moves), kind="stable")
    by_turns = chain(*zip_longest(order[moves[order] > 0], order[moves[order] < 0]))
    wanted = [*(unit.id - 1 for unit in needed), *(k for k in by_turns if k is not None)]
    chosen = list(dict.fromkeys(wanted))[: int(min(most, len(moves)))]
    return np.isin(np.arange(len(moves)), chosen)


def _cheapest(
    present: PowerFlow, start: PowerFlow, is_free: Bools, criteria: Criteria, effort: Effort
) -> Assessment:
    now = present.point.gen_p
    low, high = np.where(is_free, present.network.generators.output_range(now), now)
    point = replace(start.point, gen_p=np.where(is_free, start.point.gen_p, now))
    flow = solve_power_flow(present.network, point, q_limits=criteria.q_limits)
    is_capped = math.isfinite(effort.max_actions)  # then each new voltage would be an action
    goal = Cheapest(present.topology, (low, high), keeps_setpoints=is_capped)
    search = Search(goal, criteria, effort)
    return search.run(search.evaluate(flow, search.everything)).assessment


def _has_more_now(after: Assessment, other: Assessment) -> bool:
    return len(after.intact_violations) > len(other.intact_violations)


def _moves_mw(present: PowerFlow, flow: PowerFlow) -> Floats:
    moves = (flow.point.gen_p - present.point.gen_p) * flow.network.base_mva
    unnoticed = np.where(flow.topology.slack_units, UNPLANNED_MW, NO_MOVE_MW)
    return np.where(flow.topology.running & (abs(moves) >= unnoticed), moves, 0)


def _setpoints(present: PowerFlow, flow: PowerFlow) -> list[UnitSetpoint]:
    moves = _moves_mw(present, flow) / flow.network.base_mva
    asked = replace(flow.point, gen_p=present.point.gen_p + moves)
    return setpoints_between(present, asked)

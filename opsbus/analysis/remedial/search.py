"""Finds the best plan that has been through the whole list, and that harms nothing.

Where not everything can be cured, the plan grows in stages of a few actions, so that each step
stays where the linearisation holds.
"""

import numpy as np

from opsbus.analysis.remedial.intact_first import cure_at_a_cost, needs_only_more_actions
from opsbus.analysis.remedial.planning import Plan
from opsbus.analysis.remedial.rounds import Candidate, Rounds
from opsbus.analysis.remedial.selection import HANDFUL

MOST_STAGES = 12
MOST_FAILURES = 5  # of stages
MOST_DRAFTS = 3
LONG_LIST = 5000  # outages. With fewer, each stage can afford the whole list, and ends better
WORTH_A_STAGE = 1.05  # the gain that it must promise, over that of the stage before


def best_plan(rounds: Rounds) -> Candidate | None:
    """None if no harmless plan was found."""
    rounds.learn(rounds.baseline.trial, is_rescuing=True)
    if rounds.effort.max_actions <= HANDFUL and len(rounds.outages) > LONG_LIST:
        best = _by_drafts(rounds)
    else:
        best = _in_stages(rounds, in_full=True)
    left = rounds.merit.count_now((best or rounds.baseline).trial)
    if left and not (best and rounds.is_late) and not needs_only_more_actions(rounds, best):
        best = cure_at_a_cost(rounds, left) or best
    rounds.move_to(best.plan.moves if best else rounds.start)
    return best


def _by_drafts(rounds: Rounds) -> Candidate | None:
    """A plan of few actions goes through its stages on the shortlist, and the whole list once."""
    passed: list[Candidate] = []
    harmful = None
    for _ in range(MOST_DRAFTS):
        mended = harmful and rounds.settled(harmful.plan, rounds.start, 0, in_full=False)
        draft = mended or _in_stages(rounds, in_full=False)
        if not draft:
            break
        if rounds.is_whole(draft.trial):
            passed.append(draft)
            break
        rounds.move_to(draft.plan.moves)
        trial = rounds.verifier.in_full(rounds.intact.flow, rounds.constraints)
        has_surprised = rounds.learn(trial, is_rescuing=False) and not trial.assessment.secure
        harmful = None if rounds.is_harmless(draft.plan, trial) else draft
        if not harmful:
            passed.append(Candidate(draft.plan, trial))
            if draft.plan.is_partial or rounds.is_late or not has_surprised:
                break
    else:
        if not passed:
            return _in_stages(rounds, in_full=True)
    return min(passed, key=lambda one: rounds.merit.of(one.trial), default=None)


def _in_stages(rounds: Rounds, *, in_full: bool) -> Candidate | None:
    merit = rounds.merit
    cap = rounds.effort.max_actions
    best = None
    gain = 0.0
    failures = 0
    for _ in range(MOST_STAGES):
        anchor = best.plan.moves if best else rounds.start
        rounds.move_to(anchor)
        least_gain = WORTH_A_STAGE * gain if best else -np.inf
        if best:
            plan = rounds.planner(rounds.ranges.near(anchor)).extend(best.plan, rounds.most)
        # Under a cap, the limits that have come to light may favour quite other actions.
        if not best or (rounds.most == cap and not rounds.promises(plan, least_gain)):
            plan = _chosen_afresh(rounds)
        if not rounds.promises(plan, least_gain):
            break
        found = rounds.settled(plan, anchor, least_gain, in_full=in_full)
        if found and merit.of(found.trial) < merit.of((best or rounds.baseline).trial):
            best = found
            gain = max(least_gain, rounds.gain(best.plan))
            rounds.most = min(cap, 2 * rounds.most)
        else:
            failures += 1
            rounds.most = min(rounds.most, max(HANDFUL, rounds.most // 2))
        if failures == MOST_FAILURES or (best and (rounds.is_late or not best.plan.is_partial)):
            break
    return best


def _chosen_afresh(rounds: Rounds) -> Plan:
    plan = rounds.planner().choose(rounds.effort.max_actions, rounds.most)
    near = rounds.ranges.near(rounds.start)
    if plan.is_partial and (plan.moves.clip(near.low, near.high) != plan.moves).any():
        return rounds.planner(near).extend(plan, rounds.most)
    return plan

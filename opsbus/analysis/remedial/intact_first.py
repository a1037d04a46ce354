"""The one exception to doing no harm: a cure of the intact grid, when there is no other way."""

from dataclasses import replace

import numpy as np

from opsbus.analysis.remedial.constraints import Constraints
from opsbus.analysis.remedial.planning import Plan
from opsbus.analysis.remedial.rounds import MOST_ROUNDS, PATIENT_ROUNDS, Candidate, Rounds
from opsbus.errors import NoSolutionError


def needs_only_more_actions(rounds: Rounds, best: Candidate | None) -> bool:
    """Whether the intact grid is on its way to a cure, which the next advice can carry on."""
    if not (best and rounds.merit.cures_the_intact_grid(best.trial)):
        return False
    rounds.move_to(rounds.start)
    return best.plan.does_harm or not rounds.planner().needs_harm()


def cure_at_a_cost(rounds: Rounds, left: int) -> Candidate | None:
    """A plan that leaves fewer violations in the intact grid, and harms the outages least."""
    merit = rounds.merit
    harmless = rounds.constraints
    rounds.constraints = Constraints(
        rounds.baseline, rounds.remedies, rounds.outages, rounds.criteria
    )
    rounds.most = rounds.effort.max_actions
    plan = _heedless_of_outages(rounds, left)
    if not plan:
        rounds.constraints = harmless
        return None
    rounds.move_to(rounds.start)
    rounds.learn(rounds.baseline.trial, is_rescuing=False)
    rounds.move_to(plan.moves)
    trial = rounds.verifier.in_full(rounds.intact.flow, rounds.constraints)
    rounds.learn(trial, is_rescuing=False)
    best = Candidate(plan, trial)
    if rounds.is_late or not len(rounds.baseline.worsened(trial)):
        return best
    gentler = rounds.planner(rounds.ranges.near(plan.moves)).extend(plan, rounds.most)
    found = rounds.settled(gentler, rounds.start, -np.inf)
    if found and merit.count_now(found.trial) <= merit.count_now(trial):
        return min(best, found, key=lambda one: merit.of(one.trial))
    return best


def _heedless_of_outages(rounds: Rounds, left: int) -> Plan | None:
    """The least moves that leave fewer violations in the intact grid, by power flows alone."""
    found = None
    constraints = rounds.constraints
    rounds.move_to(rounds.start)
    constraints.learn(rounds.intact_trial(), rounds.moves, rounds.intact)
    plan = None
    for number in range(MOST_ROUNDS):
        planner = rounds.planner(rounds.ranges.near(rounds.moves))
        if plan and number >= PATIENT_ROUNDS:
            plan = planner.mend(plan, rounds.most)
        else:
            plan = planner.choose(rounds.most, rounds.most)
        if rounds.add_rows(plan.moves):
            continue
        has_settled = np.allclose(plan.moves, rounds.moves, atol=1e-3)
        try:
            rounds.move_to(plan.moves)
        except NoSolutionError:
            break
        trial = rounds.intact_trial()
        count = rounds.merit.count_now(trial)
        is_exact = constraints.error(trial, plan.moves) <= 1
        is_sound = rounds.is_sound(trial, plan.moves)
        if is_sound and count < left:
            found = replace(plan, does_harm=True)
            left = count + 1  # a later plan is more exact
        is_exact &= not constraints.learn(trial, plan.moves, rounds.intact)
        if has_settled or (is_sound and is_exact and not plan.is_partial):
            break
    return found

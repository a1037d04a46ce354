"""Chooses the limits after outages that a step must respect, and linearises them."""

from collections.abc import Iterator, Sequence

import numpy as np

from opsbus.analysis.contingency.aftermath import Aftermath
from opsbus.analysis.contingency.alone import settled_aftermath, solve_alone
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.redispatch.sensitivities import Adjoint, Cut, Linearisation, Term
from opsbus.analysis.redispatch.trial import CLOSE_ENOUGH, INTACT, Trial
from opsbus.arrays import Ints
from opsbus.errors import NoSolutionError
from opsbus.grid.limits import Limits
from opsbus.grid.outages import Criteria, Outage

NEW_CUTS_A_ROUND = 200
NEW_CUTS_AN_ELEMENT = 2
BOTH_ENDS_UP_TO = 100  # keys; with more, a branch is held at its larger end alone
# The shares of a diverged outage that are tried, to learn which limits give way first.
PART_OUTAGES = (0.99, 0.95, 0.8, 0.5)


def choose_more(trial: Trial, chosen: Ints) -> Ints:
    """The keys to add: for each element, its worst outages that have no cut yet."""
    keys, excess = trial.strains
    outages, elements = trial.targets.split(keys)
    fresh = np.flatnonzero((outages != INTACT) & ~np.isin(keys, chosen))
    fresh = fresh[np.lexsort((-excess[fresh], elements[fresh]))]
    rank = np.arange(len(fresh)) - np.searchsorted(elements[fresh], elements[fresh])
    wanted = rank < np.where(excess[fresh] > CLOSE_ENOUGH, NEW_CUTS_AN_ELEMENT, 1)
    fresh, rank = fresh[wanted], rank[wanted]
    order = np.lexsort((-excess[fresh], rank, excess[fresh] <= CLOSE_ENOUGH))
    return keys[fresh[order[:NEW_CUTS_A_ROUND]]]


def make_cuts(
    trial: Trial, outages: Sequence[Outage], keys: Ints, rescue: Ints, criteria: Criteria
) -> Iterator[Cut]:
    """Cuts for `keys`, and cuts that lead the diverged outages in `rescue` towards a solution."""
    targets, limits, base = trial.targets, trial.targets.after_outage, trial.flow
    outage_of, element_of = targets.split(keys)
    for outage in np.union1d(np.setdiff1d(outage_of, trial.diverged), rescue):
        partly = outage in rescue
        found = linearise_after(base, outages[outage], criteria, PART_OUTAGES if partly else (1,))
        if not found:
            continue
        aftermath, after = found
        elements, flow = element_of[outage_of == outage], after.flow
        values = limits.values(flow)
        if partly:
            worst = np.argsort(-limits.excess(slice(None), values))[:3]
            elements = worst[limits.violated(worst, values[worst])]
        elements = elements[abs(values[elements]) > 0]
        penalties = targets.penalties(targets.keys(outage, elements))
        for element, penalty in zip(elements, penalties, strict=True):
            if element >= limits.first_interface:
                yield _interface_cut(aftermath, after, limits, element, penalty)
                continue
            ends = after.monitored(element)[: 2 if len(keys) <= BOTH_ENDS_UP_TO else 1]
            for end in ends:
                yield Cut(
                    aftermath,
                    after,
                    end,
                    limits.low[element],
                    limits.high[element],
                    penalty / len(ends),
                )


def _interface_cut(
    aftermath: Aftermath, after: Adjoint, limits: Limits, element: int, penalty: float
) -> Cut:
    """A cut limits a magnitude, so the flow and its limits are shifted until it is positive."""
    value, terms = after.of_element(limits, element)
    shift = 2 * (abs(value.real) + limits.scale[element])
    real_terms = [Term(name, at, slopes.real.astype(complex)) for name, at, slopes in terms]
    shifted = Linearisation(value.real + shift, real_terms)
    low = limits.low[element] + shift
    high = limits.high[element] + shift
    return Cut(aftermath, after, shifted, low, high, penalty)


def linearise_after(
    base: PowerFlow, outage: Outage, criteria: Criteria, fractions: Sequence[float] = (1,)
) -> tuple[Aftermath, Adjoint] | None:
    """At the first of these shares of the outage that has a solution."""
    aftermath = settled_aftermath(base, outage, criteria)
    after = _solved(base, aftermath, fractions, criteria.q_limits)
    return (aftermath, after) if after else None


def _solved(
    base: PowerFlow, aftermath: Aftermath, fractions: Sequence[float], q_limits: bool
) -> Adjoint | None:
    only_branches = aftermath.gen_p is base.point.gen_p
    for fraction in fractions:
        if fraction == 1 and (quick := Adjoint.after(base, aftermath, q_limits=q_limits)):
            return quick
        if fraction == 1 or only_branches:
            try:
                flow = solve_alone(base, aftermath, q_limits=q_limits, fraction=fraction)
                return Adjoint(flow, q_limits=q_limits)
            except NoSolutionError:
                continue
    return None

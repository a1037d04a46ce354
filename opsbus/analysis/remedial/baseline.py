"""The grid before any action: what there is to cure, and what must not get worse.

Excesses are fractions of each limit's scale, and negative inside it. A pair of an outage and an
element is one integer, its key.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opsbus.analysis.contingency.assessment import TELLING_EACH, Assessment, worst_of_each
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Bools, Floats, Ints
from opsbus.grid.limits import RATING_TOLERANCE, Limits, margins_for

INTACT = -1  # in place of an outage's number
MOST_RESCUED = 10  # outages that diverge; with more, no move is spent on any


@dataclass(frozen=True, eq=False)
class Trial:
    """A dispatch, after a run of some of the outages."""

    assessment: Assessment
    numbers: Ints  # of those outages, in the whole list

    @property
    def flow(self) -> PowerFlow:
        return self.assessment.base

    @property
    def size(self) -> int:
        return len(self.assessment.limits.high)

    @cached_property
    def records(self) -> tuple[Ints, Floats, Floats]:
        """The keys, values and excesses of the intact grid's elements, and of what was recorded."""
        normal = self.assessment.normal_limits.accepted
        now = normal.values(self.flow)
        breaches = self.assessment.outcomes.breaches
        elements = breaches["element"]
        keys = self.numbers[breaches["outage"]].astype(np.int64) * self.size + elements
        excess = self.assessment.limits.accepted.excess(elements, breaches["value"])
        return (
            np.append(INTACT * self.size + np.arange(self.size), keys),
            np.append(now, breaches["value"]),
            np.append(normal.excess(slice(None), now), excess),
        )

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self.records[0], kind="stable")

    def find(self, keys: Ints) -> tuple[Ints, Bools]:
        """Each key's place in the records, and whether it is there."""
        places = np.searchsorted(self.records[0], keys, sorter=self._order)
        found = self._order[places.clip(max=len(self._order) - 1)]
        return found, self.records[0][found] == keys

    @property
    def diverged(self) -> Ints:
        return self.numbers[self.assessment.newly_diverged]

    def limits(self, outage: int) -> Limits:
        assessment = self.assessment
        return (assessment.normal_limits if outage == INTACT else assessment.limits).accepted


class Baseline:
    """`noise` is the excess, by element, below which a violation is not worth a move.

    The outages that are known to be `diverging` are slow, so the trial may have left them out.
    """

    def __init__(self, trial: Trial, margin: float, noise: Floats | float, diverging: Ints) -> None:
        self.trial = trial
        flow = trial.flow
        limits = trial.limits(0)
        self.size = trial.size
        self.noise = np.broadcast_to(noise, self.size)
        self.margin = margins_for(flow.topology, limits, margin)
        self._unrecorded = limits.excess(slice(None), limits.values(flow))
        left_out = np.setdiff1d(diverging, trial.numbers)
        self.diverged = np.union1d(trial.numbers[trial.assessment.diverged], left_out)
        self.rescues = len(trial.diverged) <= MOST_RESCUED
        self._left_alone = np.setdiff1d(self.diverged, trial.diverged if self.rescues else [])

    def excess_at(self, keys: Ints) -> Floats:
        """Infinite after an outage that diverged. One that was not recorded is as if intact."""
        outages, elements = np.divmod(keys, self.size)
        places, is_found = self.trial.find(keys)
        was_run = np.isin(outages, self.trial.numbers)
        as_if_intact = self._unrecorded[elements]
        unrecorded = np.where(was_run, as_if_intact.clip(max=0), as_if_intact)
        excess = np.where(is_found, self.trial.records[2][places], unrecorded)
        return np.where(np.isin(outages, self.diverged), np.inf, excess)

    def needs_cure(self, keys: Ints, excess: Floats) -> Bools:
        is_violated = excess > RATING_TOLERANCE + self.noise[keys % self.size]
        return np.asarray(is_violated & ~np.isin(keys // self.size, self._left_alone))

    def harmed(self, trial: Trial) -> Ints:
        """The keys of the violations that are new, or worse."""
        keys, _, excess = trial.records
        is_violated = excess > RATING_TOLERANCE
        before = self.excess_at(keys[is_violated])
        allowed = np.where(before > RATING_TOLERANCE, before, 0) + RATING_TOLERANCE
        return keys[is_violated].compress(excess[is_violated] > allowed)

    def broken_outages(self, trial: Trial) -> Ints:
        """Those that have come to diverge, or to lack reserve."""
        now, before = (
            {int(one.numbers[k]) for k, found in one.assessment.imbalances if not found.known}
            for one in (trial, self.trial)
        )
        broken = {*trial.diverged.tolist(), *(now - before)} - {*self.diverged.tolist()}
        return np.array(sorted(broken), int)

    def worsened(self, trial: Trial) -> Ints:
        """The outages that it harms, with INTACT among them if it harms the intact grid."""
        return np.union1d(self.harmed(trial) // self.size, self.broken_outages(trial))

    @cached_property
    def telling(self) -> tuple[Ints, Floats]:
        """The keys and excesses of each element's worst few outages."""
        keys, _, excess = self.trial.records
        worst = worst_of_each(keys[self.size :] % self.size, excess[self.size :], TELLING_EACH)
        return keys[self.size :][worst], excess[self.size :][worst]

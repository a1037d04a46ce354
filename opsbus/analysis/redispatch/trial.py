"""A dispatch that has been through a contingency run, and what is wrong with it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opsbus.analysis.contingency.assessment import Assessment
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.redispatch.slack_targets import SlackTargets
from opsbus.arrays import Bools, Floats, Ints
from opsbus.grid.limits import KINDS, RATING_TOLERANCE, Limits

# What it is worth to remove one per unit of overload after an outage, in per unit of output moved.
MUST_HOLD = 300.0
WORTH_EASING = 20.0  # for a limit that may be out of reach: 10 MW up and down to ease it by 1 MVA
INTACT_MUST_HOLD, INTACT_WORTH_EASING = 30_000.0, 100.0  # the intact grid comes first
VOLTAGE_FACTOR = 10.0  # 0.01 pu of voltage counts as 10 MVA on a base of 100 MVA
EASED_VOLTAGE_FACTOR = 3.0  # and as 3 MVA after an outage, if its limit may be out of reach
DIVERGENCE = 1500.0  # for each outage that diverges
BREAKING = 2.0  # for each limit that must hold and does not, however slightly
CLOSE_ENOUGH, BROKEN = RATING_TOLERANCE / 5, RATING_TOLERANCE

INTACT = -1  # in place of an outage's number


@dataclass(frozen=True, eq=False)
class Targets:
    """The limits to reach. A pair of an outage and an element is one integer, its key."""

    normal: Limits
    after_outage: Limits
    beyond_reach: Ints  # keys, ascending
    collapsing: (
        Ints  # outages that diverged at the start, so that all their limits are beyond reach
    )
    slack: SlackTargets | None = None  # known once the search has a start

    def keys(self, outages: Ints | int, elements: Ints) -> Ints:
        return np.asarray(outages, np.int64) * len(self.normal.high) + elements

    def split(self, keys: Ints) -> tuple[Ints, Ints]:
        return np.divmod(keys, len(self.normal.high))

    def penalties(self, keys: Ints) -> Floats:
        outages, elements = self.split(keys)
        must_hold = np.where(outages == INTACT, INTACT_MUST_HOLD, MUST_HOLD)
        worth_easing = np.where(outages == INTACT, INTACT_WORTH_EASING, WORTH_EASING)
        penalty = np.where(self.is_beyond_reach(keys), worth_easing, must_hold)
        factor = np.where(penalty == WORTH_EASING, EASED_VOLTAGE_FACTOR, VOLTAGE_FACTOR)
        is_voltage = self.normal.kind_of(elements) == KINDS.index("voltage")
        return penalty * np.where(is_voltage, factor, 1)

    def is_beyond_reach(self, keys: Ints) -> Bools:
        first, end = (np.searchsorted(self.beyond_reach, keys, side) for side in ("left", "right"))
        beyond: Bools = (first < end) | np.isin(self.split(keys)[0], self.collapsing)
        return beyond


@dataclass(frozen=True, eq=False)
class Trial:
    assessment: Assessment
    numbers: Ints  # of the outages that were run, in the whole list
    targets: Targets

    @property
    def flow(self) -> PowerFlow:
        return self.assessment.base

    @property
    def diverged(self) -> Ints:
        return self.numbers[self.assessment.diverged]

    @cached_property
    def strains(self) -> tuple[Ints, Floats]:
        """The keys of the limits that are near or passed, and the excess of each.

        Where the intact grid is past a limit already, an outage answers only for what it adds.
        """
        targets = self.targets
        before = targets.normal.values(self.flow)
        intact = targets.normal.excess(slice(None), before)
        passed = np.flatnonzero(intact > 0)

        breaches, limits = self.assessment.outcomes.breaches, targets.after_outage
        elements = breaches["element"]
        already = limits.excess(slice(None), before)[elements]
        added = limits.excess(elements, breaches["value"]) - already
        felt = added > CLOSE_ENOUGH
        keys = targets.keys(self.numbers[breaches["outage"][felt]], elements[felt])
        return (
            np.append(targets.keys(INTACT, passed), keys),
            np.append(intact[passed], (added + already.clip(max=0))[felt]),
        )

    @property
    def is_passed(self) -> Bools:
        return self.strains[1] > CLOSE_ENOUGH

    @property
    def passed(self) -> Ints:
        return self.strains[0][self.is_passed]

    @cached_property
    def penalty(self) -> float:
        """Zero when every target is met."""
        elements = self.targets.split(self.passed)[1]
        amounts = (self.strains[1][self.is_passed] - CLOSE_ENOUGH) * self.targets.normal.scale[
            elements
        ]
        broken = (self.strains[1] > BROKEN) & ~self.targets.is_beyond_reach(self.strains[0])
        lumps = DIVERGENCE * len(self.diverged) + BREAKING * broken.sum()
        slack = self.targets.slack
        of_slack = INTACT_WORTH_EASING * slack.excess(self.flow).sum() if slack else 0
        return float(self.targets.penalties(self.passed) @ amounts + lumps + of_slack)

"""Judges the outcomes of a contingency study, and ranks them."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from opsbus.analysis.contingency.imbalances import as_violation
from opsbus.analysis.contingency.outcomes import Outcomes, Records
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Bools, Floats, Ints
from opsbus.grid.caveats import outage_caveats
from opsbus.grid.findings import Contingency, ShortBus, Threat, Violation
from opsbus.grid.limits import RATING_TOLERANCE, Limits
from opsbus.grid.outages import Criteria, Outage

PAST_ANY_OVERLOAD = 1e3  # so that imbalances rank next after divergence
TELLING_EACH = 3  # outages for each element, as a redispatch can change which is its worst


@dataclass(frozen=True, eq=False)
class Assessment:
    base: PowerFlow
    criteria: Criteria
    limits: Limits  # after an outage
    outages: list[Outage]
    outcomes: Outcomes

    @cached_property
    def intact_violations(self) -> list[Violation]:
        return self.base.violations(self.criteria)

    @cached_property
    def imbalances(self) -> list[tuple[int, Violation]]:
        """The violations of `reserve` and `lost_load`, with their outages. The worst come first."""
        network = self.base.network
        records = self.outcomes.imbalances[np.argsort(-self._imbalance_excess, kind="stable")]
        marked = partial(self.criteria.monitoring.marked, after_outage=True)
        return [(row[0], marked(as_violation(network, row[1:]))) for row in records.tolist()]

    @cached_property
    def _imbalance_excess(self) -> Floats:
        """As a share of the larger of the value and the limit."""
        value = self.outcomes.imbalances["value"]
        limit = self.outcomes.imbalances["limit"]
        return np.asarray(abs(value - limit) / np.maximum(abs(value), abs(limit)))

    @cached_property
    def is_violation(self) -> Bools:
        """For each breach: it is past its limit, and not only near it."""
        breaches = self.outcomes.breaches
        return self.limits.violated(breaches["element"], breaches["value"])

    @cached_property
    def violated(self) -> Records:
        return self.outcomes.breaches.compress(self.is_violation)

    @cached_property
    def excess(self) -> Floats:
        """For each violation: how far past its limit it is, or past its known value."""
        return self.limits.accepted.excess(self.violated["element"], self.violated["value"])

    @cached_property
    def known(self) -> Bools:
        return self.excess <= RATING_TOLERANCE

    @cached_property
    def normal_limits(self) -> Limits:
        return self.criteria.normal_limits(self.base.network)

    @cached_property
    def existing(self) -> Bools:
        """For each violation: it was there before, on the same side, and is no worse."""
        elements, after = self.violated["element"], self.violated["value"]
        normal = self.normal_limits
        before = normal.values(self.base)[elements]
        same_side = (before > normal.high[elements]) == (after > self.limits.high[elements])
        no_worse = self.excess <= self.limits.accepted.excess(elements, before) + RATING_TOLERANCE
        existing: Bools = normal.violated(elements, before) & same_side & no_worse
        return existing

    @property
    def diverged(self) -> Ints:
        return np.flatnonzero(~self.outcomes.summaries["solved"])

    @cached_property
    def newly_diverged(self) -> Ints:
        """Those that are not known to diverge."""
        known = self.criteria.monitoring.diverging
        return np.array([k for k in self.diverged.tolist() if self.outages[k].id not in known], int)

    @cached_property
    def known_count(self) -> int:
        """Each element counts once for the intact grid, and once for all that outages add."""
        intact = {(one.kind, one.element) for one in self.intact_violations if one.known}
        added = np.unique(self.violated["element"][self.known & ~self.existing])
        imbalances = {(one.kind, one.element) for _, one in self.imbalances if one.known}
        diverged = len(self.diverged) - len(self.newly_diverged)
        return len(intact) + len(added) + len(imbalances) + diverged

    @cached_property
    def severity(self) -> Floats:
        """By outage: the largest excess that it causes; infinite if it diverged."""
        severity = np.zeros(len(self.outages))
        np.maximum.at(
            severity, self.violated["outage"], self.excess * ~(self.existing | self.known)
        )
        excesses = np.sort(self._imbalance_excess)[::-1].tolist()
        for (outage, violation), excess in zip(self.imbalances, excesses, strict=True):
            if not violation.known:
                severity[outage] = max(severity[outage], PAST_ANY_OVERLOAD + excess)
        severity[self.newly_diverged] = np.inf
        return severity

    @cached_property
    def keys(self) -> Ints:
        """For each violation, its outage and its element as one number."""
        outages = self.violated["outage"].astype(np.int64)
        return np.asarray(outages * len(self.limits.high) + self.violated["element"])

    def excess_at(self, keys: Ints) -> Floats:
        """0 where there is no violation, or only a known one."""
        order = np.argsort(self.keys)
        found = np.append(order, -1)[np.searchsorted(self.keys, keys, sorter=order)]
        is_listed = np.append(self.keys, -1)[found] == keys
        return np.where(is_listed, np.append(self.excess, 0)[found].clip(min=0), 0)

    def worse_than(self, other: "Assessment") -> set[str]:
        """The outages of the same list that diverge, or pass a limit further, only here."""
        is_worse = self.excess > other.excess_at(self.keys) + RATING_TOLERANCE
        worse = {*self.violated["outage"][is_worse].tolist(), *self.newly_diverged.tolist()}
        imbalanced = [{k for k, one in a.imbalances if not one.known} for a in (self, other)]
        worse |= imbalanced[0] - imbalanced[1]
        return {self.outages[k].id for k in worse - {*other.diverged.tolist()}}

    @property
    def insecure(self) -> int:
        return int(np.count_nonzero(self.severity))

    @property
    def secure(self) -> bool:
        others = *self.intact_violations, *(violation for _, violation in self.imbalances)
        is_violated = self.needs_redispatch or not all(one.known for one in others)
        has_run_out = self.criteria.outages and not self.outages  # as switching can empty a list
        return not (is_violated or has_run_out)

    @property
    def needs_redispatch(self) -> bool:
        """Whether something is wrong that a dispatch might cure."""
        intact = any(one.kind != "reserve" and not one.known for one in self.intact_violations)
        return bool(intact or not self.known.all() or len(self.newly_diverged))

    def telling_outages(self) -> Ints:
        """The insecure, each element's worst few, and any that solve against expectation."""
        breaches = self.outcomes.breaches
        elements = breaches["element"]
        excess = self.limits.excess(elements, breaches["value"])
        worst = worst_of_each(elements, excess, TELLING_EACH)
        imbalanced = self.outcomes.imbalances["outage"]
        known = known_to_diverge(self.outages, self.criteria)
        rescued = np.setdiff1d(known, self.diverged)
        found = np.flatnonzero(self.severity), rescued, imbalanced, breaches["outage"][worst]
        return np.setdiff1d(np.concatenate(found), np.intersect1d(known, self.diverged))

    def of_intact(self, flow: PowerFlow) -> "Assessment":
        """Another state by the same rules, with no outage run."""
        return replace(self, base=flow, outages=[], outcomes=Outcomes.joined([]))

    def caveats(self) -> list[str]:
        found = outage_caveats(self.base.topology, self.base.point, self.criteria)
        if self.known_count:
            noun = "violation is" if self.known_count == 1 else "violations are"
            found.insert(0, f"{self.known_count:,} {noun} known")
        return found if self.outages else ["the list holds no outage", *found]

    def worst_first(self) -> Ints:
        """By severity, then lost load, then loading. Ties keep the list's order."""
        summaries = self.outcomes.summaries
        keys = summaries["max_loading"], summaries["lost_load"], self.severity
        return np.lexsort([-np.nan_to_num(key, posinf=np.inf).round(6) for key in keys])

    def ranked(self, count: int | None = None) -> list[Contingency]:
        """Each with its new violations first, and of those the worst."""
        order, of_outage = self.worst_first()[:count], self.violated["outage"]
        rank = np.full(len(self.outages), len(order))
        rank[order] = np.arange(len(order))
        listed = np.flatnonzero(rank[of_outage] < len(order))
        listed = listed[np.argsort(-self.excess[listed], kind="stable")]
        groups = 2 * rank[of_outage[listed]] + (self.existing | self.known)[listed]
        violations = self._violations(listed[np.argsort(groups, kind="stable")])
        ends = np.bincount(groups // 2, minlength=len(order)).cumsum().tolist()

        summaries, base_mva = self.outcomes.summaries[order], self.base.network.base_mva
        solved, outages = summaries["solved"], order.tolist()
        in_service = np.flatnonzero(self.base.topology.in_service)
        any_rated = np.isfinite(self.normal_limits.high[in_service]).any()
        columns: list[Any] = [
            np.where(solved, "solved", "diverged"),
            summaries["dead_buses"] + summaries["live_islands"] > 0,
            summaries["lost_load"] * base_mva,
            summaries["lost_generation"] * base_mva,
            (summaries["shortfall"] * base_mva).round(6) + 0.0,
            np.where(solved, summaries["vm_min"], None),  # type: ignore[call-overload]
            np.where(solved, summaries["vm_max"], None),  # type: ignore[call-overload]
            np.where(solved & any_rated, 100 * summaries["max_loading"], None),
        ]
        short: dict[int, list[ShortBus]] = defaultdict(list)
        for outage, *bus in self.outcomes.shortages.tolist():
            short[outage].append(ShortBus(*bus))
        by_outage = [violations[first:end] for first, end in pairwise([0, *ends])]
        for outage, violation in reversed(self.imbalances):
            if rank[outage] < len(order):
                by_outage[rank[outage]].insert(0, violation)
        return list(
            map(
                Contingency,
                [self.outages[k].id for k in outages],
                *(column.tolist() for column in columns),
                by_outage,
                [short[k] for k in outages],
                summaries["live_islands"].tolist(),
                (~solved & ~np.isin(order, self.newly_diverged)).tolist(),
            )
        )

    def threats(self, count: int | None = None) -> list[Threat]:
        """Each violated element with its worst outage: imbalances, then the rest, worst first.

        Known violations are no threat.
        """
        imbalances: dict[tuple[str, str], Threat] = {}
        for outage, violation in self.imbalances:
            threat = Threat(self.outages[outage].id, violation)
            if not violation.known:
                imbalances.setdefault((violation.kind, violation.element), threat)
        excess, elements = self.excess.round(6), self.violated["element"]
        highest = np.zeros(len(self.limits.high))
        np.maximum.at(highest, elements, excess)
        worst = np.flatnonzero((excess == highest[elements]) & ~self.known)
        worst = worst[np.unique(elements[worst], return_index=True)[1]]
        worst = worst[np.argsort(-excess[worst], kind="stable")][:count]
        outages = self.violated["outage"][worst].tolist()
        others = map(Threat, [self.outages[k].id for k in outages], self._violations(worst))
        return [*imbalances.values(), *others][:count]

    def _violations(self, which: Ints) -> list[Violation]:
        violated = self.violated[which]
        return self.limits.as_violations(
            violated["element"], violated["value"], self.existing[which]
        )


def known_to_diverge(outages: list[Outage], criteria: Criteria) -> Ints:
    return np.flatnonzero([one.id in criteria.monitoring.diverging for one in outages])


def worst_of_each(groups: Ints, excess: Floats, count: int) -> Ints:
    """The places of each group's largest few, the largest first."""
    left = excess.copy()
    found = []
    for _ in range(count):
        highest = np.full(groups.max(initial=0) + 1, -np.inf)
        np.maximum.at(highest, groups, left)
        places = np.flatnonzero((left == highest[groups]) & (left > -np.inf))
        places = places[np.unique(groups[places], return_index=True)[1]]
        found.append(places[np.argsort(-left[places], kind="stable")])
        left[places] = -np.inf
    return np.concatenate(found)

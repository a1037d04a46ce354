"""Judges the outcomes of a contingency study, and ranks them."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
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
        return [(record[0], as_violation(network, record[1:])) for record in records.tolist()]

    @cached_property
    def _imbalance_excess(self) -> Floats:
        """As a share of the larger of the value and the limit."""
        value = self.outcomes.imbalances["value"]
        limit = self.outcomes.imbalances["limit"]
        return np.asarray(abs(value - limit) / np.maximum(abs(value), abs(limit)))

    @cached_property
    def violated(self) -> Records:
        breaches = self.outcomes.breaches
        return breaches.compress(self.limits.violated(breaches["element"], breaches["value"]))

    @cached_property
    def excess(self) -> Floats:
        return self.limits.excess(self.violated["element"], self.violated["value"])

    @cached_property
    def existing(self) -> Bools:
        """For each violation: it was there before, on the same side, and is no worse."""
        elements, after = self.violated["element"], self.violated["value"]
        before, normal = self.base.monitored[elements], Limits.normal(self.base.network)
        same_side = (before > normal.high[elements]) == (after > self.limits.high[elements])
        no_worse = self.excess <= self.limits.excess(elements, before) + RATING_TOLERANCE
        existing: Bools = normal.violated(elements, before) & same_side & no_worse
        return existing

    @property
    def diverged(self) -> Ints:
        return np.flatnonzero(~self.outcomes.summaries["solved"])

    @cached_property
    def severity(self) -> Floats:
        """By outage: the largest excess that it causes; infinite if it diverged."""
        severity = np.zeros(len(self.outages))
        np.maximum.at(severity, self.violated["outage"], self.excess * ~self.existing)
        imbalanced = self.outcomes.imbalances["outage"]
        np.maximum.at(severity, imbalanced, PAST_ANY_OVERLOAD + self._imbalance_excess)
        severity[self.diverged] = np.inf
        return severity

    def worse_than(self, other: "Assessment") -> set[str]:
        """The outages of the same list that diverge, or pass a limit further, only here."""
        pairs, others = (a.violated[["outage", "element"]].tolist() for a in (self, other))
        before = dict(zip(others, other.excess.tolist(), strict=True))
        worse = {
            pair[0]
            for pair, excess in zip(pairs, self.excess.tolist(), strict=True)
            if excess > before.get(pair, 0) + RATING_TOLERANCE
        }
        worse |= {k for k, _ in self.imbalances} - {k for k, _ in other.imbalances}
        return {self.outages[k].id for k in (worse | {*self.diverged}) - {*other.diverged}}

    @property
    def insecure(self) -> int:
        return int(np.count_nonzero(self.severity))

    @property
    def secure(self) -> bool:
        is_violated = self.needs_redispatch or self.intact_violations or self.imbalances
        has_run_out = self.criteria.outages and not self.outages  # as switching can empty a list
        return not (is_violated or has_run_out)

    @property
    def needs_redispatch(self) -> bool:
        """Whether something is wrong that a dispatch might cure."""
        intact = any(violation.kind != "reserve" for violation in self.intact_violations)
        return bool(intact or len(self.violated) or len(self.diverged))

    def caveats(self) -> list[str]:
        found = outage_caveats(self.base.topology, self.base.point, self.criteria)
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
        groups = 2 * rank[of_outage[listed]] + self.existing[listed]
        violations = self._violations(listed[np.argsort(groups, kind="stable")])
        ends = np.bincount(groups // 2, minlength=len(order)).cumsum().tolist()

        summaries, base_mva = self.outcomes.summaries[order], self.base.network.base_mva
        solved, outages = summaries["solved"], order.tolist()
        any_rated = self.base.network.branches.rate_a[self.base.topology.in_service].any()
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
            )
        )

    def threats(self, count: int | None = None) -> list[Threat]:
        """Each violated element with its worst outage: imbalances, then the rest, worst first."""
        imbalances: dict[tuple[str, str], Threat] = {}
        for outage, violation in self.imbalances:
            threat = Threat(self.outages[outage].id, violation)
            imbalances.setdefault((violation.kind, violation.element), threat)
        excess, elements = self.excess.round(6), self.violated["element"]
        highest = np.zeros(len(self.limits.high))
        np.maximum.at(highest, elements, excess)
        worst = np.flatnonzero(excess == highest[elements])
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

"""Judges the outcomes of a contingency study, and ranks them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opsbus.analysis.contingency.outcomes import Outcomes, Records
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Bools, Floats, Ints
from opsbus.grid.findings import Contingency, ShortBus, Threat, Violation
from opsbus.grid.limits import RATING_TOLERANCE, Limits
from opsbus.grid.outages import Outage


@dataclass(frozen=True, eq=False)
class Assessment:
    base: PowerFlow
    limits: Limits  # after an outage
    outages: list[Outage]
    outcomes: Outcomes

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
        return {self.outages[k].id for k in (worse | {*self.diverged}) - {*other.diverged}}

    @property
    def insecure(self) -> int:
        return int(np.count_nonzero(self.severity))

    @property
    def secure(self) -> bool:
        return not (len(self.violated) or len(self.diverged) or self.base.violations())

    def worst_first(self) -> Ints:
        """By severity, then lost load, then loading. Ties keep the list's order."""
        summaries = self.outcomes.summaries
        keys = summaries["max_loading"], summaries["lost_load"], self.severity
        return np.lexsort([-np.nan_to_num(key, posinf=np.inf).round(6) for key in keys])

    def ranked(self, count: int | None = None) -> list[Contingency]:
        order = self.worst_first()
        bounds = np.searchsorted(self.violated["outage"], np.arange(len(self.outages) + 1))
        return [self._contingency(k, bounds[k], bounds[k + 1]) for k in order[:count].tolist()]

    def threats(self, count: int | None = None) -> list[Threat]:
        """Each violated element with its worst outage, worst first."""
        excess, elements = self.excess.round(6), self.violated["element"]
        highest = np.zeros(len(self.limits.high))
        np.maximum.at(highest, elements, excess)
        worst = np.flatnonzero(excess == highest[elements])
        worst = worst[np.unique(elements[worst], return_index=True)[1]]
        worst = worst[np.argsort(-excess[worst], kind="stable")][:count]
        outages = self.violated["outage"][worst].tolist()
        return list(map(Threat, [self.outages[k].id for k in outages], self._violations(worst)))

    def _violations(self, which: Ints) -> list[Violation]:
        columns = self.violated["element"], self.violated["value"], self.existing
        return list(map(self.limits.violation, *(column[which].tolist() for column in columns)))

    def _short_buses(self, outage: int) -> list[ShortBus]:
        shortages = self.outcomes.shortages
        return [ShortBus(*row[1:]) for row in shortages[shortages["outage"] == outage].tolist()]

    @cached_property
    def _any_rated(self) -> bool:
        return bool(self.base.network.branches.rate_a[self.base.topology.in_service].any())

    def _contingency(self, outage: int, first: int, end: int) -> Contingency:
        summary, base_mva = self.outcomes.summaries[outage], self.base.network.base_mva
        solved = bool(summary["solved"])
        worst_first = first + np.lexsort((-self.excess[first:end], self.existing[first:end]))
        return Contingency(
            id=self.outages[outage].id,
            outcome="solved" if solved else "diverged",
            islanded=bool(summary["dead_buses"]),
            lost_load_mw=float(summary["lost_load"] * base_mva),
            lost_generation_mw=float(summary["lost_generation"] * base_mva),
            shortfall_mw=round(float(summary["shortfall"] * base_mva), 6) + 0.0,
            vm_min_pu=float(summary["vm_min"]) if solved else None,
            vm_max_pu=float(summary["vm_max"]) if solved else None,
            max_loading_pct=float(100 * summary["max_loading"])
            if solved and self._any_rated
            else None,
            violations=self._violations(worst_first),
            short_buses=[] if solved else self._short_buses(outage),
        )

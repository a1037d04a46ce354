"""The limits that a search has met with so far, each as a linear function of the moves.

Slopes cost a solve after the outage, but values come with each run of the shortlist. So a
constraint keeps its slopes for as long as they predict its value well.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from opsbus.analysis.contingency.aftermath import Aftermath
from opsbus.analysis.contingency.assessment import worst_of_each
from opsbus.analysis.redispatch.cuts import PART_OUTAGES, linearise_after
from opsbus.analysis.redispatch.sensitivities import Adjoint
from opsbus.analysis.remedial.baseline import INTACT, Baseline, Trial
from opsbus.analysis.remedial.constraint import LEAST_MARGIN, Constraint
from opsbus.analysis.remedial.remedies import Remedies
from opsbus.arrays import Floats, Ints
from opsbus.grid.limits import RATING_TOLERANCE
from opsbus.grid.outages import Criteria, Outage

NEW_AN_ELEMENT = 2
NEW_A_ROUND = 150
MOST_HELD_UP = 10  # outages in a round
KEPT_TANGENTS = 4
KEPT_SLOPES = 3
POOR_PREDICTION = 0.15  # of the predicted change


class Constraints:
    def __init__(
        self, baseline: Baseline, remedies: Remedies, outages: Sequence[Outage], criteria: Criteria
    ) -> None:
        self.baseline = baseline
        self.remedies = remedies
        self.outages = outages
        self.criteria = criteria
        self.by_key: dict[int, Constraint] = {}
        self.of_part_outages: list[Constraint] = []
        # A reactive limit puts a corner in a value. The slopes from its other side still hold.
        self.earlier: dict[int, list[Constraint]] = defaultdict(list)

    def __iter__(self) -> Iterator[Constraint]:
        return chain(self.by_key.values(), self.of_part_outages, *self.earlier.values())

    def learn(self, trial: Trial, moves: Floats, intact: Adjoint) -> int:
        """Updates the values, and adds what the trial breaks. Returns how many it added."""
        stale = self._update(trial, moves)
        wanted = self._wanted(trial)
        self.linearise(np.union1d(stale, wanted), trial, moves, intact)
        return len(wanted)

    def error(self, trial: Trial, moves: Floats) -> float:
        """How far the binding constraints are from where the plan meant them to be."""
        worst = 0.0
        for constraint, excess in self._seen(trial):
            predicted = constraint.excess(moves)
            bound = constraint.most if constraint.aim is None else constraint.aim
            if max(predicted, excess) > bound - LEAST_MARGIN:
                change = abs(predicted - constraint.at_zero)
                allowed = (
                    LEAST_MARGIN + (0.02 if excess < predicted or predicted > 0 else 0) * change
                )
                worst = max(worst, abs(excess - predicted) / allowed)
        return worst

    def _seen(self, trial: Trial) -> Iterator[tuple[Constraint, float]]:
        places, is_found = trial.find(np.array(list(self.by_key), np.int64))
        values = trial.records[1][places].tolist()
        for constraint, value, found in zip(self.by_key.values(), values, is_found, strict=True):
            if found and np.isfinite(value):
                yield constraint, _excess(trial, constraint, value)

    def _update(self, trial: Trial, moves: Floats) -> Ints:
        """Returns the keys of those that matter, and whose slopes have misled."""
        stale = []
        for constraint, excess in self._seen(trial):
            predicted = constraint.excess(moves)
            error = abs(excess - predicted) - LEAST_MARGIN
            is_poor_overall = error > POOR_PREDICTION * abs(predicted - constraint.at_zero)
            is_poor_lately = error > POOR_PREDICTION * abs(predicted - constraint.last_seen)
            matters = max(predicted, excess) > min(constraint.most, 0) - LEAST_MARGIN
            key = constraint.outage * trial.size + constraint.element
            if constraint.spread or (matters and (is_poor_overall or is_poor_lately)):
                stale.append(key)
            if matters and is_poor_overall and np.isfinite(constraint.most):
                kept = replace(constraint, facings=[*constraint.facings])
                kept.offset -= max(0, predicted - excess)  # it must not forbid what is allowed
                self.earlier[key] = [*self.earlier[key], kept][-KEPT_SLOPES:]
            constraint.pass_through(moves, excess)
        return np.array(stale, np.int64)

    def _wanted(self, trial: Trial) -> Ints:
        """For each element, its worst outages that have no constraint yet."""
        baseline = self.baseline
        keys, _, excess = trial.records
        margin = baseline.margin[keys % trial.size]
        is_near = excess > -margin / 2
        keys = keys[is_near]
        excess = excess[is_near]
        before = baseline.excess_at(keys)
        is_new = (excess > RATING_TOLERANCE) & (before <= RATING_TOLERANCE)
        is_worse = is_new | (excess > before + LEAST_MARGIN)
        harm = np.where(is_worse, excess - before.clip(min=-1), -np.inf)
        harm[excess <= LEAST_MARGIN - margin[is_near] / 2] = -np.inf
        illness = np.where(
            baseline.needs_cure(keys, before) & (excess > LEAST_MARGIN), excess, -np.inf
        )
        groups = 2 * (keys % trial.size) + (keys < 0)
        has_one = np.isin(keys, list(self.by_key))
        harm[has_one] = -np.inf
        # A cure is wanted only where it is worse than the outages that the element has already.
        covered = np.full(2 * trial.size, -np.inf)
        np.maximum.at(covered, groups[has_one], illness[has_one])
        illness[has_one | (illness < covered[groups] + LEAST_MARGIN)] = -np.inf
        wanted = [worst_of_each(groups, size, NEW_AN_ELEMENT) for size in (harm, illness)]
        intact_first = [found[np.argsort(keys[found] >= 0, kind="stable")] for found in wanted]
        return np.unique(keys[np.concatenate([found[:NEW_A_ROUND] for found in intact_first])])

    def linearise(self, keys: Ints, trial: Trial, moves: Floats, intact: Adjoint) -> None:
        outages, elements = np.divmod(keys, trial.size)
        before = self.baseline.excess_at(keys)
        for outage in np.unique(outages).tolist():
            found = Aftermath.none(trial.flow), intact
            if outage != INTACT:
                after = linearise_after(trial.flow, self.outages[outage], self.criteria)
                if not after:
                    continue
                found = after
            spread = self._spread(trial, outage, *found)
            for place in np.flatnonzero(outages == outage).tolist():
                pair = outage, int(elements[place])
                constraint = self._constraint(
                    trial, moves, *found, *pair, float(before[place]), float(spread[pair[1]])
                )
                if constraint:
                    self.by_key[int(keys[place])] = constraint

    def _spread(self, trial: Trial, outage: int, aftermath: Aftermath, after: Adjoint) -> Floats:
        """By element: how much worse it is if the slack passes none of the new losses on.

        Who takes them up is an assumption, and a cure should not rest on it.
        """
        base = trial.flow
        others = ~base.topology.slack_units
        has_passed_on = (after.flow.point.gen_p != aftermath.gen_p)[others].any()
        if has_passed_on and aftermath.gen_p is base.point.gen_p:
            criteria = replace(self.criteria, unlimited_slack=True)
            if alone := linearise_after(base, self.outages[outage], criteria):
                limits = trial.limits(outage)
                change = limits.values(alone[1].flow) - limits.values(after.flow)
                is_a_flow = np.arange(trial.size) < len(base.network.branches)
                return np.asarray(np.nan_to_num(change).clip(min=0) * is_a_flow / limits.scale)
        return np.zeros(trial.size)

    def lead_towards_a_solution(self, diverged: Ints, trial: Trial, moves: Floats) -> None:
        """Part of an outage that diverges shows which limits give way first."""
        self.of_part_outages = []
        limits = trial.limits(0)
        for outage in diverged.tolist():
            found = linearise_after(trial.flow, self.outages[outage], self.criteria, PART_OUTAGES)
            if not found:
                continue
            excess = limits.excess(slice(None), limits.values(found[1].flow))
            worst = np.argsort(-excess)[:3]
            for element in worst[excess[worst] > RATING_TOLERANCE].tolist():
                if constraint := self._constraint(trial, moves, *found, outage, element, np.inf):
                    constraint.is_of_part_outage = True
                    self.of_part_outages.append(constraint)

    def hold_lowest_voltages(self, outages: Ints, before: Trial, moves: Floats) -> int:
        """Returns how many constraints it added."""
        added = 0
        for outage in outages[:MOST_HELD_UP].tolist():
            found = linearise_after(before.flow, self.outages[outage], self.criteria)
            if not found:
                continue
            flow = found[1].flow
            bus = int(np.where(flow.topology.energised, flow.point.vm, np.inf).argmin())
            element = len(flow.network.branches) + bus
            limits = before.limits(outage)
            key = outage * before.size + element
            if key in self.by_key or np.isinf(limits.low[element]):
                continue
            excess = float((limits.low[element] - flow.point.vm[bus]) / limits.scale[element])
            constraint = self._constraint(before, moves, *found, outage, element, excess)
            if constraint and constraint.side < 0:
                constraint.most = excess
                self.by_key[key] = constraint
                added += 1
        return added

    def _constraint(
        self,
        trial: Trial,
        moves: Floats,
        aftermath: Aftermath,
        after: Adjoint,
        outage: int,
        element: int,
        before: float,
        spread: float = 0.0,
    ) -> Constraint | None:
        limits = trial.limits(outage)
        value, terms = after.of_element(limits, element)
        if not value:  # it is dead or out of service
            return None
        is_a_flow = element < len(limits.network.branches)
        size = abs(value) if is_a_flow else value.real
        side = 1 if size - limits.high[element] > limits.low[element] - size else -1
        facing = complex(value.conjugate() / abs(value) if is_a_flow else side)
        slopes = self.remedies.sensitivities(trial.flow, aftermath, after.slopes(terms))
        slopes = slopes / limits.scale[element]
        at_zero = complex(value / limits.scale[element] - slopes @ moves)

        margin = max(self.baseline.margin[element], LEAST_MARGIN + spread)
        needs_cure = self.baseline.needs_cure(np.array([element]), np.array([before]))[0]
        # Half the tolerance is allowed, or no move at all would leave every violation untouched.
        most = before + LEAST_MARGIN if before > RATING_TOLERANCE else max(before, -margin)
        if abs(before) <= LEAST_MARGIN:  # it rests on its limit
            most = LEAST_MARGIN
        bounds = -margin if needs_cure else None, most
        constraint = Constraint(
            outage, element, side, *bounds, is_a_flow, at_zero, slopes, [facing], spread
        )
        if earlier := self.by_key.get(outage * trial.size + element):
            constraint.facings += earlier.facings[-KEPT_TANGENTS:] * is_a_flow
        excess = _excess(trial, constraint, size)
        if not needs_cure:  # it may have been inside the margin already
            unmoved = excess - constraint.excess(moves) + constraint.at_zero
            constraint.most = max(constraint.most, min(unmoved, -LEAST_MARGIN))
        constraint.pass_through(moves, excess)
        return constraint


def _excess(trial: Trial, constraint: Constraint, value: float) -> float:
    limits = trial.limits(constraint.outage)
    limit = (limits.high if constraint.side > 0 else limits.low)[constraint.element]
    return float(constraint.side * (value - limit) / limits.scale[constraint.element])

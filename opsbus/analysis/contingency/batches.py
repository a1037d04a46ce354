"""Solves outages sixteen at a time, each by the cheapest method that converges for it.

1. In lanes, on the base case's factors, corrected for what each lane changes.
2. In lanes, by full Newton.
3. Alone, by full Newton in double precision and then by the trust region. Only this can call an
   outage diverged, or move taps and shunts.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from msgspec.structs import astuple

from opsbus.analysis.contingency.aftermath import Aftermath, find_aftermath
from opsbus.analysis.contingency.alone import settled_aftermath, solve_alone
from opsbus.analysis.contingency.imbalances import (
    Imbalance,
    LoadLimit,
    reserve_in,
    reserve_without_solution,
    short_reserve,
)
from opsbus.analysis.contingency.kernels import (
    Checks,
    Findings,
    check_limits,
    list_breaches,
)
from opsbus.analysis.contingency.outage_lanes import OutageLanes
from opsbus.analysis.contingency.outcomes import (
    BREACH,
    IMBALANCE,
    SHORTAGE,
    SUMMARY,
    Outcomes,
    Records,
    breaches,
)
from opsbus.analysis.contingency.strain import opening_angles
from opsbus.analysis.powerflow.controls import Regulation
from opsbus.analysis.powerflow.failure import short_buses
from opsbus.analysis.powerflow.solve import (
    COLLAPSED_VM,
    TRUSTED_VM,
    PowerFlow,
)
from opsbus.arrays import Floats, Ints
from opsbus.errors import NoSolutionError
from opsbus.grid.limits import Limits
from opsbus.grid.outages import Criteria, Outage
from opsbus.numerics.lanes import WIDTH, zeros

FEWEST_FOR_LANES = 3  # fewer are sooner solved alone


class BatchSolver:
    """Holds a base case with its factors, and reports whatever passes `limits`."""

    def __init__(self, base: PowerFlow, limits: Limits, criteria: Criteria) -> None:
        self.base, self.limits, self.q_limits = base, limits, criteria.q_limits
        self.regulation = Regulation(base.network, settled=base) if criteria.controls else None
        self.lanes, size = OutageLanes(base, criteria), len(limits.high)
        self.newton, self.checks = self.lanes.newton, _checks(self.lanes, limits, criteria)
        self.findings = Findings(np.zeros(size, int), zeros(size, (WIDTH,)), zeros(3, (WIDTH,)))
        self.criteria = criteria
        self.load_limit = LoadLimit(base, criteria.max_lost_load_pct)
        self._imbalances: list[tuple[int, bool, int, float, float]] = []

    def solve(
        self, outages: Sequence[Outage], numbers: Ints, steps: Ints | None = None
    ) -> Outcomes:
        """`steps` is how many each took in an earlier run."""
        aftermaths = [
            find_aftermath(self.base, outage, unlimited_slack=self.criteria.unlimited_slack)
            for outage in outages
        ]
        self._imbalances = []
        summaries = self._unsolved(aftermaths, numbers)
        found: list[Records] = []
        alive = np.flatnonzero([bool(after.islands) for after in aftermaths])
        easy_first = alive[
            self._difficulty(aftermaths, summaries, steps)[alive].argsort(kind="stable")
        ]
        pending = np.array(
            [k for k in easy_first.tolist() if self.lanes.can_take(aftermaths[k])], int
        )
        with np.errstate(all="ignore"):
            for self.newton.share_factors in (True, False):
                for first in range(0, len(pending), WIDTH):
                    batch = pending[first : first + WIDTH]
                    found.append(
                        self._solve_batch([aftermaths[k] for k in batch.tolist()], summaries, batch)
                    )
                pending = pending[np.isnan(summaries["vm_min"][pending])]
                if len(pending) < FEWEST_FOR_LANES:
                    break
        pending = alive[~summaries["solved"][alive]]
        shortages = []
        for k in pending:
            if aftermaths[k].parted:
                aftermaths[k] = settled_aftermath(self.base, outages[k], self.criteria)
                self._imbalances = [one for one in self._imbalances if one[0] != numbers[k]]
                summaries[k] = self._unsolved([aftermaths[k]], numbers[k : k + 1])[0]
            try:
                found.append(self._solve_alone(aftermaths[k], summaries[k : k + 1]))
            except NoSolutionError as error:
                for name in ("vm_min", "vm_max", "max_loading"):
                    summaries[name][k] = np.nan
                shortages += [(numbers[k], *astuple(bus)) for bus in short_buses(error)]
                self._note(numbers[k], reserve_without_solution(aftermaths[k]))
        all_found = np.concatenate([breaches(0, pending[:0], 0), *found])
        imbalances = np.array(self._imbalances, IMBALANCE)
        if not self.criteria.unlimited_slack:
            summaries["shortfall"] = _shortfalls(imbalances, numbers)
        return Outcomes(summaries, all_found, np.array(shortages, SHORTAGE), imbalances)

    def _note(self, outage: int, found: Iterable[Imbalance]) -> None:
        self._imbalances += [(outage, *imbalance) for imbalance in found]

    def _difficulty(
        self, aftermaths: list[Aftermath], summaries: Records, steps: Ints | None
    ) -> Floats:
        """A batch takes the steps of its slowest lane, so like go with like.

        Those that shift generation change every unit's row, so they get batches of their own.
        """
        before = self.base.point.gen_p
        shift = 1e6 + abs(summaries["lost_load"] - summaries["lost_generation"])
        lone = np.array([one.branches[0] if one.gen_p is before else -1 for one in aftermaths])
        return (
            np.where(lone < 0, shift, self._strain[lone])
            if steps is None
            else 1e6 * (lone < 0) + steps
        )

    @cached_property
    def _strain(self) -> Floats:
        return np.append(opening_angles(self.base), 0)

    def _unsolved(self, aftermaths: list[Aftermath], numbers: Ints) -> Records:
        summaries, gen_p = np.zeros(len(numbers), SUMMARY), self.base.point.gen_p.tolist()
        summaries["outage"], is_star = numbers, self.base.network.buses.is_star
        for name in ("vm_min", "vm_max", "max_loading"):
            summaries[name] = np.nan
        losses = []
        for k, one in enumerate(aftermaths):
            if one.gen_p is self.base.point.gen_p:
                continue
            dead_buses = len(one.dead_buses) - np.count_nonzero(is_star[one.dead_buses])
            lost_generation = sum(gen_p[unit] for unit in one.lost_units.tolist())
            shortfall = sum(island.shortfall for island in one.islands)
            losses.append(
                (k, dead_buses, len(one.parted), one.lost_load, lost_generation, shortfall)
            )
            self._note(numbers[k], self.load_limit.passed_by(one))
        names = "dead_buses", "live_islands", "lost_load", "lost_generation", "shortfall"
        rows, *columns = np.array(losses).reshape(-1, 1 + len(names)).T
        for name, column in zip(names, columns, strict=True):
            summaries[name][rows.astype(int)] = column
        return summaries

    def _solve_batch(self, aftermaths: list[Aftermath], summaries: Records, batch: Ints) -> Records:
        converged, balances = self.lanes.solve(aftermaths)
        count = check_limits(self.checks, self.newton.system.voltage, self.findings)
        extremes = np.sqrt(self.findings.extremes)
        least_vm = TRUSTED_VM if self.newton.share_factors else COLLAPSED_VM
        (lanes,) = (converged & (extremes[0] > least_vm)).nonzero()
        for name, values in zip(("vm_min", "vm_max", "max_loading"), extremes, strict=True):
            summaries[name][batch[lanes]] = values[lanes]
        if self.regulation:
            watched = abs(self.newton.voltage(self.regulation.devices.watched)).T
            lanes = lanes[~self.regulation.is_outside(watched[lanes]).any(axis=1)]
        summaries["solved"][batch[lanes]] = True
        summaries["steps"][batch] += self.newton.lane_steps[: len(batch)]
        for balance in balances:
            if balance.shortfall and balance.lane in lanes:
                short = short_reserve(balance.island, balance.generation, balance.shortfall)
                self._note(summaries["outage"][batch[balance.lane]], short)
        found = np.empty(count * len(lanes), BREACH)
        numbers = summaries["outage"][batch[lanes]]
        found = found[: list_breaches(self.checks, self.findings, count, lanes, numbers, found)]
        if not self.limits.interfaces:
            return found
        return np.append(found, self._interface_breaches(lanes, numbers))

    def _interface_breaches(self, lanes: Ints, outages: Ints) -> Records:
        limits = self.limits
        factors = limits.interface_factors
        branches = self.base.network.branches
        ends = np.unique(factors.indices)
        end, branch = np.divmod(ends, len(branches))
        near = self.newton.voltage(branches.ends[end, branch])[:, lanes]
        far = self.newton.voltage(branches.ends[1 - end, branch])[:, lanes]
        y = self.lanes.y  # ff, ft, tf and tt
        current = y[3 * end, branch, None] * near + y[1 + end, branch, None] * far
        is_lost = self.lanes.is_lost[branch, None] & (self.lanes.in_service[branch][:, lanes] == 0)
        values = factors[:, ends] @ np.where(is_lost, 0, (near * current.conj()).real)
        elements = limits.first_interface + np.arange(len(values))
        lane, row = np.nonzero(limits.excess(elements, values.T) > 0)
        return breaches(outages[lane], elements[row], values[row, lane])

    def _solve_alone(self, aftermath: Aftermath, summary: Records) -> Records:
        flow = solve_alone(self.base, aftermath, q_limits=self.q_limits)
        if self.regulation:
            flow = self.regulation.settle(flow, q_limits=self.q_limits)
        vm = flow.point.vm[flow.topology.energised]
        values = self.limits.values(flow)
        checks = self.checks
        summary["solved"], summary["vm_min"], summary["vm_max"] = True, vm.min(), vm.max()
        summary["max_loading"] = (values[checks.branches] * checks.per_rating**0.5).max(initial=0)
        self._note(summary["outage"][0], reserve_in(flow))
        elements = np.flatnonzero(self.limits.excess(slice(None), values) > 0)
        return breaches(summary["outage"], elements, values[elements])


def _shortfalls(imbalances: Records, numbers: Ints) -> Floats:
    """By outage, with the change in losses."""
    short = imbalances[imbalances["is_reserve"]]
    by_number = np.bincount(short["outage"], short["value"] - short["limit"], numbers.max() + 1)
    return by_number[numbers].astype(float)


def _checks(lanes: OutageLanes, limits: Limits, criteria: Criteria) -> Checks:
    branches, row_of = lanes.base.network.branches, lanes.newton.layout.row_of
    count = len(branches)
    rated = np.flatnonzero(lanes.base.topology.in_service & np.isfinite(limits.high[:count]))
    from_row, to_row = row_of[branches.from_bus], row_of[branches.to_bus]
    rated = rated[np.argsort(np.minimum(from_row, to_row)[rated], kind="stable")]
    rating = criteria.normal_limits(lanes.base.network).high[rated]
    return Checks(
        branches=rated,
        from_row=from_row[rated],
        to_row=to_row[rated],
        admittances=np.ascontiguousarray(lanes.y.T[rated]).view(float).ravel(),
        per_rating=rating**-2,
        is_current=branches.rating_is_current[rated],
        row_element=count + lanes.newton.layout.rows.bus.astype(int),
        low=limits.low.clip(min=0) ** 2,
        high=limits.high**2,
        is_lost=lanes.is_lost,
        in_service=lanes.in_service,
    )

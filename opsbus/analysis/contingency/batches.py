"""Solves outages sixteen at a time, each by the cheapest method that converges for it.

1. In lanes, on the base case's factors, corrected for what each lane changes.
2. In lanes, by full Newton.
3. Alone, by full Newton in double precision and then by the trust region. Only this can call an
   outage diverged, or move taps and shunts.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from msgspec.structs import astuple

from opsbus.analysis.contingency.aftermath import Aftermath, find_aftermath, solve_alone
from opsbus.analysis.contingency.kernels import (
    Checks,
    Findings,
    add_at_buses,
    check_limits,
    list_breaches,
    remove_branches,
)
from opsbus.analysis.contingency.outcomes import (
    BREACH,
    SHORTAGE,
    SUMMARY,
    Outcomes,
    Records,
    breaches,
)
from opsbus.analysis.contingency.strain import opening_angles
from opsbus.analysis.powerflow.chord import LaneNewton
from opsbus.analysis.powerflow.controls import Regulation
from opsbus.analysis.powerflow.failure import short_buses
from opsbus.analysis.powerflow.reactive_limits import VoltageControl
from opsbus.analysis.powerflow.solve import (
    COLLAPSED_VM,
    TRUSTED_VM,
    PowerFlow,
    fixed_reactive,
    set_up,
)
from opsbus.arrays import Floats, Ints
from opsbus.errors import NoSolutionError
from opsbus.grid.limits import Limits
from opsbus.grid.loads import Demand
from opsbus.grid.outages import Criteria, Outage
from opsbus.numerics.lanes import WIDTH, zeros

FEWEST_FOR_LANES = 3  # fewer are sooner solved alone


class BatchSolver:
    """Holds a base case with its factors, and reports whatever passes `limits`."""

    def __init__(self, base: PowerFlow, limits: Limits, criteria: Criteria) -> None:
        self.base, self.limits, self.q_limits = base, limits, criteria.q_limits
        self.load = Demand.of(base.network, base.point)
        self.regulation = Regulation(base.network, settled=base) if criteria.controls else None
        self._has_remote_buses = bool((base.network.buses.remote_bus >= 0).any())
        newton, self.control = set_up(
            base.topology, base.point, base.admittances, q_limits=self.q_limits
        )
        self.newton = LaneNewton(newton)
        self.y = np.array(base.admittances)
        self.checks = self._checks()
        size = len(limits.high)
        self.findings = Findings(np.zeros(size, int), zeros(size, (WIDTH,)), zeros(3, (WIDTH,)))
        self.control_row = np.full(len(base.point.vm), -1)
        self.control_row[self.control.buses] = np.arange(len(self.control.buses))

    def solve(self, outages: Sequence[Outage], numbers: Ints) -> Outcomes:
        aftermaths = [find_aftermath(self.base, outage) for outage in outages]
        summaries = self._unsolved(aftermaths, numbers)
        found: list[Records] = []
        slack = self.base.topology.slack
        alive = np.flatnonzero(
            [after.slack is slack or bool(after.slack.any()) for after in aftermaths]
        )
        pending = alive[[self._fits_lanes(aftermaths[k]) for k in alive]] if len(alive) else alive
        pending = pending[
            np.argsort(self._difficulty(aftermaths, summaries)[pending], kind="stable")
        ]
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
            try:
                found.append(self._solve_alone(aftermaths[k], summaries[k : k + 1]))
            except NoSolutionError as error:
                for name in ("vm_min", "vm_max", "max_loading"):
                    summaries[name][k] = np.nan
                shortages += [(numbers[k], *astuple(bus)) for bus in short_buses(error)]
        all_found = np.concatenate([breaches(0, pending[:0], 0), *found])
        return Outcomes(summaries, all_found, np.array(shortages, SHORTAGE))

    def _difficulty(self, aftermaths: list[Aftermath], summaries: Records) -> Floats:
        """A batch takes the steps of its slowest lane, so like go with like.

        Those that shift generation change every unit's row, so they get batches of their own.
        """
        before = self.base.point.gen_p
        shift = 1e6 + abs(summaries["lost_load"] - summaries["lost_generation"])
        lone = [one.branches[0] if one.gen_p is before else -1 for one in aftermaths]
        return np.where(np.array(lone) < 0, shift, self._strain[lone])

    @cached_property
    def _strain(self) -> Floats:
        return np.append(opening_angles(self.base), 0)

    def _unsolved(self, aftermaths: list[Aftermath], numbers: Ints) -> Records:
        summaries, gen_p = np.zeros(len(numbers), SUMMARY), self.base.point.gen_p.tolist()
        summaries["outage"], is_star = numbers, self.base.network.buses.is_star
        for name in ("vm_min", "vm_max", "max_loading"):
            summaries[name] = np.nan
        losses = [
            (
                k,
                len(one.dead_buses) - np.count_nonzero(is_star[one.dead_buses]),
                one.lost_load,
                sum(gen_p[unit] for unit in one.lost_units.tolist()),
                one.shortfall,
            )
            for k, one in enumerate(aftermaths)
            if one.gen_p is not self.base.point.gen_p
        ]
        rows, *columns = np.array(losses).reshape(-1, 5).T
        for name, column in zip(
            ("dead_buses", "lost_load", "lost_generation", "shortfall"), columns, strict=True
        ):
            summaries[name][rows.astype(int)] = column
        return summaries

    def _solve_batch(self, aftermaths: list[Aftermath], summaries: Records, batch: Ints) -> Records:
        control = self.control.in_lanes(WIDTH)
        self.newton.reset(control.remote)
        self._remove_branches(aftermaths)
        if any(one.gen_p is not self.base.point.gen_p for one in aftermaths):
            self._reschedule(aftermaths)
            for lane, aftermath in enumerate(aftermaths):
                if self._changes_control(aftermath):
                    self._remove_units(aftermath, control, lane)
            self._remove_buses(aftermaths, control)
        converged = control.solve(self.newton, np.arange(WIDTH) < len(batch))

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
        found = np.empty(count * len(lanes), BREACH)
        numbers = summaries["outage"][batch[lanes]]
        return found[: list_breaches(self.checks, self.findings, count, lanes, numbers, found)]

    def _solve_alone(self, aftermath: Aftermath, summary: Records) -> Records:
        flow = solve_alone(self.base, aftermath, q_limits=self.q_limits)
        if self.regulation:
            flow = self.regulation.settle(flow, q_limits=self.q_limits)
        vm, values, checks = flow.point.vm[flow.topology.energised], flow.monitored, self.checks
        summary["solved"], summary["vm_min"], summary["vm_max"] = True, vm.min(), vm.max()
        summary["max_loading"] = (values[checks.branches] * checks.per_rating**0.5).max(initial=0)
        elements = np.flatnonzero(self.limits.excess(slice(None), values) > 0)
        return breaches(summary["outage"], elements, values[elements])

    def _remove_branches(self, aftermaths: list[Aftermath]) -> None:
        pairs = [(k, lane) for lane, after in enumerate(aftermaths) for k in after.branches]
        lost, lanes = np.array(pairs, int).reshape(-1, 2).T.copy()
        own, branches = self.newton.own, self.base.network.branches
        self.newton.will_change(np.concatenate([branches.from_bus[lost], branches.to_bus[lost]]))
        matrix = self.newton.layout.branch_entries, self.y, own.g, own.b
        remove_branches(lost, lanes, *matrix, self.checks.is_lost, self.checks.in_service)

    def _reschedule(self, aftermaths: list[Aftermath]) -> None:
        buses, before = self.base.network.generators.bus, self.base.point.gen_p
        self.newton.will_reschedule(buses)
        add_at_buses(buses, np.array([one.gen_p for one in aftermaths]) - before, self.newton.own.p)

    def _changes_control(self, aftermath: Aftermath) -> bool:
        """Units that die with their buses leave the others alone, unless they shared a task."""
        if not len(aftermath.lost_units):
            return False
        if self._has_remote_buses or aftermath.slack is not self.base.topology.slack:
            return True
        buses = self.base.network.generators.bus[aftermath.lost_units].tolist()
        return not {*buses} <= {*aftermath.dead_buses.tolist()}

    def _remove_units(self, aftermath: Aftermath, control: VoltageControl, lane: int) -> None:
        """Give the buses that lost a unit, and a new slack, their new kinds and limits."""
        base, newton, generators = self.base, self.newton, self.base.network.generators
        after = aftermath.topology(base.topology)
        new_slack = np.flatnonzero(after.slack & ~base.topology.slack)
        buses = np.unique(np.append(generators.bus[aftermath.lost_units], new_slack))
        fixed_q = fixed_reactive(after, base.point, self.load)
        newton.will_change(buses)
        newton.own.has_p[buses, lane] = ~after.slack[buses]
        newton.own.q[buses, lane] = fixed_q[buses]
        for bus in buses:
            units = np.flatnonzero(after.regulating & (generators.bus == bus))
            row = np.flatnonzero(control.buses == bus)
            grouped = row[control.in_group[row]]
            control.pinned[row, lane] = 0
            control.q_low[row, lane], control.q_high[row, lane] = -np.inf, np.inf
            control.share[grouped, lane] *= bool(len(units))
            control.anchor[grouped, lane] = base.point.gen_q[units].sum() + fixed_q[bus]
            newton.own.has_q[bus, lane] = len(grouped) or not len(units)
            if len(units) and self.q_limits and not after.slack[bus]:
                control.q_low[row, lane] = generators.q_min[units].sum() + fixed_q[bus]
                control.q_high[row, lane] = generators.q_max[units].sum() + fixed_q[bus]
            held = control.targets[row[0]] if len(row) else bus
            holders = np.flatnonzero(after.regulating & (base.topology.held_bus == held))
            if len(holders):
                control.vm_set[control.targets == held, lane] = base.point.gen_vm[holders[-1]]
            if len(units) and not len(grouped):
                newton.set_magnitude(np.array([bus]), lane, base.point.gen_vm[holders[-1]])

    def _fits_lanes(self, aftermath: Aftermath) -> bool:
        """Lanes cannot change which buses hold which remote voltage."""
        if not self._has_remote_buses or not (
            aftermath.lost_units.size + aftermath.dead_buses.size
        ):
            return True
        before, after = self.base.topology, aftermath.topology(self.base.topology)
        strands = (after.regulating & ~after.holds_setpoint & before.holds_setpoint).any()
        loses_stranded = (before.regulating & ~before.holds_setpoint & ~after.running).any()
        return not (strands or loses_stranded or (after.slack & ~before.slack).any())

    def _remove_buses(self, aftermaths: list[Aftermath], control: VoltageControl) -> None:
        dead = [one.dead_buses for one in aftermaths]
        buses, lanes = np.concatenate(dead), np.repeat(np.arange(len(dead)), list(map(len, dead)))
        self.newton.will_change(buses)
        self.newton.own.has_p[buses, lanes] = self.newton.own.has_q[buses, lanes] = 0
        self.newton.set_magnitude(buses, lanes, 0.0)
        rows = self.control_row[buses]
        at = rows[rows >= 0], lanes[rows >= 0]
        control.pinned[at], control.q_low[at], control.q_high[at] = 0, -np.inf, np.inf

    def _checks(self) -> Checks:
        branches, row_of = self.base.network.branches, self.newton.layout.row_of
        count = len(branches)
        rated = np.flatnonzero(
            self.base.topology.in_service & np.isfinite(self.limits.high[:count])
        )
        from_row, to_row = row_of[branches.from_bus], row_of[branches.to_bus]
        rated = rated[np.argsort(np.minimum(from_row, to_row)[rated], kind="stable")]
        rating = branches.rate_a[rated]
        return Checks(
            branches=rated,
            from_row=from_row[rated],
            to_row=to_row[rated],
            admittances=np.ascontiguousarray(self.y.T[rated]).view(float).ravel(),
            per_rating=np.where(rating > 0, rating, np.inf) ** -2,
            row_element=count + self.newton.layout.rows.bus.astype(int),
            low=self.limits.low.clip(min=0) ** 2,
            high=self.limits.high**2,
            is_lost=np.zeros(count, bool),
            in_service=zeros(count, (WIDTH,)),
        )

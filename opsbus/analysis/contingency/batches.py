"""Solves outages sixteen at a time, each by the cheapest method that converges for it.

1. In lanes, on the base case's factors, corrected for what each lane changes.
2. In lanes, by full Newton.
3. Alone, by full Newton in double precision and then by the trust region. Only this can call an
   outage diverged, or move taps and shunts.
"""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import astuple

from opsbus.analysis.contingency.aftermath import Aftermath, find_aftermath, solve_alone
from opsbus.analysis.contingency.kernels import Checks, Findings, check_limits
from opsbus.analysis.contingency.outcomes import SHORTAGE, SUMMARY, Outcomes, Records, breaches
from opsbus.analysis.powerflow.controls import Regulation
from opsbus.analysis.powerflow.failure import short_buses
from opsbus.analysis.powerflow.newton import LaneNewton
from opsbus.analysis.powerflow.reactive_limits import VoltageControl
from opsbus.analysis.powerflow.solve import (
    COLLAPSED_VM,
    TRUSTED_VM,
    PowerFlow,
    fixed_reactive,
    set_up,
)
from opsbus.arrays import Ints
from opsbus.errors import NoSolutionError
from opsbus.grid.limits import Limits
from opsbus.grid.loads import Demand
from opsbus.grid.outages import Criteria, Outage
from opsbus.numerics.lanes import WIDTH, zeros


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

    def solve(self, outages: Sequence[Outage], numbers: Ints) -> Outcomes:
        aftermaths = [find_aftermath(self.base, outage) for outage in outages]
        summaries = self._unsolved(aftermaths, numbers)
        found: list[Records] = []
        alive = np.flatnonzero([after.slack.any() for after in aftermaths])
        pending = alive[[self._fits_lanes(aftermaths[k]) for k in alive]] if len(alive) else alive
        # Outages that shift generation take more steps, so they get batches of their own.
        shifts = [aftermaths[k].gen_p is not self.base.point.gen_p for k in pending]
        pending = pending[np.argsort(shifts, kind="stable")]
        with np.errstate(all="ignore"):
            for self.newton.share_factors in (True, False):
                for first in range(0, len(pending), WIDTH):
                    batch = pending[first : first + WIDTH]
                    found.append(
                        self._solve_batch([aftermaths[k] for k in batch], summaries, batch)
                    )
                pending = pending[np.isnan(summaries["vm_min"][pending])]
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

    def _unsolved(self, aftermaths: list[Aftermath], numbers: Ints) -> Records:
        gen_p, unknown = self.base.point.gen_p, (np.nan,) * 3
        is_star = self.base.network.buses.is_star
        records = [
            (
                0,
                False,
                len(a.dead_buses) and np.count_nonzero(~is_star[a.dead_buses]),
                a.lost_load,
                sum(gen_p[a.lost_units]),
                a.shortfall,
                *unknown,
            )
            for a in aftermaths
        ]
        summaries = np.array(records, SUMMARY)
        summaries["outage"] = numbers
        return summaries

    def _solve_batch(self, aftermaths: list[Aftermath], summaries: Records, batch: Ints) -> Records:
        control = self.control.in_lanes(WIDTH)
        self.newton.reset(control.remote)
        self._remove_branches(aftermaths)
        self._reschedule(aftermaths)
        for lane, aftermath in enumerate(aftermaths):
            if len(aftermath.lost_units):
                self._remove_units(aftermath, control, lane)
            if len(aftermath.dead_buses):
                self._remove_buses(aftermath.dead_buses, lane)
        converged = control.solve(self.newton, np.arange(WIDTH) < len(batch))

        count = check_limits(self.checks, self.newton.system.voltage, self.findings)
        extremes = np.sqrt(self.findings.extremes)
        least_vm = TRUSTED_VM if self.newton.share_factors else COLLAPSED_VM
        lanes = np.flatnonzero(converged & (extremes[0] > least_vm))
        for name, values in zip(("vm_min", "vm_max", "max_loading"), extremes, strict=True):
            summaries[name][batch[lanes]] = values[lanes]
        if self.regulation:
            watched = abs(self.newton.voltage(self.regulation.devices.watched)).T
            lanes = lanes[~self.regulation.is_outside(watched[lanes]).any(axis=1)]
        summaries["solved"][batch[lanes]] = True

        elements, squares = self.findings.elements[:count], self.findings.squares[:count, lanes]
        low, high = self.checks.low[elements, None], self.checks.high[elements, None]
        row, column = np.nonzero((squares > high) | ((squares < low) & (squares > 0)))
        outages = summaries["outage"][batch[lanes[column]]]
        return breaches(outages, elements[row], np.sqrt(squares[row, column]))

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
        lost, lanes = np.array(pairs, int).reshape(-1, 2).T
        branches, newton = self.base.network.branches, self.newton
        newton.will_change(np.append(branches.from_bus[lost], branches.to_bus[lost]))
        entries = newton.layout.branch_entries[:, lost]
        np.subtract.at(newton.own.g, (entries, lanes), self.y.real[:, lost])
        np.subtract.at(newton.own.b, (entries, lanes), self.y.imag[:, lost])
        self.checks.is_lost[:] = False
        self.checks.is_lost[lost] = True
        self.checks.in_service[lost] = 1
        self.checks.in_service[lost, lanes] = 0

    def _reschedule(self, aftermaths: list[Aftermath]) -> None:
        network, before = self.base.network, self.base.point.gen_p
        for lane, aftermath in enumerate(aftermaths):
            if aftermath.gen_p is not before:
                buses = network.generators.bus
                self.newton.will_reschedule(buses)
                self.newton.own.p[buses, lane] += network.at_buses(aftermath.gen_p - before)[buses]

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

    def _remove_buses(self, buses: Ints, lane: int) -> None:
        self.newton.will_change(buses)
        self.newton.own.has_p[buses, lane] = self.newton.own.has_q[buses, lane] = 0
        self.newton.set_magnitude(buses, lane, 0.0)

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

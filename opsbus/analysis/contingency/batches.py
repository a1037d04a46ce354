"""Solves outages sixteen at a time, each by the cheapest method that converges for it.

1. In lanes, on the base case's factors, corrected for what each lane changes.
2. In lanes, by full Newton.
3. Alone, by full Newton in double precision. Only this can call an outage diverged.
"""

from collections.abc import Sequence

import numpy as np

from opsbus.analysis.contingency.aftermath import Aftermath, find_aftermath, solve_alone
from opsbus.analysis.contingency.kernels import Checks, Findings, check_limits
from opsbus.analysis.contingency.outcomes import SUMMARY, Outcomes, Records, breaches
from opsbus.analysis.powerflow.newton import LaneNewton
from opsbus.analysis.powerflow.reactive_limits import VoltageControl
from opsbus.analysis.powerflow.solve import COLLAPSED_VM, PowerFlow, fixed_reactive, set_up
from opsbus.arrays import Ints
from opsbus.errors import NoSolutionError
from opsbus.grid.limits import Limits
from opsbus.grid.outages import Outage
from opsbus.numerics.lanes import WIDTH, zeros

# Lanes that end below this voltage may be on the wrong branch, and get the careful methods.
TRUSTED_VM = 0.5


class BatchSolver:
    """Holds a base case with its factors, and reports whatever passes `limits`."""

    def __init__(self, base: PowerFlow, limits: Limits, *, q_limits: bool) -> None:
        self.base, self.limits, self.q_limits = base, limits, q_limits
        newton, self.control = set_up(
            base.topology, base.point, base.admittances, q_limits=q_limits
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
        pending = np.flatnonzero([after.slack.any() for after in aftermaths])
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
                pending = pending[~summaries["solved"][pending]]
        found += [self._solve_alone(aftermaths[k], summaries[k : k + 1]) for k in pending]
        return Outcomes(summaries, np.concatenate([breaches(0, pending[:0], 0), *found]))

    def _unsolved(self, aftermaths: list[Aftermath], numbers: Ints) -> Records:
        gen_p, unknown = self.base.point.gen_p, (np.nan,) * 3
        records = [
            (
                0,
                False,
                len(a.dead_buses),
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
        self.newton.reset()
        control = self.control.in_lanes(WIDTH)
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
        summaries["solved"][batch[lanes]] = True

        elements, squares = self.findings.elements[:count], self.findings.squares[:count, lanes]
        low, high = self.checks.low[elements, None], self.checks.high[elements, None]
        row, column = np.nonzero((squares > high) | ((squares < low) & (squares > 0)))
        outages = summaries["outage"][batch[lanes[column]]]
        return breaches(outages, elements[row], np.sqrt(squares[row, column]))

    def _solve_alone(self, aftermath: Aftermath, summary: Records) -> Records:
        try:
            flow = solve_alone(self.base, aftermath, q_limits=self.q_limits)
        except NoSolutionError:
            return breaches(0, np.zeros(0, int), 0)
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
        newton.will_change(buses)
        newton.own.has_p[buses, lane] = ~after.slack[buses]
        newton.own.q[buses, lane] = fixed_reactive(after, base.point)[buses]
        for bus in buses:
            units = np.flatnonzero(after.regulating & (generators.bus == bus))
            row = np.flatnonzero(control.buses == bus)
            control.pinned[row, lane] = 0
            control.q_low[row, lane], control.q_high[row, lane] = -np.inf, np.inf
            newton.own.has_q[bus, lane] = not len(units)
            if len(units):
                control.vm_set[row, lane] = vm_set = base.point.gen_vm[units[-1]]
                newton.set_magnitude(np.array([bus]), lane, vm_set)
                if self.q_limits and not after.slack[bus]:
                    control.q_low[row, lane] = (
                        generators.q_min[units].sum() - base.point.load_q[bus]
                    )
                    control.q_high[row, lane] = (
                        generators.q_max[units].sum() - base.point.load_q[bus]
                    )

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

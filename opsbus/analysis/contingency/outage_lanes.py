"""Gives each lane the equations of the grid after one outage."""

from dataclasses import replace

import numpy as np

from opsbus.analysis.contingency.aftermath import Aftermath
from opsbus.analysis.contingency.kernels import (
    add_at_buses,
    remove_branches,
)
from opsbus.analysis.powerflow.active_limits import Balance, solve_balanced
from opsbus.analysis.powerflow.chord import LaneNewton
from opsbus.analysis.powerflow.reactive_limits import VoltageControl
from opsbus.analysis.powerflow.solve import (
    PowerFlow,
    fixed_reactive,
    set_up,
)
from opsbus.arrays import Bools, Ints
from opsbus.grid.islands import Island
from opsbus.grid.loads import Demand
from opsbus.grid.outages import Criteria
from opsbus.grid.slack import ranges_after_outage
from opsbus.numerics.lanes import WIDTH, zeros


class OutageLanes:
    def __init__(self, base: PowerFlow, criteria: Criteria) -> None:
        self.base = base
        self.q_limits = criteria.q_limits
        self.load = Demand.of(base.network, base.point)
        topology = base.topology
        if not criteria.unlimited_slack:
            topology = replace(topology, ranges=ranges_after_outage(topology, base.point))
        newton, self.control = set_up(
            topology, base.point, base.admittances, q_limits=self.q_limits
        )
        self.newton, self.y = LaneNewton(newton), np.array(base.admittances)
        # By branch: whether some lane has lost it, and then which lanes still have it.
        self.is_lost, self.in_service = (
            np.zeros(self.y.shape[1], bool),
            zeros(self.y.shape[1], (WIDTH,)),
        )
        self._has_remote_buses = bool((base.network.buses.remote_bus >= 0).any())
        self._control_row = np.full(len(base.point.vm), -1)
        self._control_row[self.control.buses] = np.arange(len(self.control.buses))

    def solve(self, aftermaths: list[Aftermath]) -> tuple[Bools, list[Balance]]:
        """Returns the lanes that converged, and the balance of each island in each lane."""
        control = self.control.in_lanes(WIDTH)
        self.newton.reset(control.remote)
        self._remove_branches(aftermaths)
        if any(one.gen_p is not self.base.point.gen_p for one in aftermaths):
            self._reschedule(aftermaths)
            for lane, aftermath in enumerate(aftermaths):
                if self._changes_control(aftermath):
                    self._remove_units(aftermath, control, lane)
            self._remove_buses(aftermaths, control)
        balances = [
            Balance(island, lane)
            for lane, aftermath in enumerate(aftermaths)
            for island in aftermath.islands
        ]
        lanes = np.arange(WIDTH) < len(aftermaths)
        lanes = solve_balanced(self.newton, control, lanes, balances, self.load.constant.real)
        for balance in balances:
            if not self._holds_a_voltage(balance.island, control.pinned[:, balance.lane]):
                lanes[balance.lane] = False
        return lanes, balances

    def _holds_a_voltage(self, island: Island, pinned: Ints) -> bool:
        """If no unit does, the solution may be an unstable one, and is left to a solve alone."""
        if not pinned[self._control_row[island.slack[0]]]:
            return True
        buses = island.generators.bus[island.units & self.base.topology.regulating]
        return not pinned[self._control_row[buses]].all()

    def can_take(self, aftermath: Aftermath) -> bool:
        """Lanes cannot make a bus regulate, nor change which buses hold which remote voltage."""
        before = self.base.topology
        if aftermath.slack is not before.slack and (self._control_row[aftermath.slack] < 0).any():
            return False
        if not self._has_remote_buses or aftermath.gen_p is self.base.point.gen_p:
            return True
        after = aftermath.topology(before)
        strands = (after.regulating & ~after.holds_setpoint & before.holds_setpoint).any()
        loses_stranded = (before.regulating & ~before.holds_setpoint & ~after.running).any()
        moves_slack_to_group = self.control.in_group[self._control_row[after.slack & ~before.slack]]
        strands_slack = before.stranded[after.slack & ~before.slack]
        return not (strands or loses_stranded or moves_slack_to_group.any() or strands_slack.any())

    def _remove_branches(self, aftermaths: list[Aftermath]) -> None:
        pairs = [(k, lane) for lane, after in enumerate(aftermaths) for k in after.branches]
        lost, lanes = np.array(pairs, int).reshape(-1, 2).T.copy()
        own, branches = self.newton.own, self.base.network.branches
        self.newton.will_change(branches.ends[:, lost].ravel())
        matrix = self.newton.layout.branch_entries, self.y, own.g, own.b
        remove_branches(lost, lanes, *matrix, self.is_lost, self.in_service)

    def _reschedule(self, aftermaths: list[Aftermath]) -> None:
        buses, before = self.base.network.generators.bus, self.base.point.gen_p
        self.newton.will_reschedule(buses)
        add_at_buses(buses, np.array([one.gen_p for one in aftermaths]) - before, self.newton.own.p)

    def _changes_control(self, aftermath: Aftermath) -> bool:
        """Units that die with their buses leave the others alone, unless they shared a task."""
        if aftermath.slack is not self.base.topology.slack:
            return True
        if not len(aftermath.lost_units):
            return False
        if self._has_remote_buses:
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
            if len(units) and self.q_limits:
                q_low, q_high = after.reactive_range
                control.q_low[row, lane] = q_low[units].sum() + fixed_q[bus]
                control.q_high[row, lane] = q_high[units].sum() + fixed_q[bus]
            held = control.targets[row[0]] if len(row) else bus
            holders = np.flatnonzero(after.regulating & (base.topology.held_bus == held))
            if len(holders):
                control.vm_set[control.targets == held, lane] = base.point.gen_vm[holders[-1]]
            if len(units) and not len(grouped):
                newton.set_magnitude(np.array([bus]), lane, base.point.gen_vm[holders[-1]])

    def _remove_buses(self, aftermaths: list[Aftermath], control: VoltageControl) -> None:
        dead = [one.dead_buses for one in aftermaths]
        buses, lanes = np.concatenate(dead), np.repeat(np.arange(len(dead)), list(map(len, dead)))
        self.newton.will_change(buses)
        self.newton.own.has_p[buses, lanes] = self.newton.own.has_q[buses, lanes] = 0
        self.newton.set_magnitude(buses, lanes, 0.0)
        rows = self._control_row[buses]
        at = rows[rows >= 0], lanes[rows >= 0]
        control.pinned[at], control.q_low[at], control.q_high[at] = 0, -np.inf, np.inf

"""Reactive limits, as a loop around Newton's method.

A bus holds its voltage until its units together reach a limit, and then holds that output. It
returns to voltage control when its voltage passes the set-point again. One that shares a voltage
with others returns when they ask less of it than its limit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from opsbus.analysis.powerflow.kernels import MAX_RELEASES, Regulated, switch_limits
from opsbus.analysis.powerflow.newton import TOLERANCE, Newton
from opsbus.analysis.powerflow.remote import RemoteHold
from opsbus.arrays import Bools, Floats, Ints
from opsbus.grid.network import OperatingPoint
from opsbus.grid.topology import Topology
from opsbus.numerics import block_lu

AT_LIMIT = 1e-6  # per unit
MAX_ROUNDS = 60
# Clear switches are made at a rough solution, to save the steps that would polish it.
ROUGH_TOLERANCE = 1e-3
MARGIN = 10  # a limit must be passed by this many times the mismatch tolerance


@dataclass(frozen=True, eq=False)
class VoltageControl:
    """A row for each bus with regulating units, and a column for each lane.

    Buses in a group (see `remote`) come first, and only they have an `anchor` and a `share`.
    """

    buses: Ints
    targets: Ints  # the bus whose voltage each holds
    has_limits: bool
    vm_set: Floats
    q_low: Floats  # limits on the net injection; infinite where there are none
    q_high: Floats
    pinned: Ints  # +1 at the upper limit, -1 at the lower, 0 holding the voltage or out of action
    anchor: Floats
    share: Floats

    @classmethod
    def at(
        cls, topology: Topology, point: OperatingPoint, fixed_q: Floats, *, q_limits: bool
    ) -> "VoltageControl":
        """Units that the point shows at a limit start there. `fixed_q` is the other injections."""
        network, units = topology.network, np.flatnonzero(topology.regulating)
        generators, size = network.generators, len(network.buses)
        target, vm_set = np.full(size, -1), np.zeros(size)
        target[generators.bus[units]] = topology.held_bus[units]
        vm_set[topology.held_bus[units]] = point.gen_vm[units]  # the last decides, as in MATPOWER
        buses = np.flatnonzero(target >= 0)
        stranded = buses[topology.stranded[buses]]
        vm_set[stranded] = np.where(point.vm[stranded] > 0, point.vm[stranded], 1.0)
        held_remotely = np.bincount(target[buses], target[buses] != buses, size) > 0
        # A stranded bus has no block for its own voltage, so it cannot join a group.
        in_group = held_remotely[target[buses]] & ~topology.stranded[buses]
        buses, grouped = buses[np.lexsort((target[buses], ~in_group))], int(in_group.sum())
        targets = target[buses]

        q, low, high = (
            (np.bincount(generators.bus[units], values[units], size) + fixed_q)[buses]
            for values in (point.gen_q, *topology.reactive_range)
        )
        low, high = np.where(q_limits, low, -np.inf), np.where(q_limits, high, np.inf)
        sag = np.where(point.vm[targets] > 0, vm_set[targets] - point.vm[targets], 0)
        at_limit = abs(q - np.where(sag > 0, high, low)) < AT_LIMIT
        pinned = np.sign(sag).astype(np.int8) * at_limit * (abs(sag) > 1e-12)
        share = network.buses.q_share[buses[:grouped]]
        share = share / np.bincount(targets[:grouped], share)[targets[:grouped]]
        columns: tuple[Any, ...] = vm_set[targets], low, high, pinned, q[:grouped], share
        in_one_lane = [column[:, None] for column in columns]
        return cls(buses, targets, q_limits, *in_one_lane)

    @cached_property
    def remote(self) -> RemoteHold | None:
        """A view of the rows that are in groups."""
        if not (count := len(self.share)):
            return None
        buses, targets, vm_set = self.buses[:count], self.targets[:count], self.vm_set[:count]
        return RemoteHold(buses, targets, vm_set, self.anchor, self.share, self.pinned[:count])

    def in_lanes(self, width: int) -> "VoltageControl":
        columns = self.vm_set, self.q_low, self.q_high, self.pinned, self.anchor, self.share
        in_lanes: list[Any] = [column.repeat(width, axis=1) for column in columns]
        return VoltageControl(self.buses, self.targets, self.has_limits, *in_lanes)

    def shift(self, change: Floats) -> None:
        """The other reactive injections at each bus have changed by this much."""
        if self.has_limits or self.remote:
            for column in (self.q_low, self.q_high, self.anchor):
                column += change[self.buses[: len(column)], None]

    def solve(self, newton: Newton, lanes: Bools) -> Bools:
        """Solve these lanes within the limits. Returns those that converged."""
        if not self.has_limits:
            return newton.solve(lanes, TOLERANCE)
        releases = np.zeros_like(self.pinned)
        tolerance, settled = ROUGH_TOLERANCE, np.zeros_like(lanes)
        for _ in range(MAX_ROUNDS):
            lanes = newton.solve(lanes, tolerance)
            switched = self.switch(newton, lanes, MARGIN * tolerance, releases)
            if tolerance == TOLERANCE:
                settled |= lanes & ~switched
                lanes = lanes & switched
                if not lanes.any():
                    break
            tolerance = ROUGH_TOLERANCE if switched.any() else TOLERANCE
        return settled

    def is_unstable(self, newton: Newton, slack: Bools) -> bool:
        """Whether a slack is at a limit where more Mvar would lower its voltage. For one lane.

        With every unit at a limit, the equations have such solutions at very low and at very high
        voltages. No regulator would keep the grid there.
        """
        rows = newton.layout.row_of[self.buses[slack[self.buses] & (self.pinned[:, 0] != 0)]]
        if not len(rows):
            return False
        change = np.zeros((len(slack), 2))
        change[rows, 1] = 1
        newton.linearise()
        block_lu.solve(newton.layout.pattern, newton.factors, change.ravel())
        return not (change[rows, 1] > 0).all()

    def creep(self, newton: Newton) -> None:
        """Check the limits after every step, for units that chase a voltage out of their reach."""
        lanes, releases = np.ones(1, bool), np.full_like(self.pinned, MAX_RELEASES)
        for _ in range(MAX_ROUNDS):
            if newton.solve(lanes, ROUGH_TOLERANCE, most_steps=1).all():
                return
            self.switch(newton, lanes, MARGIN * ROUGH_TOLERANCE, releases, only_groups=True)

    @property
    def in_group(self) -> Bools:
        return np.arange(len(self.buses)) < len(self.share)

    def switch(
        self, newton: Newton, lanes: Bools, margin: float, releases: Ints, only_groups: bool = False
    ) -> Bools:
        """Pin and release buses at the present voltages. Returns the lanes that changed."""
        q = newton.reactive_injections(self.buses)
        grouped = q[: len(self.share)]
        spare = (grouped - self.remote.fair_outputs(grouped)) / MARGIN if self.remote else grouped
        rows = newton.layout.row_of[self.targets[: len(grouped) if only_groups else None]]
        state = Regulated(rows, self.vm_set, self.q_low, self.q_high, self.pinned, releases)
        found = np.empty((2, q.size), int)
        count = switch_limits(
            state, q, spare, newton.parts, lanes, (margin, margin / MARGIN), found
        )
        if not count:
            return np.zeros_like(lanes)
        rows, lane = found[:, :count]
        newton.will_change(self.buses[rows])
        is_pinned = self.pinned[rows, lane] != 0
        pin, at = (rows[is_pinned], lane[is_pinned]), (self.buses[rows[is_pinned]], lane[is_pinned])
        newton.own.q[at] = np.where(self.pinned[pin] > 0, self.q_high[pin], self.q_low[pin])
        newton.own.has_q[at] = 1
        if (holds_own := ~is_pinned & (rows >= len(grouped))).any():
            free = rows[holds_own], lane[holds_own]
            newton.own.has_q[self.buses[free[0]], free[1]] = 0
            newton.set_magnitude(self.buses[free[0]], free[1], self.vm_set[free])
        return np.bincount(lane, minlength=newton.width) > 0

"""True AC power flows for many settings of the devices, in lanes on one state's factors."""

import numpy as np

from opsbus.analysis.powerflow.chord import LaneNewton
from opsbus.analysis.powerflow.solve import TRUSTED_VM, PowerFlow, set_up
from opsbus.arrays import Floats, Ints
from opsbus.grid.admittance import Admittances, branch_admittances, branch_flows
from opsbus.grid.limits import branch_values
from opsbus.grid.regulators import Regulators
from opsbus.numerics.lanes import WIDTH


class TapBatch:
    def __init__(self, base: PowerFlow, watched: Ints, *, q_limits: bool) -> None:
        """Of the branches, only the `watched` and the tapped have their flows worked out."""
        newton, self.control = set_up(
            base.topology, base.point, base.admittances, q_limits=q_limits
        )
        self.base, self.newton, self.devices = base, LaneNewton(newton), Regulators(base.network)
        self.taps = self.devices.element[self.devices.is_tap]
        self.shunts = self.devices.element[~self.devices.is_tap]
        self.watched = (
            np.append(self.taps, np.setdiff1d(watched, self.taps)) if len(watched) else watched
        )
        branches = base.network.branches
        self.tapped, self.watched_branches = branches.take(self.taps), branches.take(self.watched)
        self.y, self.positions = np.array(base.admittances), self.devices.positions(base.point)

    def monitored(self, positions: Floats) -> Floats:
        """A row of the monitored elements' values for each row of positions; NaN if unsolved."""
        values = np.full((len(positions), len(self.base.monitored)), np.nan)
        pending = np.arange(len(positions))
        with np.errstate(all="ignore"):
            for self.newton.share_factors in (True, False):
                failed = [
                    self._solve(positions, pending[first : first + WIDTH], values)
                    for first in range(0, len(pending), WIDTH)
                ]
                pending = np.concatenate([pending[:0], *failed])
        return values

    def _solve(self, positions: Floats, rows: Ints, values: Floats) -> Ints:
        """Returns the rows that it could not solve."""
        newton, control, topology = self.newton, self.control.in_lanes(WIDTH), self.base.topology
        newton.reset(control.remote)
        y = self._move(positions[np.resize(rows, WIDTH)])
        converged, voltage = control.solve(newton, np.arange(WIDTH) < len(rows)), newton.voltage()
        vm, count = abs(voltage), len(topology.in_service)
        lanes = np.flatnonzero(converged & (vm[topology.energised].min(axis=0) > TRUSTED_VM))
        values[rows[lanes], :count] = self.base.monitored[:count]
        values[rows[lanes], count:] = vm[:, lanes].T
        if len(self.watched):
            parts = np.repeat(self.y[:, self.watched, None], WIDTH, axis=2)
            parts[:, : len(self.taps)] = y
            flows = branch_flows(self.watched_branches, Admittances(*parts), voltage)
            loading = branch_values(self.watched_branches, flows, vm)
            values[rows[lanes, None], self.watched] = loading[:, lanes].T
        return np.delete(rows, lanes)

    def _move(self, positions: Floats) -> Floats:
        """Returns the tapped branches' admittances, by kind, branch and lane."""
        newton, layout, count = self.newton, self.newton.layout, len(self.taps)
        in_service = self.base.topology.in_service[self.taps]
        parts = branch_admittances(self.tapped, positions[:, :count], in_service)
        y = np.array(np.broadcast_arrays(*parts)).transpose(0, 2, 1)
        moved = (positions != self.positions).any(axis=0)
        taps, shunts = self.taps[moved[:count]], self.shunts[moved[count:]]
        branches = self.base.network.branches
        newton.will_reschedule(
            np.concatenate([branches.from_bus[taps], branches.to_bus[taps], shunts])
        )
        change = y[:, moved[:count]] - self.y[:, taps, None]
        np.add.at(newton.own.g, layout.branch_entries[:, taps], change.real)
        np.add.at(newton.own.b, layout.branch_entries[:, taps], change.imag)
        switched = (positions - self.positions).T[count:][moved[count:]]
        np.add.at(newton.own.b, layout.diagonal[shunts], switched)
        return y

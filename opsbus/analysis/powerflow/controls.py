"""Tap changers and switched shunts, as a loop around the power flow.

As on the real grid, a device rests while its voltage is inside its band. Otherwise it steps towards
the band, unless the step would leave the voltage further out on the other side. The taps that watch
one bus move together, and its shunts switch one at a time once the taps can do no more.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from opsbus.analysis.powerflow.solve import Method, PowerFlow, set_up, solve_from, solve_power_flow
from opsbus.arrays import Bools, Floats, Ints
from opsbus.errors import NoSolutionError
from opsbus.grid.admittance import branch_admittances, branch_flows, by_ratio
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.regulators import Regulators
from opsbus.numerics import block_lu

SLACK_PU = 1e-4  # a voltage may be this far outside its band
NOTICED_PU = 1e-3  # a device that gave up before an outage tries again after this much change
MOST_ROUNDS, MOST_REVERSALS = 100, 3
LONGEST_MOVE = 0.15  # in one round, as a fraction of a device's range
LEAST_REACH_PU = 1e-3  # a device whose whole range does less than this to its voltage stays put


def solve_with_controls(
    network: Network,
    point: OperatingPoint,
    *,
    q_limits: bool,
    controls: bool,
    method: Method = "newton",
) -> PowerFlow:
    fixed = solve_power_flow(network, point, q_limits=q_limits, method=method)
    return Regulation(network).settle(fixed, q_limits=q_limits) if controls else fixed


class Regulation:
    """The devices with the bands that they keep."""

    def __init__(self, network: Network, settled: PowerFlow | None = None) -> None:
        self.devices = devices = Regulators(network)
        self.low, self.high = devices.vm_low - SLACK_PU, devices.vm_high + SLACK_PU
        if settled:
            vm = settled.point.vm[devices.watched]
            self.low = np.where(vm < self.low, vm - NOTICED_PU, self.low)
            self.high = np.where(vm > self.high, vm + NOTICED_PU, self.high)

    def is_outside(self, vm: Floats) -> Bools:
        """From the watched voltages, along the last axis. A dead bus is not outside."""
        return np.asarray((vm > 0) & ((vm < self.low) | (vm > self.high)))

    def stuck(self, flow: PowerFlow) -> Ints:
        """The buses that are outside the band of a device in service."""
        devices = self.devices
        outside = self.is_outside(flow.point.vm[devices.watched])
        return np.unique(devices.watched[outside & devices.in_service(flow.topology)])

    def settle(self, flow: PowerFlow, *, q_limits: bool) -> PowerFlow:
        """The state once no device moves. Raises NoSolutionError if they collapse the grid."""
        devices, topology, iterations = self.devices, flow.topology, flow.iterations
        positions, in_service = devices.positions(flow.point), devices.in_service(topology)
        reversals, last_move = np.zeros(len(positions), int), np.zeros(len(positions))
        for _ in range(MOST_ROUNDS):
            outside = self.is_outside(flow.point.vm[devices.watched])
            may_move = in_service & outside & (devices.is_continuous | (reversals < MOST_REVERSALS))
            moves = np.zeros(len(positions))
            for group, slopes in _voltage_slopes(flow, devices, may_move, q_limits):
                vm = flow.point.vm[devices.watched[group[0]]]
                moves[group] = self._moves(group, slopes, vm, positions, 0.5 ** reversals[group])
            if not moves.any():
                break
            reversals += moves * last_move < 0
            positions, last_move = positions + moves, np.where(moves != 0, moves, last_move)
            start = devices.applied(flow.point, positions)
            y = branch_admittances(flow.network.branches, start.tap_ratio, topology.in_service)
            try:
                flow = solve_from(topology, start, y, q_limits=q_limits)
            except NoSolutionError as error:
                raise NoSolutionError(f"as the taps and shunts moved, {error}") from None
            iterations += flow.iterations
        return replace(flow, iterations=iterations)

    def _moves(
        self, group: Ints, slopes: Floats, vm: float, positions: Floats, boldness: Floats
    ) -> Floats:
        """For the devices that watch one bus."""
        devices = self.devices
        low, high = devices.vm_low[group], devices.vm_high[group]
        span = devices.most[group] - devices.least[group]
        inset = np.minimum((high - low) / 2, NOTICED_PU) * devices.is_continuous[group]
        wanted = np.clip(vm, low + inset, high - inset) - vm
        up = wanted * slopes > 0
        room = np.where(up, devices.most[group], devices.least[group]) - positions[group]
        able = (abs(slopes) * span > LEAST_REACH_PU) & (np.where(up, room, -room) > 1e-9)

        is_tap, each = devices.is_tap[group], np.arange(len(group))
        for gang in (able & is_tap, *(each == k for k in each[able & ~is_tap])):
            if not gang.any():
                continue
            size = (boldness * abs(wanted) / abs(slopes[gang]).sum()).clip(max=LONGEST_MOVE * span)
            moves = np.zeros(len(group))
            for k in each[gang]:
                now = positions[group[k]]
                moves[k] = devices.each[group[k]].moved(now, size[k] * (1 if up[k] else -1)) - now
            before, after = (np.maximum(low - v, v - high)[gang] for v in (vm, vm + slopes @ moves))
            if after.max() < before.max() - 1e-7:
                return moves
        return np.zeros(len(group))


def _voltage_slopes(
    flow: PowerFlow, devices: Regulators, chosen: Bools, q_limits: bool
) -> Iterator[tuple[Ints, Floats]]:
    """For each bus that the chosen devices watch: those devices, and its slope by each."""
    if not chosen.any():
        return
    newton, _ = set_up(flow.topology, flow.point, flow.admittances, q_limits=q_limits)
    newton.linearise()
    layout, branches, point, own = newton.layout, flow.network.branches, flow.point, newton.own

    # What a device adds to the power that leaves the two buses at its ends.
    taps, shunts = devices.element[devices.is_tap], devices.element[~devices.is_tap]
    y = by_ratio(branches, flow.admittances, point.tap_ratio, flow.topology.in_service)
    by_shunt = [-1j * point.vm[shunts] ** 2, np.zeros(len(shunts))]
    leaving = np.hstack([branch_flows(branches, y, point.voltage)[:, taps], by_shunt])
    ends = np.hstack([[branches.from_bus[taps], branches.to_bus[taps]], [shunts, shunts]])
    parts = np.stack([leaving.real * own.has_p[ends, 0], leaving.imag * own.has_q[ends, 0]], -1)

    for bus in np.unique(devices.watched[chosen]):
        adjoint = np.zeros((len(point.vm), 2))
        adjoint[layout.row_of[bus], 1] = point.vm[bus]
        block_lu.solve_transposed(layout.pattern, newton.factors.own, adjoint.ravel())
        group = np.flatnonzero(chosen & (devices.watched == bus))
        yield group, -(adjoint[layout.row_of[ends[:, group]]] * parts[:, group]).sum(axis=(0, 2))

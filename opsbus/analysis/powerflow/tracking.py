"""The power flow of a grid that is followed from moment to moment.

While only loads and outputs change, the equations, the factors and the last solution are all kept.
"""

from dataclasses import replace

import numpy as np

from opsbus.analysis.powerflow.chord import ChordNewton
from opsbus.analysis.powerflow.outputs import Outputs
from opsbus.analysis.powerflow.solve import TRUSTED_VM, PowerFlow, set_up, solve_power_flow
from opsbus.arrays import Complexes, Floats
from opsbus.grid.loads import link_injection
from opsbus.grid.network import Network, OperatingPoint

LONGEST_TURN = 0.5  # radians; further from the last solution, it may be another branch of them
_SETTINGS = "gen_vm", "gen_online", "branch_closed", "tap_ratio"


class Tracker:
    def __init__(self, network: Network, *, q_limits: bool) -> None:
        self.network, self.q_limits = network, q_limits
        self._last: PowerFlow | None = None
        self._kept: _Kept | None = None

    def solve(self, point: OperatingPoint) -> PowerFlow:
        """Raises NoSolutionError."""
        last, self._last, flow = self._last, None, None
        if last and self._has_only_drifted(last, point):
            self._kept = self._kept or _Kept(last, self.q_limits)
            flow = self._kept.solve(last, point)
        if not flow:
            self._kept, flow = None, solve_power_flow(self.network, point, q_limits=self.q_limits)
        self._last = flow
        return flow

    def _has_only_drifted(self, last: PowerFlow, point: OperatingPoint) -> bool:
        before = last.point
        pairs = ((getattr(before, name), getattr(point, name)) for name in _SETTINGS)
        return (
            not last.topology.depends_on_load
            and not self.network.has_varying_loads
            and before.shunt_change == point.shunt_change
            and before.other_shunt_change == point.other_shunt_change
            and all(old is new or np.array_equal(old, new) for old, new in pairs)
        )


class _Kept:
    def __init__(self, flow: PowerFlow, q_limits: bool) -> None:
        topology, point = flow.topology, flow.point
        self.newton, self.control = set_up(
            topology, point, flow.admittances, q_limits=q_limits, kind=ChordNewton
        )
        self.outputs, self.lane = Outputs(topology), np.ones(1, bool)
        self.fixed_q = self._fixed_reactive(flow, point)
        self.links = link_injection(flow.network)[self.outputs.buses]
        self.voltage: Complexes = self.newton.voltage()[:, 0]

    def _fixed_reactive(self, last: PowerFlow, point: OperatingPoint) -> Floats:
        return last.network.at_buses(point.gen_q * self.outputs.keeps_q) - point.load_q

    def _reschedule(self, last: PowerFlow, point: OperatingPoint) -> None:
        network, own, fixed_q = (
            last.network,
            self.newton.system.own,
            self._fixed_reactive(last, point),
        )
        change, self.fixed_q = fixed_q - self.fixed_q, fixed_q
        self.newton.will_reschedule(self.control.buses)
        generation = network.at_buses(point.gen_p * last.topology.running)
        own.p[:] = generation - point.load_p + network.buses.link_p
        own.q[:] += change
        self.control.shift(change)

    def solve(self, last: PowerFlow, point: OperatingPoint) -> PowerFlow | None:
        newton, buses, self.newton.steps = self.newton, self.outputs.buses, 0
        self._reschedule(last, point)
        with np.errstate(all="ignore"):
            if not self.control.solve(newton, self.lane)[0]:
                return None
        before, self.voltage = self.voltage, newton.voltage()[:, 0]
        vm, turn = abs(self.voltage), np.angle(self.voltage * before.conj())
        lowest = vm.min(where=last.topology.energised, initial=1)
        if lowest < TRUSTED_VM or abs(turn).max() > LONGEST_TURN:
            return None
        drawn = point.load_p[buses] + 1j * point.load_q[buses] - self.links
        gen_p, gen_q = self.outputs.meeting(point, newton.injections(buses)[:, 0] + drawn)
        solved = replace(point, vm=vm, va=last.point.va + turn, gen_p=gen_p, gen_q=gen_q)
        flow = PowerFlow(last.topology, solved, last.admittances, newton.steps)
        return flow.knowing(self.voltage)

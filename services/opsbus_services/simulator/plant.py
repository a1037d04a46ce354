"""The true grid: what time, events and set-points do to it."""

from dataclasses import replace

import numpy as np

from opsbus.analysis.powerflow.solve import PowerFlow, solve_power_flow
from opsbus.analysis.redispatch.solve import followed
from opsbus.arrays import Floats
from opsbus.grid.findings import UnitSetpoint
from opsbus.grid.live import LiveGrid
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.topology import find_topology
from opsbus_services.simulator.profile import Profile
from opsbus_services.simulator.scenario import Event

RAMP_PERIOD_S = 600  # of RAMP_10


class Plant:
    def __init__(
        self,
        network: Network,
        point: OperatingPoint,
        profile: Profile | None = None,
        *,
        q_limits: bool,
    ) -> None:
        self.network, self.profile, self.q_limits = network, profile, q_limits
        self.grid = LiveGrid.at(find_topology(network, point), point)
        self.time_s = 0.0
        self._ramp = (0.0, 0.0), (1.0, 1.0)  # two times, and the load's scale at each
        self._orders: dict[int, UnitSetpoint] = {}  # those still being followed

    def undergo(self, event: Event) -> None:
        tripped, restored = event.switching(self.network)
        self.grid = self.grid.after(tripped).after(restored, restored=True)
        if event.load_scale is not None:
            self._ramp = (
                (event.at_s, event.at_s + event.ramp_s),
                (self._scale(event.at_s), event.load_scale),
            )

    def follow(self, setpoints: list[UnitSetpoint]) -> None:
        self._orders |= {unit.id: unit for unit in setpoints}

    def advance(self, time_s: float) -> PowerFlow:
        """The state at a later time. Raises NoSolutionError if the grid has collapsed."""
        case, elapsed_s, self.time_s = self.network.point, time_s - self.time_s, time_s
        shares: Floats | float = self._scale(time_s) * (
            self.profile.at(time_s) if self.profile else 1.0
        )
        grid = self.grid.with_loads(
            np.arange(len(case.vm)), shares * case.load_p, shares * case.load_q
        )
        if self._orders:
            grid = LiveGrid.at(grid.topology, self._ramped(grid, elapsed_s))
        self.grid = grid
        flow = solve_power_flow(self.network, grid.point, q_limits=self.q_limits)
        self.grid = grid.starting_from(flow.point)
        return flow

    def _scale(self, time_s: float) -> float:
        times, scales = self._ramp
        return scales[1] if time_s >= times[1] else float(np.interp(time_s, times, scales))

    def _ramped(self, grid: LiveGrid, elapsed_s: float) -> OperatingPoint:
        now, ramp = grid.point.gen_p, self.network.generators.ramp_10
        wanted = followed(self.network, grid.point, list(self._orders.values()))
        reach = np.where(
            np.isfinite(ramp) & (ramp > 0), ramp.clip(max=1e9) * elapsed_s / RAMP_PERIOD_S, np.inf
        )
        gen_p = wanted.gen_p.clip(now - reach, now + reach)
        self._orders = {
            k: unit for k, unit in self._orders.items() if gen_p[k - 1] != wanted.gen_p[k - 1]
        }
        return replace(wanted, gen_p=gen_p)

"""The true grid: what events and set-points do to it, and what its meters would show."""

import time

import numpy as np

from opsbus.analysis.powerflow.solve import solve_power_flow
from opsbus.analysis.redispatch.solve import followed
from opsbus.bus.columns import power_flow_columns
from opsbus.bus.inputs import State
from opsbus.grid.findings import UnitSetpoint
from opsbus.grid.live import LiveGrid
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.topology import find_topology
from opsbus_services.simulator.scenario import Event

SOURCE = "simulator"


class Plant:
    def __init__(self, network: Network, point: OperatingPoint, *, q_limits: bool) -> None:
        self.network, self.q_limits = network, q_limits
        self.grid = LiveGrid.at(find_topology(network, point), point)

    def undergo(self, event: Event) -> None:
        tripped, restored = event.switching(self.network)
        self.grid = self.grid.after(tripped).after(restored, restored=True)
        if (scale := event.load_scale) is not None:
            case = self.network.point
            self.grid = self.grid.with_loads(
                np.arange(len(case.vm)), scale * case.load_p, scale * case.load_q
            )

    def follow(self, setpoints: list[UnitSetpoint]) -> None:
        self.grid = LiveGrid.at(
            self.grid.topology, followed(self.network, self.grid.point, setpoints)
        )

    def scan(self) -> State:
        """Raises NoSolutionError if the grid has collapsed."""
        flow = solve_power_flow(self.network, self.grid.point, q_limits=self.q_limits)
        self.grid = LiveGrid.at(flow.topology, flow.point)
        columns = power_flow_columns(flow)
        measured = {name: columns[name] for name in State.__struct_fields__ if name in columns}
        return State(time=time.time(), source=SOURCE, **measured)

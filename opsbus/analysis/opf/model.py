"""The unknowns of an optimal power flow, and the way from their values back to a grid state."""

from dataclasses import dataclass, replace

import numpy as np

from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.powerflow.start import linear_angles, smooth_magnitudes
from opsbus.arrays import Complexes, Floats
from opsbus.grid.admittance import Admittances, branch_admittances
from opsbus.grid.loads import Demand, link_injection
from opsbus.grid.network import Network, OperatingPoint
from opsbus.grid.sharing import share_change
from opsbus.grid.terminals import TerminalPower, Terminals
from opsbus.grid.topology import Topology
from opsbus.numerics.problem import Selection, Values, Variables

# Draws a cold start to the middle of each voltage band about as hard as one weak line would.
_PULL_TO_BAND = 10.0


@dataclass(eq=False)
class Model:
    """There is a variable for every bus and unit. Those out of action are constants."""

    topology: Topology
    point: OperatingPoint
    admittances: Admittances
    terminals: Terminals
    shunts: Complexes
    demand: Demand
    va: Variables
    vm: Variables
    p: Variables
    q: Variables
    shed: Variables | None = None  # the share of each bus's load that is cut
    _power: tuple[Values, TerminalPower] | None = None

    @classmethod
    def within_limits(
        cls, topology: Topology, start: OperatingPoint, outputs: tuple[Floats, Floats] | None = None
    ) -> "Model":
        """`outputs` is the range of the units' active outputs, if not their own."""
        network, live, running = topology.network, topology.energised, topology.running
        buses, generators = network.buses, network.generators
        y = branch_admittances(network.branches, start.tap_ratio, topology.in_service)
        swing = np.where(live & ~topology.slack, np.inf, 0)

        def of_units(name: str, *columns: np.ndarray) -> Variables:
            return Variables(name, *(np.where(running, column, 0) for column in columns))

        band = (np.where(live, column, 1) for column in (start.vm, buses.vm_min, buses.vm_max))
        return cls(
            topology,
            start,
            y,
            Terminals.of(network.branches, y, np.flatnonzero(topology.in_service)),
            network.shunts(start),
            Demand.of(network, start),
            va=Variables("angle", start.va, start.va - swing, start.va + swing),
            vm=Variables("voltage", *band),
            p=of_units(
                "active output", start.gen_p, *(outputs or generators.output_range(start.gen_p))
            ),
            q=of_units("reactive output", start.gen_q, generators.q_min, generators.q_max),
        )

    @property
    def network(self) -> Network:
        return self.topology.network

    @property
    def variables(self) -> list[Variables]:
        return [self.va, self.vm, self.p, self.q, *([self.shed] if self.shed else [])]

    @property
    def load(self) -> Demand:
        """The demand without the links, which cannot be shed."""
        return self.demand._replace(constant=self.demand.constant + link_injection(self.network))

    def cut(self, x: Values) -> Floats | float:
        return x[self.shed] if self.shed else 0.0

    def terminal_variables(self, terminals: Terminals) -> list[Selection]:
        """In the order of TerminalPower's derivatives."""
        near, far = terminals.near, terminals.far
        return [self.va.at(near), self.va.at(far), self.vm.at(near), self.vm.at(far)]

    def power(self, x: Values) -> TerminalPower:
        """Kept for the last `x`, since several constraints and their derivatives ask for it."""
        if self._power is None or self._power[0] is not x:
            self._power = x, self.terminals.power(x[self.va], x[self.vm])
        return self._power[1]

    def state(self, x: Values, iterations: int) -> PowerFlow:
        topology, vm = self.topology, x[self.vm]
        point = replace(
            self.point,
            vm=vm * topology.energised,
            va=x[self.va] * topology.energised,
            gen_p=x[self.p],
            gen_q=x[self.q],
            gen_vm=topology.setpoints_at(vm, self.point.gen_vm),
        )
        return PowerFlow(topology, point, self.admittances, iterations)


def cold_start(topology: Topology, point: OperatingPoint) -> OperatingPoint:
    """A start from the limits and the loads alone: the point's dispatch and voltages are unused."""
    buses, generators = topology.network.buses, topology.network.generators
    middle = ((buses.vm_min + buses.vm_max) / 2).clip(0.9, 1.1).clip(buses.vm_min, buses.vm_max)
    vm = smooth_magnitudes(topology, point, middle, np.full(len(buses), _PULL_TO_BAND))
    gen_p = np.zeros(len(generators)).clip(*generators.output_range(point.gen_p)) * topology.running
    demand, free = (point.load_p - buses.link_p) * topology.energised, ~generators.is_held
    gen_p = share_change(generators, gen_p, topology.running & free, demand.sum() - gen_p.sum())
    va = linear_angles(topology, point, np.zeros(len(buses)))
    bounded = np.isfinite(generators.q_min) & np.isfinite(generators.q_max)
    gen_q = np.where(bounded, np.nan_to_num([generators.q_min, generators.q_max]).mean(axis=0), 0)
    return replace(point, vm=vm, va=va, gen_p=gen_p, gen_q=gen_q)

"""What a solution asks of the slack and of the regulating units."""

import numpy as np

from opsbus.arrays import Complexes, Floats
from opsbus.grid.network import OperatingPoint
from opsbus.grid.sharing import ReactiveSplit, capacity_shares, share_change
from opsbus.grid.topology import Topology


class Outputs:
    def __init__(self, topology: Topology) -> None:
        self.topology, self.generators = topology, (generators := topology.network.generators)
        self.buses, self.place = np.unique(generators.bus, return_inverse=True)
        self.keeps_q = topology.running & ~topology.regulating
        self.reactive = ReactiveSplit(generators, topology.regulating, self.place)
        self.shares = capacity_shares(generators, topology.slack_units)
        self.on_slack = [
            (k, topology.running & (self.place == k))
            for k in np.flatnonzero(topology.slack[self.buses])
        ]

    def meeting(self, point: OperatingPoint, needed: Complexes) -> tuple[Floats, Floats]:
        """The units' P and Q, from the power that is `needed` at each of `buses`."""
        gen_p = point.gen_p * self.topology.running
        for place, units in self.on_slack:
            if np.count_nonzero(units) > 1:
                gen_p = share_change(
                    self.generators, gen_p, units, needed.real[place] - gen_p @ units
                )
            gen_p += (needed.real[place] - gen_p @ units) * self.shares * units  # past their limits
        return gen_p, self.reactive.of(needed.imag) + point.gen_q * self.keeps_q

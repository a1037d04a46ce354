"""The units of one island, which keep its balance together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opsbus.arrays import Bools, Floats
from opsbus.grid.network import Generators
from opsbus.grid.sharing import Sharing, UnitRanges
from opsbus.grid.topology import Topology


@dataclass(frozen=True, eq=False)
class Island:
    generators: Generators
    ranges: UnitRanges | None  # nil while the slack has no limits
    slack: list[int]  # its buses; one, unless the file gives the island several
    units: Bools  # those that run in it
    gen_p: Floats  # the schedule, for every unit of the grid
    shortfall: float = 0.0  # of a loss, what the schedule has no room for

    @cached_property
    def on_slack(self) -> Bools:
        return np.asarray(self.units & np.equal.outer(self.slack, self.generators.bus).any(axis=0))

    @cached_property
    def slack_range(self) -> tuple[float, float]:
        """For the active output of the slack's units together."""
        if self.ranges is None:
            return -np.inf, np.inf
        low = self.ranges.p_low[self.on_slack].sum()
        high = self.ranges.p_high[self.on_slack].sum()
        return float(low), float(high)

    @cached_property
    def others_output(self) -> float:
        return float(self.gen_p[self.units & ~self.on_slack].sum())

    @cached_property
    def others_rising(self) -> Sharing:
        return self._others(is_up=True)

    @cached_property
    def others_falling(self) -> Sharing:
        return self._others(is_up=False)

    def _others(self, *, is_up: bool) -> Sharing:
        return Sharing(self.generators, self.gen_p, self.units & ~self.on_slack, is_up, self.ranges)

    def beyond_slack(self, output: float) -> float:
        """How much of this output the slack has no room for. A surplus is negative."""
        low, high = self.slack_range
        return output - min(max(output, low), high)


def find_islands(topology: Topology, gen_p: Floats) -> dict[int, Island]:
    """Those that are energised, by label."""
    generators = topology.network.generators
    slack = np.flatnonzero(topology.slack)
    unit_island = topology.island[generators.bus]
    return {
        label: Island(
            generators,
            topology.ranges,
            slack[topology.island[slack] == label].tolist(),
            topology.running & (unit_island == label),
            gen_p,
        )
        for label in np.unique(topology.island[slack]).tolist()
    }

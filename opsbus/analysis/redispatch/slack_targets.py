"""What advice may ask of the slack in the intact grid: never more than it gave, past a limit."""

from dataclasses import dataclass

import numpy as np

from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.arrays import Floats, Ints
from opsbus.grid.outages import Criteria
from opsbus.grid.slack import OUTPUT_TOLERANCE, unit_ranges

CLOSE_ENOUGH = OUTPUT_TOLERANCE / 5


@dataclass(frozen=True, eq=False)
class SlackTargets:
    """Arrays have a row for P, a row for Q, and a column for each slack bus."""

    buses: Ints
    low: Floats  # the units' ranges
    high: Floats
    start: Floats

    @classmethod
    def of(cls, start: PowerFlow, criteria: Criteria) -> "SlackTargets":
        buses = np.flatnonzero(start.topology.slack & (not criteria.unlimited_slack))
        ranges = unit_ranges(start.topology, start.point)
        low = _at(buses, start, ranges.p_low, ranges.q_low)
        high = _at(buses, start, ranges.p_high, ranges.q_high)
        if not criteria.q_limits:
            low[1] = -np.inf
            high[1] = np.inf
        return cls(buses, low, high, _at(buses, start, start.point.gen_p, start.point.gen_q))

    def outputs(self, flow: PowerFlow) -> Floats:
        return _at(self.buses, flow, flow.point.gen_p, flow.point.gen_q)

    def excess(self, flow: PowerFlow) -> Floats:
        return _outside(self.outputs(flow), self.low, self.high)

    def is_further_out(self, flow: PowerFlow) -> bool:
        low = np.minimum(self.low, self.start)
        high = np.maximum(self.high, self.start)
        return bool(_outside(self.outputs(flow), low, high).any())


def _at(buses: Ints, flow: PowerFlow, *by_unit: Floats) -> Floats:
    on_slack = flow.topology.slack_units
    return np.array([flow.network.at_buses(np.where(on_slack, row, 0))[buses] for row in by_unit])


def _outside(values: Floats, low: Floats, high: Floats) -> Floats:
    return np.asarray((abs(values - values.clip(low, high)) - CLOSE_ENOUGH).clip(min=0))

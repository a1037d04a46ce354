"""The slack in a plan. It takes whatever the moves leave over, so that must be planned for too."""

from typing import NamedTuple

import numpy as np

from opsbus.analysis.contingency.aftermath import Aftermath
from opsbus.analysis.powerflow.solve import PowerFlow
from opsbus.analysis.redispatch.sensitivities import Adjoint
from opsbus.analysis.remedial.remedies import Remedies
from opsbus.arrays import Floats
from opsbus.grid.outages import Criteria
from opsbus.grid.slack import OUTPUT_TOLERANCE, unit_ranges

INSET = OUTPUT_TOLERANCE / 2  # linear steps land a little to either side of their aim
UNPLANNED_MW = 0.4  # the slack follows this much, such as a change in losses, with no call


class Row(NamedTuple):
    """slopes·moves ≤ room."""

    purpose: str  # balance, tidiness, hold or cure
    slopes: Floats
    room: float


class Slack:
    """Arrays have a row for P, a row for Q, and a column for each slack bus."""

    def __init__(self, origin: PowerFlow, remedies: Remedies, criteria: Criteria) -> None:
        self.remedies = remedies
        self.buses = np.flatnonzero(origin.topology.slack)
        self.unplanned = UNPLANNED_MW / origin.network.base_mva
        outputs = remedies.outputs
        self.own = np.zeros((len(self.buses), len(remedies.units)))
        unit_bus = origin.network.generators.bus[outputs.running]
        self.own[:, remedies.place_of(outputs)] = self.buses[:, None] == unit_bus
        self.start = self.outputs(origin)

        ranges = unit_ranges(origin.topology, origin.point)
        self.low = self._summed(origin, ranges.p_low, ranges.q_low)
        self.high = self._summed(origin, ranges.p_high, ranges.q_high)
        unlimited = [criteria.unlimited_slack, criteria.unlimited_slack or not criteria.q_limits]
        self.low[unlimited] = -np.inf
        self.high[unlimited] = np.inf
        violations = origin.violations(criteria)
        self.needs_cure = [
            any(one.kind == kind and not one.known for one in violations)
            for kind in ("generation", "reactive")
        ]
        # It is never taken further out, nor faster than its ramp.
        self.least = np.minimum(self.low + INSET, self.start)
        self.most = np.maximum(self.high - INSET, self.start)
        for row in np.flatnonzero(~np.array(self.needs_cure)):
            is_outside = (self.start[row] < self.low[row]) | (self.start[row] > self.high[row])
            self.least[row] -= INSET * is_outside
            self.most[row] += INSET * is_outside
        self.ramp = self.own @ remedies.ranges.low, self.own @ remedies.ranges.high

    def _summed(self, flow: PowerFlow, *by_unit: Floats) -> Floats:
        on_slack = flow.topology.slack_units
        at_buses = flow.network.at_buses
        return np.array([at_buses(np.where(on_slack, row, 0))[self.buses] for row in by_unit])

    def outputs(self, flow: PowerFlow) -> Floats:
        return self._summed(flow, flow.point.gen_p, flow.point.gen_q)

    def excess(self, flow: PowerFlow) -> float:
        outputs = self.outputs(flow)
        return float(abs(outputs - outputs.clip(self.low, self.high))[self.needs_cure].sum())

    def is_as_planned(self, flow: PowerFlow, moves: Floats) -> bool:
        outputs = self.outputs(flow)
        unplanned = outputs[0] - self.start[0] - self.own @ moves
        is_inside = abs(outputs - outputs.clip(self.least, self.most)).max() <= INSET
        return bool(is_inside and abs(unplanned).max() <= 2 * self.unplanned)

    def rows(self, intact: Adjoint, moves: Floats) -> list[Row]:
        """Linearised at the power flow of these moves."""
        flow = intact.flow
        outputs = self.outputs(flow)
        rows = []

        def between(purpose: str, slopes: Floats, now: float, low: float, high: float) -> None:
            at_zero = float(now - slopes @ moves)
            for side, limit in ((1, high), (-1, low)):
                if np.isfinite(limit):
                    rows.append(Row(purpose, side * slopes, side * (limit - at_zero)))

        for column, bus in enumerate(self.buses.tolist()):
            by_state = intact.slopes(intact.injection(bus).terms)
            slopes = self.remedies.sensitivities(flow, Aftermath.none(flow), by_state)
            own = self.own[column]
            change = outputs[0, column] - self.start[0, column]
            unplanned = change - own @ moves
            between("balance", slopes.real - own, unplanned, -self.unplanned, self.unplanned)
            between("tidiness", slopes.real - own, unplanned, 0, 0)
            if self.ramp[0][column] < self.ramp[1][column]:
                between("hold", slopes.real, change, self.ramp[0][column], self.ramp[1][column])
            for part, by_moves in enumerate((slopes.real, slopes.imag)):
                at = part, column
                between("hold", by_moves, outputs[at], self.least[at], self.most[at])
                if self.needs_cure[part]:
                    inset = min(INSET, (self.high[at] - self.low[at]) / 2)
                    between(
                        "cure", by_moves, outputs[at], self.low[at] + inset, self.high[at] - inset
                    )
        return rows

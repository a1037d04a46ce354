"""A unit is not given a voltage set-point that would take it past its Mvar limits.

It could not reach it. Beside a unit that holds another voltage, it would only pass Mvar round.
"""

import numpy as np

from opsbus.analysis.contingency.aftermath import Aftermath
from opsbus.analysis.redispatch.sensitivities import Adjoint
from opsbus.analysis.remedial.remedies import Remedies
from opsbus.analysis.remedial.slack import Row
from opsbus.arrays import Floats

TOLERANCE = 1e-4  # per unit


class ReactiveRoom:
    """Linearised before any action, and only for the set-points that a plan has changed."""

    def __init__(self, before: Adjoint, moves: Floats, remedies: Remedies, q_limits: bool) -> None:
        self.before = before
        self.moves = moves
        self.remedies = remedies
        self.q_limits = q_limits
        self.rows: list[Row] = []  # those that a plan has passed
        self._spare: dict[int, list[Row]] = {}  # the others, by set-point

    def add_passed(self, moves: Floats) -> bool:
        """Returns whether these moves pass a limit that had no row."""
        if not self.q_limits:
            return False
        place = self.remedies.place_of(self.remedies.voltages)
        count = len(self.rows)
        for setting in (place.start + np.flatnonzero(moves[place])).tolist():
            if setting not in self._spare:
                self._spare[setting] = self._limits_of(setting)
            spare: list[Row] = []
            for row in self._spare[setting]:
                is_passed = row.slopes @ moves > row.room + TOLERANCE
                (self.rows if is_passed else spare).append(row)
            self._spare[setting] = spare
        return len(self.rows) > count

    def _limits_of(self, setting: int) -> list[Row]:
        flow = self.before.flow
        units = sorted(self.remedies.units[setting])
        buses = np.unique(flow.network.generators.bus[units]).tolist()
        terms = [term for bus in buses for term in self.before.injection(bus).terms]
        by_state = self.before.slopes(terms)
        slopes = self.remedies.sensitivities(flow, Aftermath.none(flow), by_state).imag
        q = flow.point.gen_q[units].sum()
        q_min, q_max = (limits[units].sum() for limits in flow.topology.reactive_range)
        at_start = float(slopes @ self.moves)
        return [
            Row("hold", slopes, max(q_max - q, 0) + at_start),
            Row("hold", -slopes, max(q - q_min, 0) - at_start),
        ]

"""Reactive limits, as a loop around Newton's method.

A bus holds its voltage until its units together reach a limit, and then holds that output. It
returns to voltage control when its voltage passes the set-point again.
"""

from dataclasses import dataclass, replace

import numpy as np

from opsbus.analysis.powerflow.newton import TOLERANCE, Newton
from opsbus.arrays import Bools, Floats, Ints

MAX_RELEASES = 3  # then a bus stays at its limit, so that the loop ends
MAX_ROUNDS = 60
# Clear switches are made at a rough solution, to save the steps that would polish it.
ROUGH_TOLERANCE = 1e-3
MARGIN = 10  # a limit must be passed by this many times the mismatch tolerance


@dataclass(frozen=True, eq=False)
class VoltageControl:
    """A row for each bus with regulating units, and a column for each lane."""

    buses: Ints
    vm_set: Floats
    q_low: Floats  # limits on the net injection; infinite where there are none
    q_high: Floats
    pinned: Ints  # +1 at the upper limit, -1 at the lower, 0 holding the voltage or out of action

    def in_lanes(self, width: int) -> "VoltageControl":
        names = "vm_set", "q_low", "q_high", "pinned"
        return replace(self, **{name: getattr(self, name).repeat(width, axis=1) for name in names})

    def solve(self, newton: Newton, lanes: Bools) -> Bools:
        """Solve these lanes within the limits. Returns those that converged."""
        if np.isinf(self.q_low).all() and np.isinf(self.q_high).all():
            return newton.solve(lanes, TOLERANCE)
        releases = np.zeros_like(self.pinned)
        tolerance, settled = ROUGH_TOLERANCE, np.zeros_like(lanes)
        for _ in range(MAX_ROUNDS):
            lanes = newton.solve(lanes, tolerance)
            switched = self._switch(newton, lanes, MARGIN * tolerance, releases)
            if tolerance == TOLERANCE:
                settled |= lanes & ~switched
                lanes = lanes & switched
                if not lanes.any():
                    break
            tolerance = ROUGH_TOLERANCE if switched.any() else TOLERANCE
        return settled

    def _switch(self, newton: Newton, lanes: Bools, margin: float, releases: Ints) -> Bools:
        q = newton.reactive_injections(self.buses)
        beyond = (q > self.q_high + margin) | (q < self.q_low - margin)
        rows, lane = pin = np.nonzero(beyond & (self.pinned == 0) & lanes)

        held = np.flatnonzero(self.pinned.any(axis=1))
        overshoot = self.pinned[held] * (abs(newton.voltage(self.buses[held])) - self.vm_set[held])
        may_leave = (releases[held] < MAX_RELEASES) & (self.q_low[held] < self.q_high[held])
        freed, freed_lane = np.nonzero((overshoot > margin / MARGIN) & may_leave & lanes)
        release = held[freed], freed_lane

        if len(rows):
            self.pinned[pin] = np.where(q[pin] > self.q_high[pin], 1, -1)
            newton.will_change(self.buses[rows])
            newton.own.q[self.buses[rows], lane] = q[pin].clip(self.q_low[pin], self.q_high[pin])
            newton.own.has_q[self.buses[rows], lane] = 1
        if len(freed):
            releases[release] += 1
            self.release(newton, *release)
        return np.bincount(np.append(lane, freed_lane), minlength=len(lanes)) > 0

    def release(self, newton: Newton, rows: Ints, lanes: Ints | int) -> None:
        self.pinned[rows, lanes] = 0
        newton.will_change(self.buses[rows])
        newton.own.has_q[self.buses[rows], lanes] = 0
        newton.set_magnitude(self.buses[rows], lanes, self.vm_set[rows, lanes])

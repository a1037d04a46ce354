"""The power flow as least squares, for the trust-region method.

The unknowns are those of `kernels`. The residuals are the power that each bus needs beyond its
schedule. With free voltages, a regulating bus's schedule is its units' whole reactive range.
"""

from functools import lru_cache

import numpy as np

from opsbus.analysis.powerflow.kernels import MAX_RELEASES
from opsbus.analysis.powerflow.layout import Layout
from opsbus.analysis.powerflow.newton import TOLERANCE, Newton
from opsbus.analysis.powerflow.reactive_limits import (
    MARGIN,
    ROUGH_TOLERANCE,
    VoltageControl,
)
from opsbus.analysis.powerflow.remote import MISMATCH_PER_VOLTAGE
from opsbus.arrays import Complexes, Floats
from opsbus.grid.network import Buses
from opsbus.numerics.trust_region import Shape, least_residuals

MOST_ITERATIONS, MOST_ROUNDS = 100, 8
FIRST_FLOOR = 0.8  # far from a solution, every mismatch shrinks as the voltages do
ANY_VOLTAGE = 0.2, 2.0  # bounds that only keep the equations meaningful


@lru_cache(maxsize=2)
def _shape_of(layout: Layout) -> Shape:
    return Shape(layout.rows.start, layout.rows.column)


class Balances:
    """It moves the voltages of a Newton solver, and adds to its steps. Arrays are by row."""

    def __init__(self, newton: Newton, control: VoltageControl) -> None:
        self.newton, self.control, self.shape = newton, control, _shape_of(newton.layout)
        self.bus, self.unit_rows = newton.layout.rows.bus, newton.layout.row_of[control.buses]
        self.low, self.high = np.zeros((2, len(self.bus), 2))  # of the power beyond the schedule
        self.is_live = newton.voltage(self.bus)[:, 0] != 0
        self.scale, self.excess = np.ones_like(self.low), np.zeros_like(self.low)
        self._at: Floats | None = None

    def hold_setpoints(self, *, starts_near: bool) -> bool:
        """Whether it solves. Units meet their reactive limits at the closest point too."""
        newton, control, lane = self.newton, self.control, np.ones(1, bool)
        releases, floor = (
            np.zeros_like(control.pinned),
            ANY_VOLTAGE[0] if starts_near else FIRST_FLOOR,
        )
        for _ in range(MOST_ROUNDS):
            is_near = self._minimise(self._band(floor), ROUGH_TOLERANCE)
            if not is_near and self._lowest_vm() < floor + 1e-3 and floor > ANY_VOLTAGE[0]:
                floor = ANY_VOLTAGE[0]
                is_near = self._minimise(self._band(floor), ROUGH_TOLERANCE)
            # One that is still asked for more than its limit gains nothing by its release.
            kept = np.int8(MAX_RELEASES) * (control.pinned * self.excess[self.unit_rows, 1:] > 0)
            switched = control.switch(
                newton, lane, MARGIN * ROUGH_TOLERANCE, counts := releases + kept
            )
            releases = counts - kept
            if not switched.any() and (not is_near or control.solve(newton, lane).all()):
                return is_near
        self._minimise(self._band(floor), ROUGH_TOLERANCE)
        return False

    def free_voltages(self, buses: Buses) -> bool:
        """Whether it finds a point inside the voltage bands and the reactive limits."""
        newton, control, rows = self.newton, self.control, self.unit_rows
        newton.own.has_q[control.buses], newton.own.q[control.buses], newton.remote = 1, 0, None
        self.low[rows, 1], self.high[rows, 1] = control.q_low[:, 0], control.q_high[:, 0]
        least = buses.vm_min[self.bus].clip(min=ANY_VOLTAGE[0])
        return self._minimise(np.array([least, buses.vm_max[self.bus].clip(min=least)]), TOLERANCE)

    def shortfalls(self) -> Complexes:
        """By bus: the power that it lacks at the present voltages."""
        by_row = self.excess * (self.scale == 1)
        return np.asarray(by_row @ [1, 1j])[self.newton.layout.row_of]

    def _lowest_vm(self) -> float:
        return float(abs(self.newton.voltage(self.bus[self.is_live])).min())

    def _band(self, floor: float) -> Floats:
        """A bus at a reactive limit may pass its set-point just enough to be released."""
        control, band = self.control, np.repeat([[floor], [ANY_VOLTAGE[1]]], len(self.bus), axis=1)
        for end, side in enumerate((-1, 1)):
            at_limit = (control.pinned[:, 0] == side) & ~control.in_group
            edge = control.vm_set[at_limit, 0] + side * 2 * ROUGH_TOLERANCE
            band[end, self.unit_rows[at_limit]] = edge
        return np.sort(band, axis=0)

    def _minimise(self, band: Floats, tolerance: float) -> bool:
        newton, own = self.newton, self.newton.own
        self.scale[:] = 1
        if remote := newton.remote:  # a regulator's stiff row would drown the others
            pull = newton.gain * remote.following[:, 0] / MISMATCH_PER_VOLTAGE
            self.scale[newton.layout.row_of[remote.buses], 1] = 1 / pull.clip(min=1)
        logarithm = np.log(np.where(self.is_live, newton.voltage(self.bus)[:, 0], 1))
        start = np.column_stack([logarithm.imag, logarithm.real])
        is_free = np.hstack([own.has_p, own.has_q])[self.bus] > 0
        low, high = (
            np.where(is_free, np.column_stack([np.full(len(vm), side), np.log(vm)]), start).ravel()
            for side, vm in zip((-np.inf, np.inf), band, strict=True)
        )
        ranges = self.low.ravel(), self.high.ravel()
        x, excess, steps = least_residuals(
            self, ranges, start.ravel(), (low, high), tolerance, MOST_ITERATIONS
        )
        self._move_to(x)
        self.excess[:], newton.steps = excess.reshape(-1, 2), newton.steps + steps
        return bool(abs(excess).max() < tolerance)

    def _move_to(self, x: Floats) -> None:
        if x is not self._at:
            self._at, voltage = x, np.exp(x[1::2] + 1j * x[::2]) * self.is_live
            self.newton.system.voltage[:] = voltage.view(float)

    def values(self, x: Floats) -> Floats:
        self._move_to(x)
        return np.ravel(-self.newton.mismatches() * self.scale)

    def jacobian(self, x: Floats) -> Floats:
        self._move_to(x)
        blocks = self.newton.jacobian()
        if self.newton.remote:
            blocks *= np.repeat(self.scale, np.diff(self.shape.start), axis=0)[:, :, None]
        return blocks

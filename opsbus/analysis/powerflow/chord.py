"""Newton's method on factors that are kept, for states near one that is solved.

`ChordNewton` follows one state as it drifts. `LaneNewton` solves sixteen variations of a state at
once, on single-precision factors that are mostly that state's. Factors only steer the iteration:
convergence is always judged on the true mismatch, in double precision.
"""

import numpy as np

from opsbus.analysis.powerflow import kernels
from opsbus.analysis.powerflow.kernels import Equations
from opsbus.analysis.powerflow.newton import MAX_STEPS, TOLERANCE, Newton
from opsbus.analysis.powerflow.remote import SINGLE_PRECISION_GAIN, RemoteHold
from opsbus.arrays import Bools, Floats, Ints
from opsbus.numerics import block_lu
from opsbus.numerics.lanes import WIDTH, zeros

# The share of the mismatch that a step leaves: factors are renewed above one, and given up at the
# other.
SLOW, HOPELESS = 0.03, 0.6
REACH = 2  # in branches: how far round a change the Jacobian is renewed


class ChordNewton(Newton):
    _age = 0  # steps since the factors were renewed
    _rate: Floats = np.zeros(1)

    def solve(self, lanes: Bools, tolerance: float, most_steps: int = MAX_STEPS) -> Bools:
        error = self.mismatch() if self._left is None else self._left
        pending, matrix = lanes & (error >= tolerance), (self.layout.pattern, self.factors)
        for step in range(most_steps):
            if not np.count_nonzero(pending):
                break
            if not self._factors_fit or self._is_worth_renewing(error, pending):
                self._renew()
                self._age = 0
            self._length[:], self.steps, self._age = pending, self.steps + 1, self._age + 1
            self.lane_steps += pending
            kernels.advance(self.system, *matrix, self._step, self._length, self._error)
            before, error = error, self.mismatch() if self.remote else self._error.flatten()
            self._rate = error / before
            pending &= error >= tolerance
            if step >= 2:
                pending &= self._rate < HOPELESS
        self._left = error
        return lanes & (error < tolerance)

    def _is_worth_renewing(self, error: Floats, pending: Bools) -> bool:
        return bool(self._rate[0] > SLOW)

    def _renew(self) -> None:
        self.linearise()


class LaneNewton(ChordNewton):
    """Call `reset`, change `own`, then solve. With `share_factors` off, it is full Newton."""

    most_setbacks = 2  # the other lanes are waiting, and a solve alone has the last word

    def __init__(self, base: Newton) -> None:
        self.gain = base.gain = SINGLE_PRECISION_GAIN
        base.linearise()
        self.base, self.share_factors = base, True
        lanes, exact, equations = (WIDTH,), base.factors.own, base.system.own
        system = base.system._replace(
            own=Equations(*(zeros(len(array), lanes) for array in equations)),
            is_own=np.zeros_like(base.system.is_own),
            voltage=zeros(len(base.system.voltage), lanes),
        )
        own = zeros(len(exact), lanes, np.float32)
        self._prepare(base.layout, system, exact.astype(np.float32), own)
        self._unwound = np.zeros_like(exact)  # the base's matrix, less the changed rows
        self._changed, self._rows = np.zeros_like(system.is_own), np.zeros(0, int)

    def reset(self, remote: RemoteHold | None) -> None:
        """Put the base state in every lane."""
        self.system.is_own[:] = self._changed[:] = self._factors_fit = False
        kernels.copy_to_lanes(self.base.system.voltage, self.system.voltage)
        self.remote, self.steps, self._left, self.lane_steps[:] = remote, 0, None, 0
        if remote:
            self.will_reschedule(remote.buses)

    def will_reschedule(self, buses: Ints) -> None:
        super().will_reschedule(buses)
        kernels.make_own(self.system, self.layout.row_of[buses])

    def will_change(self, buses: Ints) -> None:
        super().will_change(buses)
        self._changed[self.layout.row_of[buses]] = True

    def solve(self, lanes: Bools, tolerance: float, most_steps: int = MAX_STEPS) -> Bools:
        method = ChordNewton if self.share_factors else Newton
        return method.solve(self, lanes, tolerance, most_steps)

    def _is_worth_renewing(self, error: Floats, pending: Bools) -> bool:
        """The first step moves the voltages round a change most of the way to where they end."""
        if self._age < min(self.steps, 2) or not len(self._rows):
            return False
        expected = error * self._rate ** min(self.steps, 2)
        return bool(np.count_nonzero(pending & (expected > TOLERANCE)))

    def _renew(self) -> None:
        """Swap the changed rows of the base Jacobian for each lane's, and redo their pivots."""
        pattern, factors = self.layout.pattern, self.factors
        if not self._factors_fit:
            kernels.widen(
                self.layout.rows, self._changed, 0 if self.steps else REACH, factors.is_own
            )
            self._rows = np.flatnonzero(self._changed)
            block_lu.unwind(pattern, factors.is_own, self.base.factors.own, self._unwound)
            self.base.add_jacobian(self._rows, self._unwound, -1.0)
        block_lu.spread(pattern, factors, self._unwound)
        self.add_jacobian(self._rows, factors.own, 1.0)
        block_lu.factorise(pattern, factors)
        self._factors_fit = True

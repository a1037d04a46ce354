"""Newton's method on the power-flow equations.

`Newton` solves one state, in double precision. `LaneNewton` solves sixteen variations of a solved
state at once, with single-precision factors that are mostly that state's. Factors only steer the
iteration: convergence is always judged on the true mismatch, in double precision.
"""

import numpy as np

from opsbus.analysis.powerflow import kernels
from opsbus.analysis.powerflow.kernels import Equations, System
from opsbus.analysis.powerflow.layout import Layout
from opsbus.analysis.powerflow.remote import (
    EXACT_GAIN,
    MISMATCH_PER_VOLTAGE,
    SINGLE_PRECISION_GAIN,
    RemoteHold,
)
from opsbus.arrays import Bools, Complexes, Floats, Ints
from opsbus.numerics import block_lu
from opsbus.numerics.lanes import WIDTH, zeros

TOLERANCE = 1e-8  # the largest power mismatch at any bus, per unit
MAX_STEPS = 25
# Far from a solution a full step can leap to the low-voltage branch, or to nowhere.
LONGEST_TURN, LONGEST_GROWTH = 1.0, 0.25


class Newton:
    """Arrays that callers see have a last axis of lanes, here of length one."""

    most_setbacks = 8  # steps that do not lower the mismatch, before a solve is given up
    gain = EXACT_GAIN
    remote: RemoteHold | None = None

    def __init__(
        self, layout: Layout, equations: Equations, voltage: Complexes, current_load: Complexes
    ) -> None:
        parts, current = (
            np.asarray(values[layout.rows.bus], complex).view(float)
            for values in (voltage, current_load)
        )
        is_own, current = np.zeros(len(voltage), bool), current if current.any() else current[:0]
        system = System(layout.rows, equations, equations, is_own, parts, current)
        values = zeros(4 * layout.pattern.block_count, ())
        self._prepare(layout, system, values, values)

    def _prepare(self, layout: Layout, system: System, shared: Floats, own: Floats) -> None:
        size, lanes = len(layout.row_of), system.voltage.shape[1:]
        self.layout, self.system, self.steps = layout, system, 0
        self.factors = block_lu.Factors(shared, own, np.ones(size, bool))
        self.width = WIDTH if lanes else 1
        self.own = Equations(*(array.reshape(-1, self.width) for array in system.own))
        self._parts = system.voltage.reshape(size, 2, self.width)
        self._step = zeros(2 * size, lanes, own.dtype)
        self._length, self._squared = zeros(1, lanes), zeros(1, lanes)

    def voltage(self, buses: Ints | slice = slice(None)) -> Complexes:
        parts = self._parts[self.layout.row_of[buses]]
        voltage: Complexes = parts[:, 0] + 1j * parts[:, 1]
        return voltage

    def set_magnitude(self, buses: Ints, lanes: Ints | int, vm: Floats | float) -> None:
        rows = self.layout.row_of[buses]
        parts = self._parts[rows, :, lanes]
        self._parts[rows, :, lanes] = parts * (vm / np.hypot(*parts.T))[:, None]

    def reactive_injections(self, buses: Ints) -> Floats:
        out = zeros(len(buses), self.system.voltage.shape[1:])
        kernels.reactive_injections(self.system, self.layout.row_of[buses], out)
        return out.reshape(-1, self.width)

    def will_change(self, buses: Ints) -> None:
        """Call before changing these buses' admittances or kinds in `own`."""

    def mismatch(self) -> Floats:
        """The largest mismatch in each lane."""
        if remote := self.remote:
            following, q = remote.following, self.own.q
            fair = remote.fair_outputs(self.reactive_injections(remote.buses))
            q[remote.buses] = np.where(following > 0, fair, q[remote.buses])
        kernels.mismatch(self.system, self._step, self._squared)
        largest: Floats = np.sqrt(self._squared.ravel())
        if remote:
            sag = (remote.vm_set - abs(self.voltage(remote.targets))) * (following > 0)
            rows = self.layout.row_of[remote.buses]
            self._step.reshape(self._parts.shape)[rows, 1] += self.gain * following * sag
            largest = np.maximum(largest, MISMATCH_PER_VOLTAGE * abs(sag).max(axis=0))
        return largest

    def mismatches(self) -> Floats:
        """Scheduled less actual P and Q, by row. Only for one lane."""
        self.mismatch()
        return self._step.reshape(-1, 2)

    def jacobian(self) -> Floats:
        """Its block for each entry of the admittance matrix. Only for one lane."""
        self._fill_jacobian()
        blocks: Floats = self.factors.own.reshape(-1, 2, 2).take(self.layout.rows.block, axis=0)
        return blocks

    def linearise(self) -> None:
        """Factorise the whole Jacobian at the present voltages."""
        self._fill_jacobian()
        block_lu.factorise(self.layout.pattern, self.factors)

    def _fill_jacobian(self) -> None:
        self.factors.is_own[:] = True
        self.factors.own.fill(0)
        self._add_jacobian(self, np.arange(len(self._parts)), 1.0)

    def _add_jacobian(self, of: "Newton", rows: Ints, sign: float) -> None:
        kernels.add_jacobian(of.system, rows, self.factors.own, sign)
        if remote := of.remote:
            chosen = np.isin(self.layout.row_of[remote.buses], rows, kind="table")
            slopes = sign * self.gain * remote.following * abs(of.voltage(remote.targets))
            blocks = self.factors.own.reshape(-1, 4, self.width)
            blocks[self.layout.hold_block[remote.buses[chosen]], 3] += slopes[chosen]

    def solve(self, lanes: Bools, tolerance: float, most_steps: int = MAX_STEPS) -> Bools:
        """Iterate these lanes. Returns those that reached the tolerance."""
        least, setbacks = np.full(self.width, np.inf), np.zeros(self.width, int)
        for _ in range(most_steps):
            error = self.mismatch()
            setbacks += ~(error < least)
            least = np.fmin(least, error)
            pending = lanes & (error >= tolerance) & (setbacks < self.most_setbacks)
            if not pending.any():
                break
            self.linearise()
            block_lu.solve(self.layout.pattern, self.factors, self._step)
            turn, growth = abs(self._step).reshape(self._parts.shape).max(axis=0)
            too_long = np.maximum(turn / LONGEST_TURN, growth / LONGEST_GROWTH)
            self._move(pending / np.maximum(1, too_long))
        else:
            error = self.mismatch()
        return lanes & (error < tolerance)

    def _move(self, length: Floats | Bools) -> None:
        self._length[:] = length
        kernels.move_voltages(self.system, self._step, self._length)
        self.steps += 1


class LaneNewton(Newton):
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
        self._scratch = np.zeros_like(exact)
        self._changed = np.zeros_like(system.is_own)  # by row
        self._factors_fit = False

    def reset(self, remote: RemoteHold | None) -> None:
        """Put the base state in every lane."""
        self.system.is_own[:] = self._changed[:] = self._factors_fit = False
        kernels.copy_to_lanes(self.base.system.voltage, self.system.voltage)
        self.remote = remote
        if remote:
            self.will_reschedule(remote.buses)

    def will_reschedule(self, buses: Ints) -> None:
        """Call before changing only these buses' injections in `own`."""
        kernels.make_own(self.system, self.layout.row_of[buses])

    def will_change(self, buses: Ints) -> None:
        self.will_reschedule(buses)
        self._changed[self.layout.row_of[buses]] = True
        self._factors_fit = False

    def solve(self, lanes: Bools, tolerance: float, most_steps: int = MAX_STEPS) -> Bools:
        if not self.share_factors:
            return super().solve(lanes, tolerance, most_steps)
        error = self.mismatch()
        pending = lanes & (error >= tolerance)
        for step in range(most_steps):
            if not pending.any():
                break
            if not self._factors_fit:
                self._linearise_changed_rows()
            block_lu.solve(self.layout.pattern, self.factors, self._step)
            self._move(pending)
            before, error = error, self.mismatch()
            pending &= error >= tolerance
            if step >= 2:
                pending &= _worth_waiting_for(before, error, pending, tolerance)
        return lanes & (error < tolerance)

    def _linearise_changed_rows(self) -> None:
        """Swap those rows of the base Jacobian for each lane's, and redo the pivots they reach."""
        rows, pattern, factors = np.flatnonzero(self._changed), self.layout.pattern, self.factors
        kernels.mark_neighbours(self.layout.rows, rows, factors.is_own)
        block_lu.reopen(pattern, factors, self.base.factors.own, self._scratch)
        self._add_jacobian(self.base, rows, -1.0)
        self._add_jacobian(self, rows, 1.0)
        block_lu.factorise(pattern, factors)
        self._factors_fit = True


# Full Newton for a whole batch takes about as long as this many steps on shared factors.
_NEWTON_COST = 32


def _worth_waiting_for(before: Floats, error: Floats, pending: Bools, tolerance: float) -> Bools:
    """Which lanes finish sooner here, at their present rate, than in a batch of full Newton."""
    with np.errstate(all="ignore"):
        steps_left = np.log(error / tolerance) / np.log(before / error)
    steps_left = np.where(pending & (steps_left > 0), steps_left, np.inf)
    waits = np.append(0, np.sort(steps_left))
    longest = waits[np.argmin(waits - np.arange(len(waits)) * _NEWTON_COST / WIDTH)]
    worth: Bools = steps_left <= longest
    return worth

"""Newton's method on the power-flow equations."""

import numpy as np

from opsbus.analysis.powerflow import kernels
from opsbus.analysis.powerflow.kernels import Equations, System
from opsbus.analysis.powerflow.layout import Layout
from opsbus.analysis.powerflow.remote import EXACT_GAIN, MISMATCH_PER_VOLTAGE, RemoteHold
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
    _left: Floats | None = None  # the mismatch that the last step left, while that still holds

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
        self.layout, self.system, self.steps, self._factors_fit = layout, system, 0, False
        self.factors = block_lu.Factors(shared, own, np.ones(size, bool))
        self.width = WIDTH if lanes else 1
        self.lane_steps = np.zeros(self.width, int)
        self.own = Equations(*(array.reshape(-1, self.width) for array in system.own))
        self.parts = system.voltage.reshape(size, 2, self.width)
        self._step = zeros(2 * size, lanes, own.dtype)
        self._length, self._error = zeros(1, lanes), zeros(1, lanes)

    def voltage(self, buses: Ints | slice = slice(None)) -> Complexes:
        return _as_complex(self.parts.take(self.layout.row_of[buses], axis=0))

    def set_magnitude(self, buses: Ints, lanes: Ints | int, vm: Floats | float) -> None:
        rows = self.layout.row_of[buses]
        parts = self.parts[rows, :, lanes]
        self.parts[rows, :, lanes] = parts * (vm / np.hypot(*parts.T))[:, None]

    def injections(self, buses: Ints) -> Complexes:
        return _as_complex(self._injections(buses))

    def reactive_injections(self, buses: Ints) -> Floats:
        return np.ascontiguousarray(self._injections(buses)[:, 1])

    def _injections(self, buses: Ints) -> Floats:
        out = np.empty((2 * len(buses), *self.system.voltage.shape[1:]))
        kernels.injections(self.system, self.layout.row_of[buses], out)
        return out.reshape(-1, 2, self.width)

    def will_reschedule(self, buses: Ints) -> None:
        """Call before changing only these buses' injections in `own`."""
        self._left = None

    def will_change(self, buses: Ints) -> None:
        """Call before changing these buses' admittances or kinds in `own`."""
        self.will_reschedule(buses)
        self._factors_fit = False

    def mismatch(self) -> Floats:
        """The largest mismatch in each lane."""
        if remote := self.remote:
            following, q = remote.following, self.own.q
            fair = remote.fair_outputs(self.reactive_injections(remote.buses))
            q[remote.buses] = np.where(following > 0, fair, q[remote.buses])
        kernels.mismatch(self.system, self._step, self._error)
        largest = self._error.flatten()
        if remote:
            sag = (remote.vm_set - abs(self.voltage(remote.targets))) * (following > 0)
            rows = self.layout.row_of[remote.buses]
            self._step.reshape(self.parts.shape)[rows, 1] += self.gain * following * sag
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
        self._factors_fit = True

    def _fill_jacobian(self) -> None:
        self._factors_fit = False
        self.factors.is_own[:] = True
        self.factors.own.fill(0)
        self.add_jacobian(np.arange(len(self.parts)), self.factors.own, 1.0)

    def add_jacobian(self, rows: Ints, values: Floats, sign: float) -> None:
        kernels.add_jacobian(self.system, rows, values, sign)
        if remote := self.remote:
            chosen = np.isin(self.layout.row_of[remote.buses], rows, kind="table")
            slopes = sign * self.gain * remote.following * abs(self.voltage(remote.targets))
            blocks = values.reshape(-1, 4, self.width)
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
            turn, growth = abs(self._step).reshape(self.parts.shape).max(axis=0)
            too_long = np.maximum(turn / LONGEST_TURN, growth / LONGEST_GROWTH)
            self._length[:] = pending / np.maximum(1, too_long)
            kernels.move_voltages(self.system, self._step, self._length)
            self.steps += 1
        else:
            error = self.mismatch()
        return lanes & (error < tolerance)


def _as_complex(parts: Floats) -> Complexes:
    """From real and imaginary parts along the middle axis."""
    return np.ascontiguousarray(parts.transpose(0, 2, 1)).view(complex)[:, :, 0]

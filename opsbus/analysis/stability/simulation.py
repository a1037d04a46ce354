"""Simulates faults in time, sixteen at once. A fault's result does not depend on its companions."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from opsbus.analysis.stability import kernels
from opsbus.analysis.stability.faulted import FaultedNetwork
from opsbus.analysis.stability.kernels import ELAPSED_S, LONGEST_ROUGH, REMAINING_S, WIDEST
from opsbus.analysis.stability.system import System
from opsbus.arrays import Bools, Floats
from opsbus.grid.dynamics import Fault
from opsbus.numerics.lanes import WIDTH, zeros

LONGEST_STEP_S, SHORTEST_STEP_S = 1 / 240, 5e-5
STEP_TIMES_RATE = 1.2  # of the fastest mode; Heun's method is stable up to 2
STEP_TIMES_SWING = 0.1  # of the lightest rotor's rad/s; the method feeds an undamped swing
STEPS_BETWEEN_LOOKS, SAMPLE_S = 24, 1 / 120
MOST_ROUGH_STEPS, RETRIES = 8, 2  # each retry takes a quarter of the step
WILDEST_SPEED, WILDEST_STATE = 0.5, 1e6


class Verdict(NamedTuple):
    outcome: Literal["stable", "unstable", "failed"]
    widest: float  # the largest angle between two rotors, up to the verdict
    end_s: float


class Swing(NamedTuple):
    """A row for each time, and a column for each machine. A tripped one is NaN."""

    time_s: Floats
    angle: Floats
    speed: Floats  # Δω, per unit


class Simulator:
    def __init__(self, system: System, horizon_s: float) -> None:
        self.system, self.horizon_s = system, horizon_s
        self.network = FaultedNetwork(system, system.machines.admittance)
        layout = self.network.layout
        rows = len(system.start), 2 * len(layout.row_of), 2 * len(system.program.states), 5
        arrays = (zeros(count, (WIDTH,)) for count in rows)
        self.run = kernels.Run(
            system.program, system.wiring, layout.pattern, self.network.factors, *arrays
        )
        needed = self._fastest_rate() / STEP_TIMES_RATE, self._fastest_swing() / STEP_TIMES_SWING
        parts = math.ceil(LONGEST_STEP_S * max(needed))
        self.step_s = max(LONGEST_STEP_S / max(1, parts), SHORTEST_STEP_S)

    def verdicts(self, faults: Sequence[Fault]) -> list[Verdict]:
        return self._verdicts(faults, self.step_s, RETRIES)

    def swing(self, fault: Fault, stop_at: float = 2 * math.pi) -> Swing:
        """The curves of one fault. It has no samples past a numerical failure."""
        wiring, registers = self.system.wiring, self.run.registers
        samples: list[tuple[float, Floats, Floats]] = []

        def sample() -> None:
            if not self._has_failed()[0]:
                on = np.where(registers[wiring.online, 0], 1, np.nan)
                angle = registers[wiring.angle, 0] - wiring.datum
                speed = registers[self.system.machines.speed, 0]
                samples.append((self.run.gauges[ELAPSED_S, 0], angle * on, speed * on))

        for step_s in self.step_s / 4.0 ** np.arange(RETRIES + 1):
            samples.clear()
            self._simulate([fault], step_s, stop_at, round(SAMPLE_S / step_s), sample)
            if not self._has_failed()[0]:
                break
        return Swing(*map(np.array, zip(*samples, strict=True)))

    def _verdicts(self, faults: Sequence[Fault], step_s: float, retries: int) -> list[Verdict]:
        found: list[Verdict] = []
        for first in range(0, len(faults), WIDTH):
            batch = faults[first : first + WIDTH]
            self._simulate(batch, step_s, math.pi, STEPS_BETWEEN_LOOKS, lambda: None)
            gauges, failed = self.run.gauges, self._has_failed()
            for lane in range(len(batch)):
                widest, end_s = gauges[[WIDEST, ELAPSED_S], lane].tolist()
                judged: Literal["stable", "unstable"] = "stable" if widest < math.pi else "unstable"
                found.append(Verdict("failed" if failed[lane] else judged, widest, end_s))
        if retries and (again := [k for k, one in enumerate(found) if one.outcome == "failed"]):
            finer = self._verdicts([faults[k] for k in again], step_s / 4, retries - 1)
            for k, verdict in zip(again, finer, strict=True):
                found[k] = verdict
        return found

    def _simulate(
        self,
        faults: Sequence[Fault],
        step_s: float,
        stop_at: float,
        steps_between_looks: int,
        look: Callable[[], None],
    ) -> None:
        run, system, count = self.run, self.system, len(faults)
        run.registers[:], run.gauges[:] = system.start[:, None], 0
        look()

        def run_for(duration_s: Floats) -> None:
            remaining = run.gauges[REMAINING_S]
            remaining[:count] = duration_s
            while True:
                going = (remaining > 1e-12) & (run.gauges[WIDEST] < stop_at) & ~self._has_failed()
                if not going.any():
                    return
                steps = min(steps_between_looks, math.ceil(remaining[going].max() / step_s))
                kernels.advance(run, step_s, steps, stop_at)
                look()

        clearing_s = np.array([fault.clearing_s for fault in faults]).clip(max=self.horizon_s)
        # A fault of no duration must not pull down the limits that follow the voltage.
        self.network.apply([f if f.clearing_s else f._replace(x_pu=math.inf) for f in faults])
        run_for(clearing_s)
        kernels.find_rates(run)  # puts the last step's states inside the limits of the fault
        self.network.clear(faults)
        for lane, fault in enumerate(faults):
            if fault.generators:
                tripped = np.isin(system.machines.unit, fault.generators)
                run.registers[system.wiring.online[tripped], lane] = 0
        run_for(self.horizon_s - clearing_s)

    def _has_failed(self) -> Bools:
        """The step has been too long for the equations, or they have no finite solution."""
        registers, system = self.run.registers, self.system
        is_tame = abs(registers[system.program.states]).max(axis=0) < WILDEST_STATE
        is_tame &= abs(registers[system.machines.speed]).max(axis=0) < WILDEST_SPEED
        # It stays failed, though its companions keep it running.
        self.run.gauges[LONGEST_ROUGH, ~is_tame] = MOST_ROUGH_STEPS
        failed: Bools = self.run.gauges[LONGEST_ROUGH] >= MOST_ROUGH_STEPS
        return failed

    def _fastest_swing(self) -> float:
        """In rad/s, of one rotor against all the others. Those that need no shorter step are 0."""
        machines, fastest = self.system.machines, 0.0
        y, inertia = machines.admittance, machines.inertia
        light = np.flatnonzero(abs(y) / inertia > (STEP_TIMES_SWING / LONGEST_STEP_S) ** 2)
        for first in range(0, len(light), WIDTH):
            k = light[first : first + WIDTH]
            currents = y[k, None] * np.eye(len(k), WIDTH)
            terminal = self.network.voltages(machines.bus[k], currents).diagonal()
            fastest = max(fastest, float((abs(y[k] * (1 - terminal)) / inertia[k]).max()))
        return math.sqrt(fastest)

    def _fastest_rate(self) -> float:
        """The largest eigenvalue's size at rest, by power iteration. Limits can hide a lag's."""
        run, program, nudge = self.run, self.system.program, 1e-7
        direction: Floats = np.random.default_rng(0).normal(size=len(program.states))
        growth = []
        for _ in range(24):
            run.registers[:] = self.system.start[:, None]
            run.registers[program.states, 1] += nudge * direction / np.linalg.norm(direction)
            kernels.find_rates(run)
            direction = np.diff(run.registers[program.rates, :2]).ravel() / nudge
            if not 0 < (size := float(np.linalg.norm(direction))) < math.inf:
                break
            growth.append(math.log(size))
        fastest = math.exp(np.mean(growth[12:])) if growth[12:] else 0.0
        return max(fastest, 1 / self.system.shortest_s)

"""Simulates faults in time, sixteen at once. A fault's result does not depend on its companions."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from opsbus.analysis.stability import kernels
from opsbus.analysis.stability.faulted import FaultedNetwork
from opsbus.analysis.stability.kernels import ELAPSED_S, LONGEST_ROUGH, REMAINING_S, WIDEST
from opsbus.analysis.stability.settling import SHORTEST_WINDOW_S, WINDOW_S, has_settled
from opsbus.analysis.stability.system import System
from opsbus.arrays import Bools, Floats
from opsbus.grid.dynamics import Fault
from opsbus.grid.findings import FaultVerdict
from opsbus.numerics.lanes import WIDTH, zeros

LONGEST_STEP_S, SHORTEST_STEP_S = 1 / 240, 5e-5
STEP_TIMES_RATE = 1.2  # of the fastest mode; Heun's method is stable up to 2
STEP_TIMES_SWING = 0.1  # of the lightest rotor's rad/s; the method feeds an undamped swing
STEPS_BETWEEN_LOOKS, SAMPLE_S = 24, 1 / 120
MOST_ROUGH_STEPS, RETRIES = 8, 2  # each retry takes a quarter of the step
WILDEST_SPEED, WILDEST_STATE = 0.5, 1e6
GLANCE_S = 0.1
# Undamped machines reach new extremes by chance for ever, so only a long rise is followed.
UNDAMPED_GLANCES = 10
STILL = 1e-4  # radians in a glance


class Verdict(NamedTuple):
    outcome: FaultVerdict
    widest: float  # the largest angle between two rotors, up to the verdict
    end_s: float
    reason: str = ""  # why it is undecided


class Swing(NamedTuple):
    """A row for each time, and a column for each machine. A tripped one is NaN."""

    time_s: Floats
    angle: Floats
    speed: Floats  # Δω, per unit


class _Pace(NamedTuple):
    step_s: float
    stop_at: float = math.pi  # between two rotors
    steps_between_looks: int = STEPS_BETWEEN_LOOKS
    look: Callable[[], None] = lambda: None


class Simulator:
    def __init__(self, system: System, horizon_s: float, longest_s: float) -> None:
        """A swing that has not settled at the horizon is followed, up to `longest_s`."""
        self.system = system
        self.horizon_s = horizon_s
        self.longest_s = longest_s
        self.network = FaultedNetwork(system, system.machines.admittance)
        layout = self.network.layout
        rows = len(system.start), 2 * len(layout.row_of), 2 * len(system.program.states), 5
        extremes = [2 * len(system.machines.unit)] * 2
        arrays = (zeros(count, (WIDTH,)) for count in (*rows, *extremes))
        self.run = kernels.Run(
            system.program, system.wiring, layout.pattern, self.network.factors, *arrays
        )
        needed = self._fastest_rate() / STEP_TIMES_RATE, self._fastest_swing() / STEP_TIMES_SWING
        parts = math.ceil(LONGEST_STEP_S * max(needed))
        self.step_s = max(LONGEST_STEP_S / max(1, parts), SHORTEST_STEP_S)

    def verdicts(self, faults: Sequence[Fault]) -> list[Verdict]:
        return self._verdicts(faults, self.step_s, RETRIES)

    def swing(self, fault: Fault, stop_at: float = 2 * math.pi, until_s: float = 0.0) -> Swing:
        """The curves of one fault, to the horizon at least. A numerical failure ends them."""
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
            pace = _Pace(step_s, stop_at, round(SAMPLE_S / step_s), sample)
            cleared_s = self._apply_and_clear([fault], pace)
            self._run_for(max(self.horizon_s, until_s) - cleared_s, pace)
            if not self._has_failed()[0]:
                break
        return Swing(*map(np.array, zip(*samples, strict=True)))

    def _verdicts(self, faults: Sequence[Fault], step_s: float, retries: int) -> list[Verdict]:
        found: list[Verdict] = []
        for first in range(0, len(faults), WIDTH):
            batch = faults[first : first + WIDTH]
            pace = _Pace(step_s)
            settled = self._follow(self._apply_and_clear(batch, pace), pace)
            failed = self._has_failed()
            for lane in range(len(batch)):
                widest, end_s = self.run.gauges[[WIDEST, ELAPSED_S], lane].tolist()
                if failed[lane]:
                    found.append(Verdict("failed", widest, end_s))
                elif widest >= math.pi:
                    found.append(Verdict("unstable", widest, end_s))
                elif settled[lane]:
                    found.append(Verdict("stable", widest, end_s))
                else:
                    reason = f"its swing shows no sign of dying away after {self.longest_s:g} s"
                    found.append(Verdict("undecided", widest, end_s, reason))
        if retries and (again := [k for k, one in enumerate(found) if one.outcome == "failed"]):
            finer = self._verdicts([faults[k] for k in again], step_s / 4, retries - 1)
            for k, verdict in zip(again, finer, strict=True):
                found[k] = verdict
        return found

    def _apply_and_clear(self, faults: Sequence[Fault], pace: _Pace) -> Floats:
        """Runs from rest until each fault has cleared, and returns those times."""
        run, system = self.run, self.system
        run.registers[:], run.gauges[:] = system.start[:, None], 0
        pace.look()
        clearing_s = np.array([fault.clearing_s for fault in faults]).clip(max=self.horizon_s)
        # A fault of no duration must not pull down the limits that follow the voltage.
        self.network.apply([f if f.clearing_s else f._replace(x_pu=math.inf) for f in faults])
        self._run_for(clearing_s, pace)
        kernels.find_rates(run)  # puts the last step's states inside the limits of the fault
        self.network.clear(faults)
        for lane, fault in enumerate(faults):
            if fault.generators:
                tripped = np.isin(system.machines.unit, fault.generators)
                run.registers[system.wiring.online[tripped], lane] = 0
        return clearing_s

    def _follow(self, cleared_s: Floats, pace: _Pace) -> Bools:
        """Runs each lane until its swing has settled, and says which have by the longest time."""
        left_s = self.horizon_s - cleared_s
        if self.longest_s <= self.horizon_s:
            self._run_for(left_s, pace)
            return np.ones(len(left_s), bool)
        if self.system.is_passive:
            return self._follow_until_turned(left_s, pace)
        return self._follow_until_damped(left_s, pace)

    def _follow_until_turned(self, left_s: Floats, pace: _Pace) -> Bools:
        """Where nothing can feed a swing, only rotors that are still moving apart leave doubt."""
        count = len(left_s)
        glances = UNDAMPED_GLANCES if self.system.is_undamped else 1
        self._run_for(left_s.clip(min=2 * SHORTEST_WINDOW_S) - glances * GLANCE_S, pace)
        widest = self.run.gauges[WIDEST, :count]
        is_rising = np.ones(count, bool)
        for glance in range(glances + round((self.longest_s - self.horizon_s) / GLANCE_S)):
            going = is_rising | (glance < glances)
            if not going.any():
                break
            before = widest.copy()
            self._run_for(GLANCE_S * going, pace)
            is_rising &= widest > before + STILL
        return ~is_rising

    def _follow_until_damped(self, left_s: Floats, pace: _Pace) -> Bools:
        count = len(left_s)
        window_s = (left_s / 2).clip(SHORTEST_WINDOW_S, WINDOW_S)
        self._run_for((left_s - 2 * window_s).clip(min=0), pace)
        swings = [self._swings_over(window_s, pace)]
        settled = np.zeros(count, bool)
        further = math.ceil((self.longest_s - self.horizon_s) / WINDOW_S)
        for window in range(further + 1):
            going = ~settled & self._is_running(pace)[:count]
            if not going.any():
                break
            swings.append(self._swings_over(window_s * going, pace))
            settled |= has_settled(swings, is_last=window == further)
            window_s[:] = (self.longest_s - self.horizon_s) / further
        return settled

    def _swings_over(self, duration_s: Floats, pace: _Pace) -> Floats:
        """Runs on, and gives the range of each machine's angle and speed in that time."""
        run = self.run
        run.lowest[:] = WILDEST_STATE
        run.highest[:] = -WILDEST_STATE
        self._run_for(duration_s, pace)
        swings: Floats = (run.highest - run.lowest).reshape(-1, 2, WIDTH)
        return swings[..., : len(duration_s)]

    def _run_for(self, duration_s: Floats, pace: _Pace) -> None:
        remaining = self.run.gauges[REMAINING_S]
        remaining[: len(duration_s)] = duration_s
        while True:
            going = (remaining > 1e-12) & self._is_running(pace)
            if not going.any():
                return
            steps = min(pace.steps_between_looks, math.ceil(remaining[going].max() / pace.step_s))
            kernels.advance(self.run, pace.step_s, steps, pace.stop_at)
            pace.look()

    def _is_running(self, pace: _Pace) -> Bools:
        is_running: Bools = (self.run.gauges[WIDEST] < pace.stop_at) & ~self._has_failed()
        return is_running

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

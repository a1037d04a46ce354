"""Steps sixteen runs of the machines' equations, with the network solved at each stage.

Loads are admittances and each machine is a source behind one, so the network is linear. The method
is Heun's: x ← x + h·(k₁ + k₂)/2, with k₁ = f(x) and k₂ = f(x + h·k₁).
"""

from typing import NamedTuple

from opsbus.analysis.powerflow.kernels import plus_product
from opsbus.arrays import Floats, Ints
from opsbus.numerics import block_lu
from opsbus.numerics.block_lu import Factors, Pattern
from opsbus.numerics.blocks import get_pair, set_pair
from opsbus.numerics.compiling import inline, kernel
from opsbus.numerics.lanes import Number, exceeds, filled, larger, load, smaller, store
from opsbus.numerics.tape import Program, play

# The rows of `Run.gauges`.
REMAINING_S, ELAPSED_S, WIDEST, ROUGH_STEPS, LONGEST_ROUGH = range(5)
_ROUGH = 1e-3  # about the square of a change in a state that a step should not turn back


class Wiring(NamedTuple):
    """How the tape's registers meet the network's rows. Complex values take two places."""

    source_row: Ints  # by machine
    emf: Ints
    admittance: Floats
    probe_row: Ints  # by measured bus
    probe: Ints
    angle: Ints  # by machine
    datum: Floats  # what its angle counts from
    speed: Ints
    inertia: Floats
    online: Ints
    island_start: Ints


class Run(NamedTuple):
    program: Program
    wiring: Wiring
    pattern: Pattern
    factors: Factors
    registers: Floats
    voltage: Floats
    saved: Floats  # each state, and its first rate
    gauges: Floats
    # Each machine's angle and speed about its island's centre of inertia, since these were reset.
    lowest: Floats
    highest: Floats


@kernel
def find_rates(run: Run) -> None:
    wiring, registers, voltage = run.wiring, run.registers, run.voltage
    play(run.program.early, registers)
    for row in range(len(voltage)):
        store(voltage, row, 0.0)
    for k, row in enumerate(wiring.source_row):
        emf = load(registers, wiring.emf[2 * k]), load(registers, wiring.emf[2 * k + 1])
        current = plus_product(get_pair(voltage, row), get_pair(wiring.admittance, k), emf)
        set_pair(voltage, row, current)
    block_lu.solve(run.pattern, run.factors, voltage)
    for k, row in enumerate(wiring.probe_row):
        store(registers, wiring.probe[2 * k], load(voltage, 2 * row))
        store(registers, wiring.probe[2 * k + 1], load(voltage, 2 * row + 1))
    play(run.program.late, registers)


@inline
def _spread(wiring: Wiring, registers: Floats) -> Number:
    """The largest angle between two running rotors of one island."""
    widest = filled(registers, 0.0)
    for island in range(len(wiring.island_start) - 1):
        first, last = filled(registers, -1e9), filled(registers, 1e9)
        for k in range(wiring.island_start[island], wiring.island_start[island + 1]):
            angle = load(registers, wiring.angle[k]) - wiring.datum[k]
            aside = 1e9 - 1e9 * load(registers, wiring.online[k])
            first, last = larger(angle - aside, first), smaller(angle + aside, last)
        widest = larger(first - last, widest)
    return widest


@inline
def _track_swings(run: Run) -> None:
    wiring = run.wiring
    registers = run.registers
    for island in range(len(wiring.island_start) - 1):
        machines = range(wiring.island_start[island], wiring.island_start[island + 1])
        total = filled(registers, 1e-30)
        moment = filled(registers, 0.0)
        momentum = filled(registers, 0.0)
        for k in machines:
            inertia = load(registers, wiring.online[k]) * wiring.inertia[k]
            total = total + inertia
            moment = moment + inertia * load(registers, wiring.angle[k])
            momentum = momentum + inertia * load(registers, wiring.speed[k])
        centre_angle = moment / total
        centre_speed = momentum / total
        for k in machines:
            online = load(registers, wiring.online[k])
            angle = online * (load(registers, wiring.angle[k]) - centre_angle)
            speed = online * (load(registers, wiring.speed[k]) - centre_speed)
            low = get_pair(run.lowest, k)
            high = get_pair(run.highest, k)
            set_pair(run.lowest, k, (smaller(angle, low[0]), smaller(speed, low[1])))
            set_pair(run.highest, k, (larger(angle, high[0]), larger(speed, high[1])))


@kernel
def advance(run: Run, step_s: float, steps: int, stop_at: float) -> None:
    """A lane waits once it has no time remaining, or its rotors have been `stop_at` apart."""
    states, rates, registers = run.program.states, run.program.rates, run.registers
    gauges = run.gauges
    for _ in range(steps):
        h = smaller(load(gauges, REMAINING_S), step_s) * exceeds(stop_at, load(gauges, WIDEST))
        find_rates(run)
        for k in range(len(states)):
            x, rate = load(registers, states[k]), load(registers, rates[k])
            set_pair(run.saved, k, (x, rate))
            store(registers, states[k], x + h * rate)
        find_rates(run)
        reversal = filled(registers, 0.0)
        for k in range(len(states)):
            (x, first), second = get_pair(run.saved, k), load(registers, rates[k])
            store(registers, states[k], x + 0.5 * h * (first + second))
            # A step that is too long for some mode turns that mode's rate right round.
            reversal = larger(0.0 - first * (second + 0.8 * first), reversal)
        rough_steps = (load(gauges, ROUGH_STEPS) + 1.0) * exceeds(reversal * h * h, _ROUGH)
        store(gauges, ROUGH_STEPS, rough_steps)
        store(gauges, LONGEST_ROUGH, larger(rough_steps, load(gauges, LONGEST_ROUGH)))
        store(gauges, WIDEST, larger(_spread(run.wiring, registers), load(gauges, WIDEST)))
        _track_swings(run)
        store(gauges, REMAINING_S, load(gauges, REMAINING_S) - h)
        store(gauges, ELAPSED_S, load(gauges, ELAPSED_S) + h)

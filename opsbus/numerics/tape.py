"""Differential equations, written as ordinary arithmetic and recorded for one compiled kernel.

Arithmetic on a `Signal` works out its starting value, and puts the operation on a tape. The kernel
plays the tape for sixteen runs at once, which spreads the cost of interpreting it. So equations
need no compiling, and can choose their own form from their parameters.

Operations that need only states are `early`. Those that need an input are `late`, and are played
once the inputs have been worked out from the early results.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from opsbus.arrays import Floats, Ints
from opsbus.numerics.compiling import kernel
from opsbus.numerics.lanes import WIDTH, exceeds, larger, load, smaller, square_root, store

ADD, SUBTRACT, MULTIPLY, DIVIDE, LARGER, SMALLER, EXCEEDS, ROOT, COSINE, SINE = range(10)

_ON_NUMBERS: tuple[Callable[[float, float], float], ...] = (
    *(lambda x, y: x + y, lambda x, y: x - y, lambda x, y: x * y, lambda x, y: x / y),
    *(max, min, lambda x, y: float(x > y)),
    *(lambda x, _: math.sqrt(x), lambda x, _: math.cos(x), lambda x, _: math.sin(x)),
)


@kernel
def play(operations: Ints, registers: Floats) -> None:
    """Each operation is four numbers: its code, its result's register and its operands'."""
    for at in range(0, len(operations), 4):
        code, out, first = load(operations, at), load(operations, at + 1), load(operations, at + 2)
        x, y = load(registers, first), load(registers, load(operations, at + 3))
        if code == MULTIPLY:
            store(registers, out, x * y)
        elif code == ADD:
            store(registers, out, x + y)
        elif code == SUBTRACT:
            store(registers, out, x - y)
        elif code == LARGER:
            store(registers, out, larger(y, x))  # this way round, a NaN in x survives
        elif code == SMALLER:
            store(registers, out, smaller(y, x))
        elif code == DIVIDE:
            store(registers, out, x / y)
        elif code == EXCEEDS:
            store(registers, out, exceeds(x, y))
        elif code == ROOT:
            store(registers, out, square_root(x))
        else:
            for lane in range(WIDTH):
                angle = registers[first, lane]
                registers[out, lane] = math.cos(angle) if code == COSINE else math.sin(angle)


@dataclass(frozen=True, slots=True, eq=False)
class Signal:
    tape: "Tape"
    register: int  # -1 for a constant, which gets one only if an operation needs it
    value: float  # at the start
    is_late: bool = False

    def __add__(self, other: "Operand") -> "Signal":
        return self.tape.apply(ADD, self, other)

    def __sub__(self, other: "Operand") -> "Signal":
        return self.tape.apply(SUBTRACT, self, other)

    def __rsub__(self, other: float) -> "Signal":
        return self.tape.apply(SUBTRACT, other, self)

    def __mul__(self, other: "Operand") -> "Signal":
        return self.tape.apply(MULTIPLY, self, other)

    def __truediv__(self, other: "Operand") -> "Signal":
        if isinstance(other, Signal):
            return self.tape.apply(DIVIDE, self, other)
        return self * (1 / other)

    def __neg__(self) -> "Signal":
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__

    def at_least(self, other: "Operand") -> "Signal":
        return self.tape.apply(LARGER, self, other)

    def at_most(self, other: "Operand") -> "Signal":
        return self.tape.apply(SMALLER, self, other)

    def exceeds(self, other: "Operand") -> "Signal":
        """1 or 0."""
        return self.tape.apply(EXCEEDS, self, other)

    def root(self) -> "Signal":
        return self.tape.apply(ROOT, self, self)

    def cos(self) -> "Signal":
        return self.tape.apply(COSINE, self, self)

    def sin(self) -> "Signal":
        return self.tape.apply(SINE, self, self)

    def changes_at(self, rate: "Signal") -> None:
        """Give a state its derivative."""
        self.tape.set_rate(self, rate)


Operand = Signal | float


class Program(NamedTuple):
    early: Ints
    late: Ints
    states: Ints  # registers
    rates: Ints


class Tape:
    def __init__(self) -> None:
        self.start: list[float] = []  # by register
        self.states: list[Signal] = []
        self.rates: list[Signal] = []
        self._early: list[int] = []
        self._late: list[int] = []
        self._constants: dict[float, int] = {}
        self._scratch: list[int] = []
        self._scratch_used = 0

    def signal(self, value: Operand) -> Signal:
        return value if isinstance(value, Signal) else Signal(self, -1, float(value))

    def variable(self, value: float, *, is_input: bool = False) -> Signal:
        """A state once it is given a rate. Otherwise its owner sets it, or it keeps its value."""
        self.start.append(value)
        return Signal(self, len(self.start) - 1, value, is_input)

    def forget_scratch(self) -> None:
        """Promise not to use any late result so far again. Fewer registers stay in the cache."""
        self._scratch_used = 0

    def apply(self, code: int, first: Operand, second: Operand) -> Signal:
        x, y = self.signal(first), self.signal(second)
        value = _ON_NUMBERS[code](x.value, y.value)
        if x.register < 0 and y.register < 0:
            return self.signal(value)
        if x.register < 0 and code in (ADD, MULTIPLY):
            x, y = y, x
        if y.register < 0:
            if code == MULTIPLY and y.value == 0:
                return y
            if y.value == _NEUTRAL.get(code):
                return x
        is_late = x.is_late or y.is_late
        out = self._next_scratch() if is_late else self.variable(value).register
        return self._record(code, Signal(self, out, value, is_late), x, y)

    def confine(self, state: Signal, low: Operand, high: Operand) -> Signal:
        """The state, put back between its limits whenever it is read, so it cannot wind up."""
        for code, limit in ((LARGER, self.signal(low)), (SMALLER, self.signal(high))):
            confined = replace(state, is_late=state.is_late or limit.is_late)
            state = self._record(code, confined, state, limit)
        return state

    def kept(self, signal: Signal) -> Signal:
        """A copy in a register of its own, which neither scratch nor a step overwrites."""
        copy = self.variable(signal.value, is_input=signal.is_late)
        return self._record(ADD, copy, signal, self.signal(0))

    def set_rate(self, state: Signal, rate: Signal) -> None:
        self.states.append(state)
        self.rates.append(self.kept(rate))

    def program(self) -> Program:
        states, rates = ([x.register for x in signals] for signals in (self.states, self.rates))
        parts = self._early, self._late, states, rates
        return Program(*(np.array(part, np.int32) for part in parts))

    def _record(self, code: int, out: Signal, x: Signal, y: Signal) -> Signal:
        operation = code, out.register, self._register_of(x), self._register_of(y)
        (self._late if out.is_late else self._early).extend(operation)
        return out

    def _register_of(self, signal: Signal) -> int:
        if signal.register < 0 and signal.value not in self._constants:
            self._constants[signal.value] = self.variable(signal.value).register
        return signal.register if signal.register >= 0 else self._constants[signal.value]

    def _next_scratch(self) -> int:
        if self._scratch_used == len(self._scratch):
            self._scratch.append(self.variable(0).register)
        self._scratch_used += 1
        return self._scratch[self._scratch_used - 1]


_NEUTRAL = {ADD: 0.0, SUBTRACT: 0.0, MULTIPLY: 1.0, LARGER: -math.inf, SMALLER: math.inf}

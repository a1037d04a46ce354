"""The blocks of control diagrams. Each starts at rest, at the value that its input has."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from opsbus.errors import InputError
from opsbus.numerics.tape import Operand, Signal, Tape

SHORTEST_S = 1e-3  # a time constant below this is none, or this long where a loop needs one
EXPONENT_BITS = 12  # after the point; near 1 pu, a power is then right to 3 parts in 100,000

Curve = Callable[[Signal], Signal]


class Diagram(Tape):
    """A tape that also keeps what the blocks have to tell."""

    def __init__(self) -> None:
        super().__init__()
        self.shortest_s = math.inf
        self.widened_a_limit = False


def limit(u: Signal, low: Operand = -math.inf, high: Operand = math.inf) -> Signal:
    low, high = _around(u, low, high)
    return u.at_least(low).at_most(high)


def state(like: Signal, value: float, limits: tuple[Operand, Operand] | None = None) -> Signal:
    """A state that a loop uses before its rate is known. Its limits do not wind up."""
    x = like.tape.variable(value)
    return like.tape.confine(x, *_around(x, *limits)) if limits else x


def integrate(x: Signal, u: Signal, time_s: float) -> None:
    """x = u / sT."""
    if time_s < 0:
        raise InputError("a time constant is negative")
    time_s = max(time_s, SHORTEST_S)
    diagram = _diagram(x)
    diagram.shortest_s = min(diagram.shortest_s, time_s)
    x.changes_at(u / time_s)


def lag(u: Signal, time_s: float, limits: tuple[Operand, Operand] | None = None) -> Signal:
    """1 / (1 + sT)."""
    if 0 <= time_s < SHORTEST_S or u.register < 0:
        return limit(u, *limits) if limits else u
    x = state(u, u.value, limits)
    integrate(x, u - x, time_s)
    return x


def lead_lag(u: Signal, lead_s: float, lag_s: float) -> Signal:
    """(1 + s·lead) / (1 + s·lag). Without a lag, it is bypassed."""
    if 0 <= lag_s < SHORTEST_S or lead_s == lag_s:
        return u
    x = lag(u, lag_s)
    return x + (u - x) * (lead_s / lag_s)


def washout(u: Signal, gain: float, time_s: float) -> Signal:
    """sK / (1 + sT)."""
    if not gain:
        return u * 0
    time_s = time_s if time_s < 0 else max(time_s, SHORTEST_S)
    return (u - lag(u, time_s)) * (gain / time_s)


def transfer(u: Signal, numerator: Sequence[float], denominator: Sequence[float]) -> Signal:
    """A ratio of polynomials in s that begin with 1, lowest power first."""
    above, below = (
        np.trim_zeros(np.array(terms), "b").tolist() for terms in (numerator, denominator)
    )
    if len(above) > len(below):
        raise InputError("its filter has more zeros than poles")
    if len(below) == 1:
        return u
    z = [state(u, 0 if power else u.value) for power in range(len(below) - 1)]  # and derivatives

    def weighted(weights: Sequence[float]) -> Signal:
        return sum((x * weight for x, weight in zip(z, weights, strict=False)), u * 0)

    z.append((u - weighted(below)) / below[-1])
    for x, rate in pairwise(z):
        x.changes_at(rate)
    return weighted(above)


def saturation(x1: float, s1: float, x2: float, s2: float, *, zero_is_knee: bool = False) -> Curve:
    """x·S(x) = B·(x - A)² above A, through two points of S.

    An S of 0 at the lower point means that there is no saturation. ANDES takes it as the knee A.
    """
    if not (x1 and x2 and max(s1, s2)):
        return lambda x: x * 0
    (x1, s1), (x2, s2) = sorted([(x1, s1), (x2, s2)])
    if not (s1 or zero_is_knee):
        return lambda x: x * 0
    if not (0 < x1 < x2 and 0 <= x1 * s1 < x2 * s2):
        raise InputError("its saturation does not rise from the first point to the second")
    ratio = math.sqrt(x1 * s1 / (x2 * s2))
    knee = (x1 - ratio * x2) / (1 - ratio)

    def excess(x: Signal) -> Signal:
        above = (x - knee).at_least(0)
        return above * above * (x2 * s2 / (x2 - knee) ** 2)

    return excess


def exponential_saturation(s10: float, s12: float) -> Curve:
    """x·S(x), where S(x) = S(1.0)·xⁿ passes through S(1.2)."""
    if not s10:
        return lambda x: x * 0
    if not 0 < s10 <= s12:
        raise InputError("its saturation does not rise from the first point to the second")
    exponent = 1 + math.log(s12 / s10) / math.log(1.2)
    return lambda x: _power(x.at_least(0), exponent) * s10


def _power(x: Signal, exponent: float) -> Signal:
    """A tape has no powers. Each binary digit of the exponent is a square or a root of the last."""
    digits = round(exponent * 2**EXPONENT_BITS)
    product = x.tape.signal(1)
    root = x
    for place in reversed(range(EXPONENT_BITS)):
        root = root.root()
        if digits >> place & 1:
            product *= root
    square = x
    for place in range(EXPONENT_BITS, digits.bit_length()):
        if digits >> place & 1:
            product *= square
        square *= square
    return product


def choose(condition: Signal, if_one: Signal, if_zero: Signal) -> Signal:
    return if_zero + condition * (if_one - if_zero)


def magnitude(x: Signal, y: Signal) -> Signal:
    """Never quite zero, so that it can divide."""
    return (x * x + y * y + 1e-24).root()


def _around(u: Signal, low: Operand, high: Operand) -> tuple[Signal, Signal]:
    """Limits that the start is outside are moved to it, or the run would not begin at rest."""
    low, high = u.tape.signal(low), u.tape.signal(high)
    if low.value > high.value:
        raise InputError("a lower limit is above its upper limit")
    under, over = max(0, low.value - u.value), max(0, u.value - high.value)
    _diagram(u).widened_a_limit |= under + over > 1e-4
    return low - under, high + over


def _diagram(signal: Signal) -> Diagram:
    assert isinstance(signal.tape, Diagram)
    return signal.tape

"""Which unknowns a sparse linear system leaves undetermined, with no tolerance to choose.

The rows are weighted at random and eliminated in exact arithmetic modulo a prime. A pivot is then
zero when the rank falls short, and otherwise only by a chance of about one in 2³¹.
"""

import numpy as np

from opsbus.arrays import Bools, Ints
from opsbus.numerics.block_lu import Pattern
from opsbus.numerics.compiling import inline, kernel
from opsbus.numerics.least_squares import Layout, Rows

PRIME = 2**31 - 1


def null_vector(layout: Layout, entries: Ints, used: Bools) -> Ints:
    """A random x with H·x = 0, where H has one integer for each block of the `used` rows.

    x is zero for the unknowns that H determines, and equal for those whose difference it does.
    """
    random = np.random.default_rng(0)
    weights = random.integers(1, PRIME, len(used)) * used
    gain, x = (
        np.zeros(layout.pattern.block_count, np.int64),
        random.integers(1, PRIME, len(layout.place)),
    )
    _add_gain(layout.rows, entries % PRIME, weights, gain)
    _eliminate(layout.pattern, gain, x)
    return x[layout.place]


@kernel
def _add_gain(rows: Rows, entries: Ints, weights: Ints, gain: Ints) -> None:
    for row in range(len(weights)):
        target = rows.target_start[row]
        for i in range(rows.start[row], rows.start[row + 1] if weights[row] else 0):
            weighted = weights[row] * entries[rows.stored_at[i]] % PRIME
            for j in range(rows.start[row], rows.start[row + 1]):
                gain[rows.target[target]] = (
                    gain[rows.target[target]] + weighted * entries[rows.stored_at[j]]
                ) % PRIME
                target += 1


@inline
def _reciprocal(value: int) -> int:
    """By Fermat's little theorem; 0 for 0."""
    result, power = 1, PRIME - 2
    while power:
        if power & 1:
            result = result * value % PRIME
        value, power = value * value % PRIME, power >> 1
    return result


@kernel
def _eliminate(pattern: Pattern, gain: Ints, x: Ints) -> None:
    """Keeps x where the pivot is zero, and solves for the rest."""
    size, links = len(x), len(pattern.later)
    for pivot in range(size):
        gain[pivot] = _reciprocal(gain[pivot])
        first, end, target = (
            pattern.start[pivot],
            pattern.start[pivot + 1],
            pattern.target_start[pivot],
        )
        for i in range(first, end):
            factor = PRIME - gain[size + i] * gain[pivot] % PRIME
            for j in range(first, end):
                block = pattern.target[target]
                gain[block], target = (
                    (gain[block] + factor * gain[size + links + j]) % PRIME,
                    target + 1,
                )
    for pivot in range(size - 1, -1, -1):
        if gain[pivot]:
            total = 0
            for j in range(pattern.start[pivot], pattern.start[pivot + 1]):
                total = (total + gain[size + links + j] * x[pattern.later[j]]) % PRIME
            x[pivot] = (PRIME - total) * gain[pivot] % PRIME

"""Compiled loops that assemble the measurement Jacobian's 2×2 blocks."""

from opsbus.arrays import Complexes, Floats, Ints
from opsbus.numerics.compiling import kernel


@kernel
def set_blocks(by_va: Complexes, by_vm: Complexes, blocks: Floats) -> None:
    """From the derivatives of complex quantities: the real part's row, then the imaginary's."""
    for k in range(len(by_va)):
        blocks[k, 0] = by_va[k].real
        blocks[k, 1] = by_vm[k].real
        blocks[k, 2] = by_va[k].imag
        blocks[k, 3] = by_vm[k].imag


@kernel
def sum_blocks(start: Ints, terms: Ints, blocks: Floats, sums: Floats) -> None:
    """Sum k is of the blocks `terms[start[k] : start[k + 1]]`."""
    for k in range(len(sums)):
        for place in range(4):
            total = 0.0
            for term in range(start[k], start[k + 1]):
                total += blocks[terms[term], place]
            sums[k, place] = total

"""2×2 blocks and pairs of numbers, for kernels. Each number may be a row of lanes.

Block b fills rows 4b to 4b + 3 of a value array; entry i of a vector fills rows 2i and 2i + 1.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from opsbus.arrays import Floats
from opsbus.numerics.compiling import inline
from opsbus.numerics.lanes import Number, address, load, store

Block = tuple[Number, Number, Number, Number]  # by rows
Pair = tuple[Number, Number]


@inline
def get_block(values: Floats, block: int) -> Block:
    at = 4 * block
    return load(values, at), load(values, at + 1), load(values, at + 2), load(values, at + 3)


@inline
def set_block(values: Floats, block: int, value: Block) -> None:
    store(values, 4 * block, value[0])
    store(values, 4 * block + 1, value[1])
    store(values, 4 * block + 2, value[2])
    store(values, 4 * block + 3, value[3])


@inline
def add_block(values: Floats, block: int, value: Block, factor: float) -> None:
    a, b, c, d = get_block(values, block)
    e, f, g, h = value
    set_block(values, block, (a + factor * e, b + factor * f, c + factor * g, d + factor * h))


@inline
def get_pair(vector: Floats, entry: int) -> Pair:
    return load(vector, 2 * entry), load(vector, 2 * entry + 1)


@inline
def set_pair(vector: Floats, entry: int, value: Pair) -> None:
    store(vector, 2 * entry, value[0])
    store(vector, 2 * entry + 1, value[1])


@inline
def times(a: Block, x: Pair) -> Pair:
    return a[0] * x[0] + a[1] * x[1], a[2] * x[0] + a[3] * x[1]


@inline
def minus_times(y: Pair, a: Block, x: Pair) -> Pair:
    return y[0] - a[0] * x[0] - a[1] * x[1], y[1] - a[2] * x[0] - a[3] * x[1]


@inline
def product(a: Block, b: Block) -> Block:
    left, right = times(a, (b[0], b[2])), times(a, (b[1], b[3]))
    return left[0], right[0], left[1], right[1]


@inline
def inverted(a: Block) -> Block:
    scale = 1.0 / (a[0] * a[3] - a[1] * a[2])
    return a[3] * scale, 0.0 - a[1] * scale, 0.0 - a[2] * scale, a[0] * scale


@inline
def transposed(a: Block) -> Block:
    return a[0], a[2], a[1], a[3]


@inline
def scaled(a: Block, factor: float) -> Block:
    return factor * a[0], factor * a[1], factor * a[2], factor * a[3]


@inline
def add_product(values: Floats, block: int, left: Block, source: Floats, right: int) -> None:
    """To a block, add `left` times a block of `source`. Factorising spends its time here."""
    if values.ndim == 1:
        _add_product_as_vector(values, 4 * block, left, source, 4 * right)
    else:
        total, (e, f, g, h) = get_block(values, block), get_block(source, right)
        minus = scaled(left, -1.0)
        first = minus_times((total[0], total[2]), minus, (e, g))
        second = minus_times((total[1], total[3]), minus, (f, h))
        set_block(values, block, (first[0], second[0], first[1], second[1]))


@intrinsic
def _add_product_as_vector(_: Any, values: Any, at: Any, left: Any, source: Any, right: Any) -> Any:
    """Without lanes, a block's own four numbers fill a register."""
    four = ir.VectorType(ir.DoubleType(), 4)

    def emit(context: Any, builder: Any, _: Any, given: Any) -> None:
        def pointer(kind: Any, array: Any, row: Any) -> Any:
            return builder.bitcast(address(context, builder, kind, array, row), four.as_pointer())

        def picked(vector: Any, places: list[int]) -> Any:
            return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), 4)(places))

        a, target = four(None), pointer(values, *given[:2])
        for k in range(4):
            a = builder.insert_element(a, builder.extract_value(given[2], k), ir.IntType(32)(k))
        total, b = builder.load(target, align=8), builder.load(pointer(source, *given[3:]), align=8)
        for column, row in (([0, 0, 2, 2], [0, 1, 0, 1]), ([1, 1, 3, 3], [2, 3, 2, 3])):
            term = builder.fmul(picked(a, column), picked(b, row), flags=["contract"])
            total = builder.fadd(total, term, flags=["contract"])
        builder.store(total, target, align=8)

    return types.void(values, types.intp, left, source, types.intp), emit

"""Vector lanes for numba: the same arithmetic on 16 problems at once.

An array of shape (n, 16) holds one row of lanes for each of n quantities. In a kernel, `load`
gives such a row as one value, which + - * / treat like a number. From an array of shape (n,) it
gives a plain number. So a kernel that is written once serves one problem or sixteen, and can mix
data that the lanes share with data of their own. LLVM maps the vectors onto whatever registers
the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike

from opsbus.arrays import Floats

WIDTH = 16

Number = Any  # in a kernel: a float, or a float for each lane


def zeros(rows: int, lanes: tuple[int, ...], dtype: DTypeLike = np.float64) -> Floats:
    """An array whose rows start on cache lines. `lanes` is () or (WIDTH,)."""
    size = rows * math.prod(lanes) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.__array_interface__["data"][0] % 64
    return raw[start : start + size].view(dtype).reshape(rows, *lanes)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


def _row_type(array: Any) -> Any:
    return _Lanes(array.dtype) if array.ndim == 2 else array.dtype


def _common_type(*kinds: Any) -> Any:
    """Lanes win over numbers, so that a constant does not widen single precision."""
    vectors = [kind for kind in kinds if isinstance(kind, _Lanes)]
    return max(vectors, key=lambda kind: kind.dtype.bitwidth, default=types.float64)


def _convert(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    if kind == wanted or not isinstance(wanted, _Lanes):
        return context.cast(builder, value, kind, wanted)
    vector = context.get_value_type(wanted)
    if isinstance(kind, _Lanes):
        return (builder.fpext if wanted.dtype.bitwidth == 64 else builder.fptrunc)(value, vector)
    number = context.cast(builder, value, kind, wanted.dtype)
    in_first_lane = builder.insert_element(vector(None), number, cgutils.int32_t(0))
    all_from_first = ir.VectorType(cgutils.int32_t, WIDTH)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first)


def address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    start = context.make_array(kind)(context, builder, array).data
    rows = builder.bitcast(start, context.get_value_type(_row_type(kind)).as_pointer())
    return builder.gep(rows, [row])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(address(context, builder, array, *values), align=4)

    return _row_type(array)(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        converted = _convert(context, builder, values[2], value, _row_type(array))
        builder.store(converted, address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.intp, value), emit


@intrinsic
def filled(_: Any, array: Any, value: Any) -> Any:
    """`value` in the form of one row of `array`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _convert(context, builder, values[1], value, _row_type(array))

    return _row_type(array)(array, value), emit


def _elementwise(instruction: Callable[[Any, Any, Any], Any], result: Any = None) -> Any:
    @intrinsic
    def apply(_: Any, x: Any, y: Any) -> Any:
        common = _common_type(x, y)

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            left = _convert(context, builder, values[0], x, common)
            return instruction(builder, left, _convert(context, builder, values[1], y, common))

        return (result or common)(x, y), emit

    return apply


def _any_greater(builder: Any, x: Any, y: Any) -> Any:
    bits = ir.IntType(WIDTH if isinstance(x.type, ir.VectorType) else 1)
    greater = builder.bitcast(builder.fcmp_ordered(">", x, y), bits)
    return builder.icmp_unsigned("!=", greater, bits(0))


# Where either argument is NaN, `larger` and `smaller` give the second.
larger = _elementwise(lambda ops, x, y: ops.select(ops.fcmp_ordered(">", x, y), x, y))
smaller = _elementwise(lambda ops, x, y: ops.select(ops.fcmp_ordered("<", x, y), x, y))
exceeds = _elementwise(lambda ops, x, y: ops.uitofp(ops.fcmp_ordered(">", x, y), x.type))  # 1 or 0
any_greater = _elementwise(_any_greater, types.boolean)


@intrinsic
def square_root(_: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = values[0].type
        name = (
            f"llvm.sqrt.v{WIDTH}f{x.dtype.bitwidth}" if isinstance(x, _Lanes) else "llvm.sqrt.f64"
        )
        root = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(root, values)

    return x(x), emit


def _define_operator(function: Any, instruction: str) -> None:
    apply = _elementwise(lambda ops, x, y: getattr(ops, instruction)(x, y, flags=["contract"]))

    def implement(x, y):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda x, y: apply(x, y)) if _Lanes in (type(x), type(y)) else None

    overload(function, jit_options={"forceinline": True})(implement)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")

"""Explicit SIMD for Numba: `Lanes` holds WIDTH doubles, and has the arithmetic of one.

LLVM vectorises a stencil by itself only when the order is fixed at compile time, and then at half
the width that AVX-512 offers. With lanes one compiled kernel serves every order, at full width.
Kernels take bare pointers, as the CUDA ones do, and check their own ranges.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# Enough independent sums to keep the multipliers busy, and few enough to stay in registers.
WIDTH = 32 if "+avx512f" in get_host_cpu_features() else 8
# Narrow lanes are for a few values, and for tables that must fit the first cache.
NARROW = 8
# In doubles: how far ahead a prefetch looks, which covers the latency of main memory.
_AHEAD = 192
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD

# What these are is known only inside compiled code.
Pointer: TypeAlias = Any
Outputs: TypeAlias = tuple[Pointer, Pointer]

_DOUBLES = types.CPointer(types.float64)


class _LanesType(types.Type):
    def __init__(self, width: int) -> None:
        self.vector = ir.VectorType(ir.DoubleType(), width)
        super().__init__(name=f"Lanes{width}")


_LANES = _LanesType(WIDTH)
_NARROW = _LanesType(NARROW)
_VECTOR = _LANES.vector


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


def _spread(builder: Any, value: Any, vector: Any = _VECTOR) -> Any:
    if value.type == vector:
        return value
    first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


def _define(operation: Any, instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        kinds = {left, right} - {types.float64}
        return kinds.pop() if kinds in ({_LANES}, {_NARROW}) else None

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        left, right = (_spread(builder, each, signature.return_type.vector) for each in operands)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    type_callable(operation)(lambda context: typer)
    number = types.float64
    for operands in ((_LanesType, _LanesType), (_LanesType, number), (number, _LanesType)):
        lower_builtin(operation, *operands)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _intrinsic(result: Any, *arguments: Any) -> Callable[[Any], Any]:
    """Make a function of compiled code from one that emits its instructions."""

    def wrap(emit: Any) -> Any:
        typed = result(*arguments), lambda context, builder, _, values: emit(builder, *values)
        typers = (
            lambda context: typed,
            lambda context, a: typed,
            lambda context, a, b: typed,
            lambda context, a, b, c: typed,
        )
        typer = typers[len(arguments)]
        typer.__name__ = typer.__qualname__ = emit.__name__
        return intrinsic(typer)

    return wrap


def _vector_at(builder: Any, doubles: Any, index: Any, vector: Any = _VECTOR) -> Any:
    return builder.bitcast(builder.gep(doubles, [index]), vector.as_pointer())


@_intrinsic(_DOUBLES, types.uintp)
def pointer(builder: Any, address: Any) -> Any:
    """An address as a pointer to doubles."""
    return builder.inttoptr(address, ir.DoubleType().as_pointer())


@_intrinsic(_DOUBLES, _DOUBLES, types.intp)
def offset(builder: Any, doubles: Any, count: Any) -> Any:
    """The pointer that lies so many doubles further on."""
    return builder.gep(doubles, [count])


@_intrinsic(_LANES, _DOUBLES, types.intp)
def load(builder: Any, doubles: Any, index: Any) -> Any:
    """The doubles from an index on, as lanes. They need no alignment."""
    return builder.load(_vector_at(builder, doubles, index), align=8)


@_intrinsic(types.void, _DOUBLES, types.intp, _LANES)
def store(builder: Any, doubles: Any, index: Any, lanes: Any) -> None:
    """Write lanes to the doubles from an index on. They need no alignment."""
    builder.store(lanes, _vector_at(builder, doubles, index), align=8)


@_intrinsic(_NARROW, _DOUBLES, types.intp)
def load_narrow(builder: Any, doubles: Any, index: Any) -> Any:
    """`load`, for narrow lanes."""
    return builder.load(_vector_at(builder, doubles, index, _NARROW.vector), align=8)


@_intrinsic(types.void, _DOUBLES, types.intp, _NARROW)
def store_narrow(builder: Any, doubles: Any, index: Any, lanes: Any) -> None:
    """`store`, for narrow lanes."""
    builder.store(lanes, _vector_at(builder, doubles, index, _NARROW.vector), align=8)


@_intrinsic(_NARROW, types.float64)
def spread_narrow(builder: Any, value: Any) -> Any:
    """`spread`, for narrow lanes."""
    return _spread(builder, value, _NARROW.vector)


@_intrinsic(_NARROW, _NARROW, types.float64)
def at_least(builder: Any, lanes: Any, least: Any) -> Any:
    """Narrow lanes, with the number `least` in place of any that is smaller or NaN."""
    others = _spread(builder, least, _NARROW.vector)
    return builder.select(builder.fcmp_ordered(">", lanes, others), lanes, others)


def _prefetch(builder: Any, doubles: Any, index: Any) -> None:
    byte_pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
    signature = ir.FunctionType(ir.VoidType(), [byte_pointer, word, word, word])
    function = builder.module.declare_intrinsic("llvm.prefetch", [byte_pointer], signature)
    for line in range(_AHEAD, _AHEAD + WIDTH, 8):
        address = builder.gep(doubles, [builder.add(index, index.type(line))])
        # The three flags ask to read data, and to keep them in every cache.
        builder.call(function, [builder.bitcast(address, byte_pointer), word(0), word(3), word(1)])


@_intrinsic(types.void, _DOUBLES, types.intp)
def prefetch(builder: Any, doubles: Any, index: Any) -> None:
    """Ask the caches for the lanes that lie somewhat beyond an index. Any address is harmless.

    A processor's own prefetcher loses track of the many rows that a kernel reads side by side.
    """
    _prefetch(builder, doubles, index)


@_intrinsic(_LANES, _DOUBLES, types.intp)
def load_ahead(builder: Any, doubles: Any, index: Any) -> Any:
    """`load` and `prefetch`, for a row that comes from main memory."""
    _prefetch(builder, doubles, index)
    return builder.load(_vector_at(builder, doubles, index), align=8)


@_intrinsic(_LANES, _LANES, _LANES, _LANES)
def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, rounded once."""
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fma.v{WIDTH}f64")
    return builder.call(function, [a, b, c])


@_intrinsic(_LANES, _LANES, _LANES)
def smaller(builder: Any, lanes: Any, others: Any) -> Any:
    """The smaller value in each lane, or the second if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", lanes, others), lanes, others)


@_intrinsic(_LANES, _LANES, _LANES)
def larger(builder: Any, lanes: Any, others: Any) -> Any:
    """The larger value in each lane, or the second if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", lanes, others), lanes, others)


@_intrinsic(types.intp, _LANES)
def count_zeros(builder: Any, lanes: Any) -> Any:
    """How many of the lanes are zero."""
    mask = builder.bitcast(builder.fcmp_ordered("==", lanes, _VECTOR(None)), ir.IntType(WIDTH))
    return builder.ctpop(builder.zext(mask, ir.IntType(64)))


@_intrinsic(types.float64, _LANES)
def lane_sum(builder: Any, lanes: Any) -> Any:
    """The sum of all the lanes. The upper half is added to the lower, until one lane is left."""
    while half := lanes.type.count // 2:
        picks = ir.VectorType(ir.IntType(32), half)
        lower, upper = (picks(list(range(first, first + half))) for first in (0, half))
        lanes = builder.fadd(*(builder.shuffle_vector(lanes, lanes, k) for k in (lower, upper)))
    return builder.extract_element(lanes, ir.IntType(32)(0))


@_intrinsic(_LANES, types.float64)
def spread(builder: Any, value: Any) -> Any:
    """One number in every lane."""
    return _spread(builder, value)


@_intrinsic(_LANES)
def lane_numbers(builder: Any) -> Any:
    """The lanes 0, 1, 2 and so on."""
    return _VECTOR([float(lane) for lane in range(WIDTH)])


@_intrinsic(types.intp, _LANES, types.float64, types.float64)
def leading_between(builder: Any, lanes: Any, low: Any, high: Any) -> Any:
    """How many lanes in a row, from the first, have low < lane < high, which NaN never has."""
    above = builder.fcmp_ordered(">", lanes, _spread(builder, low))
    below = builder.fcmp_ordered("<", lanes, _spread(builder, high))
    mask = builder.bitcast(builder.and_(above, below), ir.IntType(WIDTH))
    return builder.cttz(builder.not_(builder.zext(mask, ir.IntType(64))), ir.IntType(1)(0))


@_intrinsic(_LANES, _LANES, _LANES, types.float64)
def where_positive(builder: Any, lanes: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in each lane that is above zero, and the number `otherwise` in the rest."""
    positive = builder.fcmp_ordered(">", lanes, _VECTOR(None))
    return builder.select(positive, chosen, _spread(builder, otherwise))


@_intrinsic(types.intp, types.uintp)
def take_ticket(builder: Any, address: Any) -> Any:
    """Add 1 to the 64-bit counter there, in one step among all threads. Returns what it was."""
    counter = builder.inttoptr(address, ir.IntType(64).as_pointer())
    return builder.atomic_rmw("add", counter, ir.IntType(64)(1), "monotonic")


@_intrinsic(_LANES, _LANES)
def square_root(builder: Any, lanes: Any) -> Any:
    """The square root of each lane."""
    signature = ir.FunctionType(_VECTOR, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.sqrt.v{WIDTH}f64")
    return builder.call(function, [lanes])


@_intrinsic(types.UniTuple(_LANES, 2), _LANES)
def split_off_exponent(builder: Any, lanes: Any) -> Any:
    """For positive lanes m * 2^e: m, which lies between the roots of 1/2 and of 2, and e."""
    words = ir.VectorType(ir.IntType(64), WIDTH)
    bits = builder.bitcast(lanes, words)
    exponent = builder.ashr(builder.sub(bits, words(_BITS_OF_ROOT_HALF)), words(52))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, words(52))), _VECTOR)
    # AVX2 converts only 32-bit integers.
    short = builder.trunc(exponent, ir.VectorType(ir.IntType(32), WIDTH))
    return cgutils.pack_array(builder, [mantissa, builder.sitofp(short, _VECTOR)])


@_intrinsic(types.void, _DOUBLES, types.UniTuple(_LANES, 4))
def store_interleaved(builder: Any, doubles: Any, four: Any) -> None:
    """Write the first lane of each of four values, then the second of each, and so on."""

    def picked(first: Any, second: Any, picks: list[int]) -> Any:
        return builder.shuffle_vector(
            first, second, ir.VectorType(ir.IntType(32), len(picks))(picks)
        )

    a, b, c, d = cgutils.unpack_tuple(builder, four, 4)
    ab, cd = (picked(x, y, list(range(2 * WIDTH))) for x, y in ((a, b), (c, d)))
    for part in range(4):
        places = range(part * WIDTH, (part + 1) * WIDTH)
        lanes = picked(ab, cd, [place % 4 * WIDTH + place // 4 for place in places])
        builder.store(lanes, _vector_at(builder, doubles, ir.IntType(64)(part * WIDTH)), align=8)

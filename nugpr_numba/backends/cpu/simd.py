"""A SIMD vector type for Numba.

LLVM will not vectorise a loop that branches on the kernel family, or that has an inner loop over
the columns. So we write the vectors explicitly. One loop then serves every kernel, and is as fast
as a loop written for just one. A vector spans four registers, so the processor can work on the
others while one waits for a result. Each element of a vector is called a *lane*.
"""

import operator
import platform
from functools import partial
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from nugpr_numba.backends.cpu.compiler import intrinsic

# Buffers are padded to this many elements, which every vector length divides.
MAX_LANES = 64

_REGISTER_BYTES = 64 if binding.get_host_cpu_features().get("avx512f") else 32
# LLVM may fuse a multiply with an add. No other fast-math flag is set, so NaN and infinity keep
# their meaning.
CONTRACT = ("contract",)
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
# These are the flush-to-zero and denormals-are-zero bits of x86's MXCSR register.
_FLUSH_SUBNORMALS = 0x8040


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = 4 * _REGISTER_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype} x {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(value, value, mask)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, offset_type = signature.args[:2]
    data = context.make_array(array_type)(context, builder, arguments[0]).data
    offset = context.cast(builder, arguments[1], offset_type, types.intp)
    vector = context.get_value_type(Vector(array_type.dtype))
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """The length of a vector of the array's dtype."""

    def generate(context: Any, *_: Any) -> Any:
        return context.get_constant(types.intp, Vector(array.dtype).lanes)

    return types.intp(array), generate


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The vector that starts ``offset`` elements into a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return Vector(array.dtype)(array, offset), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, offset, Vector(array.dtype)), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring an element into the cache. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(
            _address(context, builder, signature, arguments), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # The constants ask for a read (0), into the L2 cache (2), of data rather than code (1).
        builder.call(function, [address, *map(cgutils.int32_t, (0, 2, 1))])

    return types.void(array, offset), generate


@intrinsic
def splat(_: Any, like: Any, scalar: Any) -> Any:
    """``scalar`` in every lane, with the dtype of an array or of another vector."""
    vector = Vector(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = context.cast(builder, arguments[1], scalar, like.dtype)
        empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
        first = builder.insert_element(empty, element, cgutils.int32_t(0))
        return _shuffle(builder, first, [0] * vector.lanes)

    return vector(like, scalar), generate


def _fold(builder: Any, value: Any, join: Any) -> Any:
    """Join one half of the vector to the other until one lane is left."""
    half = value.type.count // 2
    while half:
        low = _shuffle(builder, value, list(range(half)))
        high = _shuffle(builder, value, list(range(half, 2 * half)))
        value, half = join(low, high), half // 2
    return builder.extract_element(value, cgutils.int32_t(0))


def _pick(builder: Any, comparison: str, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, one, other), one, other)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    return vector.dtype(vector), lambda _, builder, __, v: _fold(builder, v[0], builder.fadd)


@intrinsic
def least(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fold(builder, arguments[0], partial(_pick, builder, "<"))

    return vector.dtype(vector), generate


@intrinsic
def larger(_: Any, one: Any, other: Any) -> Any:
    """Lane by lane. Where either is NaN, it gives ``other``."""
    return one(one, other), lambda _, builder, __, vectors: _pick(builder, ">", *vectors)


@intrinsic
def at_most(_: Any, vector: Any, bound: Any) -> Any:
    """An integer with a bit set for each lane that does not exceed that of ``bound``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<=", *arguments), ir.IntType(vector.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(vector, bound), generate


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set."""
    return bits(bits), lambda _, builder, __, values: builder.cttz(values[0], cgutils.false_bit)


def emit_call(builder: Any, name: str, pointers: list[Any]) -> None:
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t) for pointer in pointers])


def emit_flush(builder: Any) -> Any:
    """Make the processor treat subnormal numbers as zero, and return its earlier mode.

    A kernel decays with distance, so its Cholesky factor is full of these tiny numbers, and x86 is
    very slow on them.
    """
    slot = cgutils.alloca_once_value(builder, cgutils.int32_t(0))
    if _IS_X86:
        emit_call(builder, "llvm.x86.sse.stmxcsr", [slot])
    saved = builder.load(slot)
    emit_restore(builder, builder.or_(saved, cgutils.int32_t(_FLUSH_SUBNORMALS)))
    return saved


def emit_restore(builder: Any, mode: Any) -> None:
    if _IS_X86:
        emit_call(builder, "llvm.x86.sse.ldmxcsr", [cgutils.alloca_once_value(builder, mode)])


@intrinsic
def flush_subnormals(_: Any) -> Any:
    return types.int32(), lambda _, builder, *__: emit_flush(builder)


@intrinsic
def restore_subnormals(_: Any, mode: Any) -> Any:
    return types.void(mode), lambda _, builder, __, values: emit_restore(builder, values[0])


def _define_operator(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=CONTRACT)

        return left(left, right), generate

    @overload(symbol, jit_options={"forceinline": True})
    def select(left, right):  # type: ignore[no-untyped-def]  # Numba compares the annotations.
        if isinstance(left, Vector) and left == right:
            return lambda left, right: apply(left, right)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@overload(operator.neg, jit_options={"forceinline": True})
def _negate(value):  # type: ignore[no-untyped-def]
    if isinstance(value, Vector):
        return lambda value: splat(value, -0.0) - value
    return None

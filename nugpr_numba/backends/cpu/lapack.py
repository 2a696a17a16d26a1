"""SciPy's BLAS and LAPACK, made callable from compiled functions that do not hold the GIL.

The routines are linked by name, because Numba cannot cache a function on disk if it calls through a
ctypes pointer.
"""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

# Fortran sees the transpose of a C array, so our lower triangle is its upper one.
LOWER = ord("U")
LEFT, RIGHT, PLAIN, TRANSPOSED = (ord(letter) for letter in "LRNT")

# These are the flush-to-zero and denormals-are-zero bits of x86's MXCSR register.
_FLUSH_SUBNORMALS = 0x8040
_BYTES = ir.IntType(8).as_pointer()


def _call(builder: Any, name: str, pointers: list[Any]) -> None:
    signature = ir.FunctionType(ir.VoidType(), [_BYTES] * len(pointers))
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    builder.call(function, [builder.bitcast(pointer, _BYTES) for pointer in pointers])


@contextmanager
def _subnormals_flushed(builder: Any) -> Iterator[None]:
    """Make the code that is emitted inside this context treat subnormal numbers as zero.

    A kernel decays with distance, so its Cholesky factor is full of these tiny numbers, and x86 is
    very slow on them.
    """
    if platform.machine().lower() not in ("x86_64", "amd64"):
        yield
        return
    saved = cgutils.alloca_once(builder, cgutils.int32_t)
    _call(builder, "llvm.x86.sse.stmxcsr", [saved])
    flushing = builder.or_(builder.load(saved), cgutils.int32_t(_FLUSH_SUBNORMALS))
    _call(builder, "llvm.x86.sse.ldmxcsr", [cgutils.alloca_once_value(builder, flushing)])
    yield
    _call(builder, "llvm.x86.sse.ldmxcsr", [saved])


def _routine(library: str, name: str) -> Any:
    """Wrap a routine so that compiled code can pass its arguments by value, in Fortran's order.

    LAPACK's ``info`` is not passed, but returned. The first array chooses the precision.
    """
    for prefix in "sd":
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", prefix + name)
        binding.add_symbol(f"nugpr_{prefix}{name}", address)

    def typed(_: Any, *kinds: Any) -> Any:
        dtype = next(kind.dtype for kind in kinds if isinstance(kind, types.Array))

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            pointers = []
            for kind, value in zip(kinds, cgutils.unpack_tuple(builder, packed[0]), strict=True):
                if isinstance(kind, types.Array):
                    pointers.append(context.make_array(kind)(context, builder, value).data)
                else:
                    # A character is read from the first byte of a little-endian integer.
                    wanted = dtype if isinstance(kind, types.Float) else types.int32
                    scalar = context.cast(builder, value, kind, wanted)
                    pointers.append(cgutils.alloca_once_value(builder, scalar))
            info = cgutils.alloca_once_value(builder, cgutils.int32_t(0))
            symbol = f"nugpr_{'s' if dtype == types.float32 else 'd'}{name}"
            with _subnormals_flushed(builder):
                _call(builder, symbol, [*pointers, info] if library == "lapack" else pointers)
            return builder.load(info)

        return types.int32(types.StarArgTuple.from_types(kinds)), generate

    return intrinsic(typed)


gemm, syrk, trmm, trsm = (_routine("blas", name) for name in ("gemm", "syrk", "trmm", "trsm"))
lauum, potrf, trtri = (_routine("lapack", name) for name in ("lauum", "potrf", "trtri"))

"""SciPy's BLAS and LAPACK, made callable from compiled functions that do not hold the GIL.

The routines are linked by name, because Numba cannot cache a function on disk if it calls through a
ctypes pointer.
"""

from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from nugpr_numba.backends.cpu.simd import emit_call, emit_flush, emit_restore

# Fortran sees the transpose of a C array, so our lower triangle is its upper one.
LOWER = ord("U")
LEFT, RIGHT, PLAIN, TRANSPOSED = (ord(letter) for letter in "LRNT")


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
            saved = emit_flush(builder)
            emit_call(builder, symbol, [*pointers, info] if library == "lapack" else pointers)
            emit_restore(builder, saved)
            return builder.load(info)

        return types.int32(types.StarArgTuple.from_types(kinds)), generate

    return intrinsic(typed)


gemm, symm, syrk = (_routine("blas", name) for name in ("gemm", "symm", "syrk"))
trmm, trsm = (_routine("blas", name) for name in ("trmm", "trsm"))
lauum, potrf, trtri = (_routine("lapack", name) for name in ("lauum", "potrf", "trtri"))

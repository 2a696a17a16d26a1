"""`formulas.evaluate` compiled for the device, and the reading of a kernel's table."""

import math
from types import FunctionType
from typing import Any

from numba import float32, int32
from numba.cuda import libdevice
from numba.cuda.extending import overload  # type: ignore[attr-defined]

from nugpr_numba.backends.cuda.jit.common import device_function
from nugpr_numba.backends.interface import Array
from nugpr_numba.kernels import formulas
from nugpr_numba.kernels.flat import ENDS_TERM, FAMILY
from nugpr_numba.kernels.formulas import Real

constant = device_function(formulas.constant)


def sin(x: Real) -> Real:
    return formulas.sin(x)


@overload(sin, target="cuda")
def _sin_on_device(x: Any) -> Any:
    # CUDA's own sine reduces large arguments in local memory and in float64. Its sinpi does not.
    sinpi = libdevice.sinpif if x == float32 else libdevice.sinpi

    def implementation(x: Any) -> Any:
        return sinpi(x * constant(x, 1.0 / math.pi))

    return implementation


_ELEMENTARY = {
    "constant": constant,
    "exp": math.exp,
    "log1p": math.log1p,
    "sin": sin,
    "sqrt": math.sqrt,
}
evaluate = device_function(FunctionType(formulas.evaluate.__code__, vars(formulas) | _ELEMENTARY))


@device_function
def family_of(table: Array, factor: int) -> int:
    return int32(table[factor, FAMILY])


@device_function
def ends_term(table: Array, factor: int) -> bool:
    return int32(table[factor, ENDS_TERM]) != 0


@device_function
def term_of(table: Array, factor: int) -> tuple[int, int]:
    """The start and stop of the factors that ``factor`` is multiplied with, itself included."""
    start = stop = factor
    while start > 0 and not ends_term(table, start - 1):
        start -= 1
    while not ends_term(table, stop):
        stop += 1
    return start, stop + 1

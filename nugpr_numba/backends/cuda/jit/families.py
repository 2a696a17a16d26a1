"""`formulas.evaluate` compiled for the device, and the reading of a kernel's table."""

import math
from typing import Any

from llvmlite import ir
from numba import float32, int32
from numba.cuda import libdevice
from numba.cuda.extending import intrinsic, overload  # type: ignore[attr-defined]

from nugpr_numba.backends import formulas
from nugpr_numba.backends.cuda.jit.common import device_function, rebound
from nugpr_numba.backends.flat_kernel import ENDS_TERM, FAMILY
from nugpr_numba.backends.formulas import Real
from nugpr_numba.backends.interface import Array


@device_function
def constant(like: Real, value: float) -> Real:
    """``value`` in the precision of ``like``. A bare literal would be float64."""
    return type(like)(value)


def sin(x: Real) -> Real:
    return formulas.sin(x)


@overload(sin, target="cuda")
def _sin_on_device(x: Any) -> Any:
    # CUDA's own sine reduces large arguments in local memory and in float64. Its sinpi does not.
    sinpi = libdevice.sinpif if x == float32 else libdevice.sinpi

    def implementation(x: Any) -> Any:
        return sinpi(x * constant(x, 1.0 / math.pi))

    return implementation


def _instruction(name: str) -> Any:
    """A device function that is one PTX instruction, from a float32 to a float32."""

    @intrinsic
    def function(_: Any, x: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(ir.FloatType(), [ir.FloatType()])
            return builder.call(ir.InlineAsm(kind, f"{name} $0, $1;", "=f,f"), arguments)

        return float32(float32), generate

    return function


# In float32 the hardware has these two, each right to about two units in the last place. CUDA's
# own exp and sqrt take some ten instructions each, to get the last bit right too.
_power_of_two, _root = _instruction("ex2.approx.ftz.f32"), _instruction("sqrt.approx.ftz.f32")
_LOG2_E = math.log2(math.e)


def quick_exp(x: Real) -> Real:
    return formulas.exp(x)


def quick_sqrt(x: Real) -> Real:
    return formulas.sqrt(x)


@overload(quick_exp, target="cuda")
def _quick_exp_on_device(x: Any) -> Any:
    def in_float32(x: Any) -> Any:
        return _power_of_two(x * float32(_LOG2_E))

    def in_float64(x: Any) -> Any:
        return math.exp(x)

    return in_float32 if x == float32 else in_float64


@overload(quick_sqrt, target="cuda")
def _quick_sqrt_on_device(x: Any) -> Any:
    root = _root if x == float32 else math.sqrt

    def implementation(x: Any) -> Any:
        return root(x)

    return implementation


_exact = rebound(
    formulas.evaluate, constant=constant, exp=math.exp, log1p=math.log1p, sin=sin, sqrt=math.sqrt
)
evaluate = device_function(_exact)
quick_evaluate = device_function(rebound(_exact, exp=quick_exp, sqrt=quick_sqrt))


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

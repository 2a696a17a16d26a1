"""The kernel formulas on SIMD vectors, with polynomials in place of the C library's calls."""

import math
from collections.abc import Callable
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from nugpr_numba.backends import formulas
from nugpr_numba.backends.cpu.compiler import inlined
from nugpr_numba.backends.cpu.simd import CONTRACT, splat


class _Emitter:
    """Writes LLVM instructions on vectors of one floating-point type."""

    def __init__(self, builder: Any, real: Any, bits: int) -> None:
        self.builder, self.real, self.bits = builder, real, bits
        self.integer = ir.VectorType(ir.IntType(bits), real.count)
        self.is_single = bits == 32
        self.mantissa_bits = 23 if self.is_single else 52

    def reals(self, value: Any) -> Any:
        if isinstance(value, float):
            return ir.Constant(self.real, [value] * self.real.count)
        return value

    def integers(self, value: int) -> Any:
        return ir.Constant(self.integer, [value] * self.real.count)

    def as_integers(self, value: Any) -> Any:
        return self.builder.bitcast(self.reals(value), self.integer)

    def add(self, left: Any, right: Any) -> Any:
        return self.builder.fadd(self.reals(left), self.reals(right), flags=CONTRACT)

    def multiply(self, left: Any, right: Any) -> Any:
        return self.builder.fmul(self.reals(left), self.reals(right), flags=CONTRACT)

    def where(self, value: Any, comparison: str, bound: float, then: Any, otherwise: Any) -> Any:
        condition = self.builder.fcmp_ordered(comparison, value, self.reals(bound))
        return self.builder.select(condition, self.reals(then), self.reals(otherwise))

    def polynomial(self, x: Any, coefficients: list[float]) -> Any:
        value: Any = coefficients[-1]
        for coefficient in reversed(coefficients[:-1]):
            value = self.add(self.multiply(value, x), coefficient)
        return value

    def reduce(self, x: Any, period: float) -> tuple[Any, Any]:
        """Split ``x`` into ``n period + r``. Return an integer whose low bits are n's, and r."""
        # Adding this rounds to a whole number, and leaves it in the low bits of the mantissa.
        shifter = 1.5 * 2.0**self.mantissa_bits
        shifted = self.add(self.multiply(x, 1.0 / period), shifter)
        whole = self.add(shifted, -shifter)
        return self.as_integers(shifted), self.add(self.multiply(whole, -period), x)


def _on_vectors(emit: Callable[[_Emitter, Any], Any]) -> Any:
    """Turn a function that writes LLVM instructions into one that compiled code can call."""

    def typed(_: Any, x: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(_Emitter(builder, arguments[0].type, x.dtype.bitwidth), arguments[0])

        return x(x), generate

    return intrinsic(typed)


def _exp_coefficients(terms: int) -> list[float]:
    """Cutting a Chebyshev series takes fewer terms than Taylor's. The first stays exactly one."""
    taylor = Polynomial([1.0 / math.factorial(power) for power in range(1, 20)])
    series = taylor.convert(kind=Chebyshev, domain=[-math.log(2.0) / 2, math.log(2.0) / 2])
    return [1.0, *map(float, series.truncate(terms - 1).convert(kind=Polynomial).coef)]


def _emit_exp(emit: _Emitter, x: Any) -> Any:
    """This is right only while the result is a normal number."""
    whole, rest = emit.reduce(x, math.log(2.0))
    series = emit.polynomial(rest, _exp_coefficients(6 if emit.is_single else 11))
    exponent = emit.builder.shl(whole, emit.integers(emit.mantissa_bits))
    return emit.builder.bitcast(emit.builder.add(emit.as_integers(series), exponent), emit.real)


@_on_vectors
def exp(emit: _Emitter, x: Any) -> Any:
    # Tiny results become zero. The cut is far below round-off, yet high enough that the product of
    # two results is never a subnormal number, on which processors are slow.
    value = _emit_exp(emit, x)
    return emit.where(x, "<", -36.0 if emit.is_single else -100.0, 0.0, value)


@_on_vectors
def sin(emit: _Emitter, x: Any) -> Any:
    whole, rest = emit.reduce(x, math.pi)
    # The remainder is out of range only when x is so large that it has no digits left for the
    # phase. It is then set to zero, which keeps the result finite.
    rest = emit.where(rest, ">", 2.0, 0.0, emit.where(rest, "<", -2.0, 0.0, rest))
    terms = 7 if emit.is_single else 11
    coefficients = [(-1.0) ** term / math.factorial(2 * term + 1) for term in range(terms)]
    series = emit.multiply(rest, emit.polynomial(emit.multiply(rest, rest), coefficients))
    sign = emit.builder.shl(whole, emit.integers(emit.bits - 1))
    return emit.builder.bitcast(emit.builder.xor(emit.as_integers(series), sign), emit.real)


@_on_vectors
def log1p(emit: _Emitter, x: Any) -> Any:
    """Compute ``log(1 + x)`` as ``n log 2 + 2 atanh((m - 1) / (m + 1))``.

    Here ``1 + x = 2^n m``, with m near one so that the series for atanh converges quickly.
    """
    builder, shift = emit.builder, emit.integers(emit.mantissa_bits)
    bits = emit.as_integers(emit.add(x, 1.0))
    exponent = builder.ashr(builder.sub(bits, emit.as_integers(math.sqrt(0.5))), shift)
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), emit.real)
    # For a small x, m - 1 is x itself. Using x keeps the digits that 1 + x rounded away.
    excess = emit.where(x, "<", 0.4, x, emit.add(mantissa, -1.0))
    ratio = builder.fdiv(excess, emit.add(excess, 2.0))
    coefficients = [2.0 / (2 * term + 1) for term in range(5 if emit.is_single else 11)]
    series = emit.multiply(ratio, emit.polynomial(emit.multiply(ratio, ratio), coefficients))
    return emit.add(emit.multiply(builder.sitofp(exponent, emit.real), math.log(2.0)), series)


@_on_vectors
def sqrt(emit: _Emitter, x: Any) -> Any:
    name = f"llvm.sqrt.v{emit.real.count}f{emit.bits}"
    signature = ir.FunctionType(emit.real, [emit.real])
    return emit.builder.call(
        cgutils.get_or_insert_function(emit.builder.module, signature, name), [x]
    )


_SWAPS = {"constant": splat, "exp": exp, "log1p": log1p, "sin": sin, "sqrt": sqrt}
evaluate = inlined(FunctionType(formulas.evaluate.__code__, vars(formulas) | _SWAPS))
# This is for a caller who knows that no exponent is under the cut of `exp`.
_NEARBY_SWAPS = _SWAPS | {"exp": _on_vectors(_emit_exp)}
evaluate_nearby = inlined(FunctionType(formulas.evaluate.__code__, vars(formulas) | _NEARBY_SWAPS))

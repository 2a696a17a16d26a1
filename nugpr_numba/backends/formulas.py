"""The formula of each kernel family, written once and compiled by every backend.

A family is a function of one number ``q`` and one ``shape`` parameter. For the dot product,
``q`` is the inner product of two points; for the rest it is their squared distance. Lengthscales
and constant factors such as the Matern's square root of 3 are already folded into the points.

The five elementary functions have NumPy bodies here. Each compiled backend swaps in its own: SIMD
polynomials on the CPU, device intrinsics under CUDA. Every literal goes through `constant`,
because Numba would otherwise promote float32 arithmetic to float64.
"""

from typing import Any

import numpy as np

RBF, MATERN12, MATERN32, MATERN52, RATIONAL_QUADRATIC, PERIODIC, DOT_PRODUCT = range(7)

# A scalar, a SIMD vector or an array.
Real = Any


def constant(like: Real, value: float) -> Real:
    """``value`` in the precision of ``like``, which NumPy gives a Python float by itself."""
    return value


def exp(x: Real) -> Real:
    """Only ever called with ``x <= 0``."""
    return np.exp(x)


def log1p(x: Real) -> Real:
    """Only ever called with ``x >= 0``."""
    return np.log1p(x)


def sin(x: Real) -> Real:
    return np.sin(x)


def sqrt(x: Real) -> Real:
    return np.sqrt(x)


def evaluate(family: int, q: Real, shape: Real) -> tuple[Real, Real, Real]:
    """Return the value, its derivative in ``q``, and its derivative in ``log(shape)``.

    A caller that reads only the value pays for no more: the compiler drops the rest.
    """
    zero = constant(q, 0.0)
    one = constant(q, 1.0)
    if family == RBF:
        value = exp(-q)
        return value, -value, zero
    if family == DOT_PRODUCT:
        return q + shape, one, shape
    if family == RATIONAL_QUADRATIC:
        exponent = -shape * log1p(q)
        value = exp(exponent)
        return value, -shape * value / (one + q), exponent * value

    r = sqrt(q)
    # Keeps gradients finite at repeated rows, where they are multiplied by a zero difference.
    twice_r = r + r + constant(q, 1e-18)
    if family == PERIODIC:
        wave = sin(r)
        exponent = -shape * wave * wave
        value = exp(exponent)
        return value, -shape * value * sin(twice_r) / twice_r, exponent * value

    decay = exp(-r)
    if family == MATERN12:
        return decay, -decay / twice_r, zero
    if family == MATERN32:
        return (one + r) * decay, constant(q, -0.5) * decay, zero
    value = (one + r + q * constant(q, 1.0 / 3.0)) * decay
    return value, constant(q, -1.0 / 6.0) * (one + r) * decay, zero

"""How far a result may be from the dense reference: one table a dtype.

Each figure multiplies a *scale*: the size of the terms that went into the result, not of the
result, which may have cancelled to nothing.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Tolerances:
    product: float  # A sum of products, over the sum of their absolute values.
    kernel: float  # A kernel value, over sqrt(k(x, x) k(x', x')); or a sum of them, likewise.
    factor: float  # An inverse Cholesky factor of condition under 100, over its largest entry.
    gradient: float  # A sum of kernel derivatives, over the scale of the same sum of values.


TOLERANCES = {
    # Machine epsilon is 1.2e-7. A kernel value takes some ten roundings and a polynomial exp, and
    # its derivatives can be several times as large as it is.
    np.dtype(np.float32): Tolerances(product=1e-6, kernel=3e-6, factor=1e-5, gradient=1e-5),
    # Machine epsilon is 2.2e-16, and the reference rounds as much as the code under test does.
    # Gradients are limited by the reference's finite differences.
    np.dtype(np.float64): Tolerances(product=4e-15, kernel=2e-14, factor=4e-14, gradient=1e-7),
}


def tolerances(dtype):
    return TOLERANCES[np.dtype(dtype)]


def assert_close(actual, expected, tolerance, scale=None):
    """Equal shapes, no NaN, and each error at most ``tolerance * scale``.

    ``scale`` broadcasts against the arrays, and defaults to the largest expected entry.
    """
    __tracebackhide__ = True
    actual, expected = np.asarray(actual, np.float64), np.asarray(expected, np.float64)
    assert actual.shape == expected.shape, f"shape {actual.shape}, expected {expected.shape}"
    if scale is None:
        scale = np.abs(expected).max(initial=0.0)
    allowed = np.broadcast_to(tolerance * scale, expected.shape)
    wrong = ~(np.abs(actual - expected) <= allowed)
    if wrong.any():
        at = tuple(np.argwhere(wrong)[0].tolist())
        raise AssertionError(
            f"{wrong.sum()} of {wrong.size} entries are off. At {at}: {actual[at]:.17g}, "
            f"expected {expected[at]:.17g} within {allowed[at]:.3g}"
        )

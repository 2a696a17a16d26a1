"""The kernel formulas, evaluated on whole NumPy arrays."""

import math
from functools import reduce
from operator import add, mul
from types import FunctionType

import numpy as np
from scipy.spatial.distance import cdist

from nugpr_numba.backends import formulas
from nugpr_numba.backends.flat_kernel import FlatKernel

_SWAPS = {
    "constant": lambda like, value: value,
    "exp": np.exp,
    "log1p": np.log1p,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
evaluate = FunctionType(formulas.evaluate.__code__, vars(formulas) | _SWAPS)


def sum_of_products(kernel: FlatKernel, values: list[np.ndarray]) -> np.ndarray:
    """Put the kernel together as a new array, from its factors' values before their scales."""
    scales = kernel.scales.tolist()
    return reduce(
        add, [reduce(mul, values[term], math.prod(scales[term])) for term in kernel.terms]
    )


@np.errstate(all="ignore")  # Distant points underflow, and compiled code says nothing of that.
def covariance(kernel: FlatKernel, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    columns, values = kernel.weights.shape[1], []
    for factor, family in enumerate(kernel.families.tolist()):
        own = slice(factor * columns, (factor + 1) * columns)
        if family == formulas.DOT_PRODUCT:
            q = np.matmul(left[:, own], right[:, own].T, dtype=np.float64)
        else:
            q = cdist(left[:, own], right[:, own], "sqeuclidean")
        values.append(evaluate(family, q, kernel.shapes[factor])[0])
    return sum_of_products(kernel, values).astype(left.dtype, copy=False)

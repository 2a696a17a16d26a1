"""The self-test that a GPU must pass before it is used. Imports alone succeed without one.

It takes each route by which a fit reaches the device, since each needs another part of CUDA.
"""

from collections.abc import Iterator

import numpy as np

from nugpr_numba.backends.cuda import covariances
from nugpr_numba.backends.cuda.cholesky import WIDEST_ALONE
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.formulas import MATERN12
from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.errors import NotPositiveDefiniteError

# These are fractions of the largest entry. A product in float32 errs by about 5e-7, and one in
# TF32, which keeps 10 bits of each operand, by 3e-4.
_TOLERANCES: dict[type, float] = {np.float32: 2e-5, np.float64: 1e-11}
_ROWS = WIDEST_ALONE + 4  # A matrix of this size is factorised on a side stream.
_FEW_ROWS = 8

_Check = tuple[str, Array, np.ndarray]  # What was computed, the result, and NumPy's result


class WrongResult(RuntimeError):
    """The GPU raised no error, and yet its answer was wrong."""


def _dense_algebra(backend: Backend, matrix: np.ndarray, dtype: type) -> Iterator[_Check]:
    """A Numba kernel, cuBLAS, and cuSOLVER's two Cholesky routines."""
    on_device = backend.to_device(matrix, dtype)
    yield "a CUDA kernel", backend.column_dots(on_device, on_device), (matrix * matrix).sum(axis=0)
    yield "a matrix product", backend.matmul(on_device, on_device), matrix @ matrix
    for name, rows in (("a batched Cholesky", _FEW_ROWS), ("a Cholesky on a stream", _ROWS)):
        corner = matrix[:rows, :rows]
        factor = backend.inverse_cholesky(backend.to_device(corner, dtype))
        yield name, factor, np.linalg.inv(np.linalg.cholesky(corner))


def _fused_product(backend: Backend, rng: np.random.Generator) -> Iterator[_Check]:
    """In float32, this kernel's exp and square root are inline PTX."""
    one = np.ones(1)
    kernel = FlatKernel(np.array([MATERN12]), np.array([True]), np.ones((1, 1)), one, one)
    points, weights = rng.uniform(size=(2, covariances.FEWEST_FUSED_ROWS, 1))
    on_device = backend.to_device(points, np.float32)
    product = backend.kernel_product(kernel, on_device, on_device, backend.to_device(weights))
    expected = np.exp(-np.abs(points[:_FEW_ROWS] - points.T)) @ weights
    yield "a fused covariance product", product[:_FEW_ROWS], expected


def _cupy_routines(backend: Backend, matrix: np.ndarray) -> Iterator[_Check]:
    """CuPy hands the sums along rows to CUB, and compiles those along columns with NVRTC."""
    on_device = backend.to_device(matrix)
    yield "a sum along rows", on_device.sum(axis=1), matrix.sum(axis=1)
    yield "a sum along columns", on_device.sum(axis=0), matrix.sum(axis=0)
    corner = matrix[:_FEW_ROWS, :_FEW_ROWS]
    values, _ = backend.xp.linalg.eigh(backend.to_device(corner))
    yield "an eigendecomposition", values, np.linalg.eigvalsh(corner)


def _wrong_results(backend: Backend, checks: Iterator[_Check], dtype: type) -> Iterator[str]:
    for name, result, expected in checks:
        error = np.abs(backend.fetch(result)[0] - expected).max()
        if not error <= _TOLERANCES[dtype] * np.abs(expected).max():  # NaN fails this too.
            yield f"{name} in {dtype.__name__}"


def _reports_failure(backend: Backend) -> bool:
    try:
        backend.inverse_cholesky(backend.to_device(-np.eye(_FEW_ROWS)))
    except NotPositiveDefiniteError:
        return True
    return False


def prove(backend: Backend) -> None:
    """Raise `WrongResult` unless every route gives NumPy's answer, in both precisions."""
    rng = np.random.default_rng(0)
    root = rng.standard_normal((_ROWS, _ROWS))
    matrix = np.eye(_ROWS) + root @ root.T / _ROWS  # Its condition number is about 5.
    wrong: list[str] = []
    with backend.session():
        for dtype in _TOLERANCES:
            wrong += _wrong_results(backend, _dense_algebra(backend, matrix, dtype), dtype)
        wrong += _wrong_results(backend, _fused_product(backend, rng), np.float32)
        wrong += _wrong_results(backend, _cupy_routines(backend, matrix), np.float64)
        reports_failure = _reports_failure(backend)
    if wrong == ["a matrix product in float32"]:
        raise WrongResult(f"{wrong[0]} gave a wrong result. If CUPY_TF32 is set, unset it")
    if wrong:
        raise WrongResult(f"{', '.join(wrong)} gave a wrong result")
    if not reports_failure:
        raise WrongResult("a Cholesky factorisation that had to fail was not reported")

"""The plain backend: NumPy and LAPACK, for small problems and for kernels that are not compiled."""

from nugpr_numba.backends.numpy.backend import NumpyBackend

__all__ = ["NumpyBackend"]

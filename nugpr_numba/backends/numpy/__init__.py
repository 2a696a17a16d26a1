"""The backend for small dense problems: NumPy and LAPACK, with no compiled code to load."""

from nugpr_numba.backends.numpy.backend import Size, SmallBackend

__all__ = ["Size", "SmallBackend"]

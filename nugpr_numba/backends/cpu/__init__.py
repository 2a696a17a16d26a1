"""The CPU backend: SIMD loops compiled by Numba, LAPACK for the blocks, and a pool of threads."""

from nugpr_numba.backends.cpu.backend import CpuBackend

__all__ = ["CpuBackend"]

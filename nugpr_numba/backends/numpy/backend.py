"""What a dense fit and its predictions need, in NumPy. The rest goes to the compiled backend."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.host import HostBackend
from nugpr_numba.backends.interface import Backend, Blocks, Layout
from nugpr_numba.backends.numpy import values
from nugpr_numba.backends.numpy.likelihood import PairLikelihood
from nugpr_numba.errors import NotPositiveDefiniteError

# Up to about these sizes, NumPy is done before compiled code has made up for its slower start.
_MOST_ROWS, _MOST_PAIRS, _MOST_GAPS = 256, 2**17, 2**21
_UNTHREADED_PRODUCTS = 2**16  # BLAS does this many multiplications on one thread anyway.
# One core evaluates this many kernel values in about 3 ms. The host takes about 2 ms just to queue
# the launches of one prediction.
_MOST_PAIRS_WITHOUT_GPU = 2**20


class Size(NamedTuple):
    """How much work a call is."""

    rows: int  # The training rows
    columns: int
    pairs: int  # The entries of the largest covariance matrix that it needs
    suits_numpy: bool = True  # Whether it needs only what `SmallBackend` does itself

    def for_compiled_code(self) -> "Size":
        return self._replace(suits_numpy=False)

    @property
    def repays_gpu(self) -> bool:
        return self.pairs > _MOST_PAIRS_WITHOUT_GPU

    @property
    def is_small(self) -> bool:
        is_narrow = self.pairs * self.columns <= _MOST_GAPS
        is_short = self.rows <= _MOST_ROWS and self.pairs <= _MOST_PAIRS
        return self.suits_numpy and is_short and is_narrow

    @property
    def is_brief(self) -> bool:
        """Whether it is a question about so few points that BLAS will not start its threads."""
        return self.pairs < self.rows**2 and self.pairs * self.rows <= _UNTHREADED_PRODUCTS


@dataclass(frozen=True, eq=False)
class SmallLayout:
    offsets: np.ndarray
    backend: "SmallBackend"

    @cached_property
    def compiled(self) -> Layout:
        return self.backend.compiled.layout(self.offsets)

    @property
    def owner(self) -> np.ndarray:
        return self.compiled.owner


class SmallBackend(HostBackend):
    """See `nugpr_numba.backends.interface.Backend` for what each method does.

    Importing Numba and loading its cache takes as long as dozens of small fits. That happens only
    when a method is called that is not here, as in a fit with weights, a trend or clusters.
    """

    def __init__(self, threads: int, is_brief: bool = False) -> None:
        super().__init__(threads)
        self.is_brief = is_brief

    @cached_property
    def compiled(self) -> Backend:
        from nugpr_numba.backends.cpu import CpuBackend

        return CpuBackend(self.threads)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in vars(Backend):
            raise AttributeError(name)
        return getattr(self.compiled, name)

    def session(self) -> AbstractContextManager[Any]:
        """To limit BLAS's threads would take longer than a brief call itself."""
        return nullcontext() if self.is_brief else super().session()

    def side_by_side(self, work: Callable[[Any, Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        return (work(self, task) for task in tasks)

    def matmul(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left @ right

    def inverse_cholesky(self, matrix: np.ndarray) -> np.ndarray:
        factor, failure = dpotrf(matrix, lower=True)
        if failure or not factor.trace() < np.inf:  # Some builds of LAPACK miss a NaN.
            raise NotPositiveDefiniteError("A covariance block is not positive definite.")
        # This solve is as quick as LAPACK's own inverse, and keeps ``W L`` closer to the identity.
        inverse = dtrsm(1.0, factor, np.eye(len(factor)), side=1, lower=True)
        return np.ascontiguousarray(inverse, matrix.dtype)

    def covariance(self, kernel: FlatKernel, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return values.covariance(kernel, left, right)

    def kernel_product(
        self, kernel: FlatKernel, left: np.ndarray, right: np.ndarray, vectors: np.ndarray
    ) -> np.ndarray:
        return values.covariance(kernel, left, right) @ np.ascontiguousarray(vectors, np.float64)

    def symmetric_product(
        self,
        kernel: FlatKernel,
        points: np.ndarray,
        vectors: np.ndarray,
        part: int = 0,
        parts: int = 1,
    ) -> np.ndarray:
        return self.kernel_product(kernel, points, points[part::parts], vectors[part::parts])

    def layout(self, offsets: np.ndarray) -> SmallLayout:
        return SmallLayout(np.array(offsets, np.int64), self)

    def covariance_blocks(
        self, kernel: FlatKernel, points: np.ndarray, diagonal: np.ndarray, layout: Any
    ) -> Blocks:
        return self.compiled.covariance_blocks(kernel, points, diagonal, layout.compiled)

    def cluster_sums(self, layout: Any, weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return self.compiled.cluster_sums(layout.compiled, weights, vectors)

    def add_off_diagonal(self, layout: Any, *operands: np.ndarray) -> None:
        self.compiled.add_off_diagonal(layout.compiled, *operands)

    def fused_likelihood(
        self,
        layout: Layout,
        X: np.ndarray,
        y: np.ndarray,
        known_noise: np.ndarray,
        counted: np.ndarray | None,
    ) -> PairLikelihood | None:
        is_exact = len(layout.offsets) == 2 and counted is not None and counted.all()
        return PairLikelihood(X, y, known_noise) if is_exact else None

"""Universal kriging (Rasmussen and Williams, 2006, section 2.7): a trend is integrated out.

The system is solved for the trend's basis ``F`` as if its columns were more outputs, so any
posterior can predict them. With ``A = K + D``, ``C = (F^T A^-1 F)^-1`` and ``b = C F^T A^-1 y``,
and with ``gap(x)`` the basis at a point less its prediction there:

    mean     = the mean without a trend     + gap(x) b
    variance = the variance without a trend + gap(x) C gap(x)^T

Among the training rows the gap is small. Far from them it is the whole basis, so the mean follows
the trend, and the variance grows with the uncertainty ``C`` of its coefficients.
"""

from dataclasses import dataclass

import numpy as np

from nugpr_numba._utils.slicing import spans
from nugpr_numba.gp.neighbours.ordering import vecchia_blocks
from nugpr_numba.gp.posterior.build import Solution
from nugpr_numba.gp.posterior.conditioning import conditioning_sets
from nugpr_numba.gp.posterior.full_scale import FullScalePosterior
from nugpr_numba.gp.posterior.interface import Posterior
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.gp.trend import TrendBasis
from nugpr_numba.parallel.executors import Executor, LocalExecutor

_BLOCKS_A_TASK = 128
_CHUNK_ENTRIES = 2**22
_LEAST_KEPT = 1e-6  # Below this, a row alone decides a coefficient, and the others cannot tell it.


@dataclass(frozen=True, eq=False)
class FittedTrend:
    basis: TrendBasis
    correction: np.ndarray  # (terms, outputs): b, which comes on top of the basis' least squares
    root: np.ndarray  # (terms, terms), with C = root root^T

    @classmethod
    def of(
        cls, executor: Executor, solution: Solution, basis: TrendBasis, seed: int
    ) -> "FittedTrend":
        """Do the generalised least squares, on a solution for y and then the basis."""
        gram, outputs = _gram(executor, solution, seed), basis.least_squares.shape[1]
        values, vectors = np.linalg.eigh(gram[outputs:, outputs:])
        values = np.maximum(np.abs(values), 1e-15 * values[-1])
        root = np.ascontiguousarray(vectors / np.sqrt(values))
        return cls(basis, root @ (root.T @ gram[outputs:, :outputs]), root)

    @property
    def coefficients(self) -> np.ndarray:
        """Those of the monomials of X, in the kernel's units, of shape (monomials, outputs)."""
        standard = self.basis.mixing @ (self.basis.least_squares + self.correction)
        return np.column_stack([self.basis.monomials.unstandardised(each) for each in standard.T])


def _remainder_gram(
    executor: LocalExecutor, system: KernelSystem, full_scale: FullScalePosterior, index: np.ndarray
) -> np.ndarray:
    """Return these blocks' part of the squares of what the features leave of the residual."""
    backend, gram = executor.backend, 0.0
    residual, b = (full_scale.on_device(backend, name) for name in ("residual", "coefficients"))
    for batch in conditioning_sets(backend, system, full_scale.inducing, index):
        rest = batch.values(residual) - backend.matmul(batch.features, b)
        factors = batch.factors(system.tuning.block_rows)
        whitened = backend.gathered_product(factors, batch.index, rest)
        whitened = whitened.reshape(-1, rest.shape[1])
        gram = gram + backend.matmul(whitened.T, whitened)
    return backend.to_host(gram)


def _gram(executor: Executor, solution: Solution, seed: int) -> np.ndarray:
    """Return ``Z^T A^-1 Z`` for the columns ``Z`` that were solved for.

    If the solve left a residual ``R``, that is ``(Z + R)^T alpha + R^T A^-1 R``. The last term is
    taken under the preconditioner, as ``|G (R - U b)|^2 + |b|^2``, in which nothing cancels.
    """
    system, posterior = solution.system, solution.posterior
    gram = system.data.y.T @ posterior.alpha
    if isinstance(posterior, FullScalePosterior):
        own, given = system.tuning.block_rows, system.tuning.block_neighbours
        index = vecchia_blocks(system.search.coords, own, given, seed, executor.threads)
        tasks = (index[some] for some in spans(len(index), _BLOCKS_A_TASK))
        gram += posterior.residual.T @ posterior.alpha
        gram += posterior.coefficients.T @ posterior.coefficients
        gram += sum(executor.map(_remainder_gram, (system, posterior), tasks))
    return (gram + gram.T) / 2


@dataclass(frozen=True, eq=False)
class TrendPosterior:
    """A `Posterior` of y alone, from a ``plain`` one of y and the basis."""

    plain: Posterior
    trend: FittedTrend

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        """Split the last axis into the outputs and the terms of the basis."""
        return np.split(values, [self.trend.correction.shape[1]], axis=-1)

    def _with_trend(self, plain: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and ``gap root``. Both are linear, so this gives their gradients too."""
        trend, (of_y, of_basis) = self.trend, self._split(plain)
        gap = basis - of_basis
        return of_y + gap @ trend.correction + basis @ trend.basis.least_squares, gap @ trend.root

    @property
    def alpha(self) -> np.ndarray:
        of_y, of_basis = self._split(self.plain.alpha)
        return of_y - of_basis @ self.trend.correction

    def chunk_rows(self, system: KernelSystem, with_variance: bool) -> int:
        entries = system.data.X.shape[1] * len(self.trend.basis.monomials)  # Of a row's gradients
        return min(self.plain.chunk_rows(system, with_variance), _CHUNK_ENTRIES // entries + 1)

    def loadings(self, executor: LocalExecutor, system: KernelSystem, X: np.ndarray) -> np.ndarray:
        """Return ``gap root``, whose rows' dot products are the trend's part of a covariance."""
        parts = (X[some] for some in spans(len(X), self.chunk_rows(system, False)))
        means = ((self.plain.moments(executor, system, False, each)[0], each) for each in parts)
        return np.vstack([self._with_trend(mean, self.trend.basis(at))[1] for mean, at in means])

    def moments(
        self, executor: LocalExecutor, system: KernelSystem, with_variance: bool, X: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        plain, *variance = self.plain.moments(executor, system, with_variance, X)
        mean, loadings = self._with_trend(plain, self.trend.basis(X))
        return (mean, variance[0] + np.square(loadings).sum(axis=1)) if with_variance else (mean,)

    def gradients(
        self, executor: LocalExecutor, system: KernelSystem, with_variance: bool, X: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        plain, *rest = self.plain.gradients(executor, system, with_variance, X)
        grad_mean, grad_loadings = self._with_trend(plain, self.trend.basis.gradients(X))
        if not with_variance:
            return (grad_mean,)
        loadings = self.loadings(executor, system, X)
        grad_variance = rest[1] + 2.0 * np.einsum("rct,rt->rc", grad_loadings, loadings)
        return grad_mean, rest[0] + np.square(loadings).sum(axis=1), grad_variance

    def leave_one_out(
        self, executor: LocalExecutor, system: KernelSystem, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients have seen the row. Dividing by one less its leverage takes it out."""
        errors, variance = self.plain.leave_one_out(executor, system, rows)
        of_y, of_basis = self._split(errors)
        kept = 1.0 - np.square(of_basis @ self.trend.root).sum(axis=1) / variance
        error = of_y - of_basis @ self.trend.correction
        error /= np.where(kept > _LEAST_KEPT, kept, 1.0)[:, None]
        return error, variance / np.maximum(kept, _LEAST_KEPT)

    def covariance(
        self, executor: LocalExecutor, system: KernelSystem, X: np.ndarray
    ) -> np.ndarray:
        matrix, loadings = (
            self.plain.covariance(executor, system, X),
            self.loadings(executor, system, X),
        )
        for rows in spans(len(X), 256):  # The matrix may fill most of the memory.
            matrix[rows] += loadings[rows] @ loadings.T
        return matrix


def without_trend(posterior: Posterior) -> Posterior:
    return posterior.plain if isinstance(posterior, TrendPosterior) else posterior

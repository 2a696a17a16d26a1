"""The whitened off-diagonal blocks, ``U C U^T``: the paper's of rank 1, or those of a higher rank.

At the start of an epoch, its *base*, the whitened covariance is ``A = I + U C U^T``. Each column of
``U`` adds an outlying eigenvalue, which costs CG a step or more. ``inverse`` removes them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nugpr_numba.backends.interface import Array
from nugpr_numba.gp.clusters.covariance import ClusteredCovariance, DeviceRows
from nugpr_numba.gp.clusters.low_rank import Spectrum, expand, project
from nugpr_numba.gp.linalg.cg import Operator


@dataclass(frozen=True, eq=False)
class RankOne:
    """``U`` has a column of whitened ones for each cluster."""

    rows: DeviceRows
    ones: Array
    coupling: Array

    def under(self, covariance: ClusteredCovariance) -> "RankOne":
        return RankOne(self.rows, self.ones, covariance.coupling[0])

    def scaled(self, ratio: float) -> "RankOne":
        return RankOne(self.rows, self.ones, ratio * self.coupling)

    def add_product(self, vectors: Array, out: Array) -> None:
        self.rows.backend.add_off_diagonal(self.rows.layout, self.ones, self.coupling, vectors, out)

    @cached_property
    def _outliers(self) -> tuple[Array, Array]:
        """``F`` and ``v`` with ``U C U^T = (U F) diag(v) (U F)^T``, and ``U F`` orthonormal."""
        backend, ones = self.rows.backend, self.ones
        norms = backend.xp.sqrt(backend.cluster_sums(self.rows.layout, ones, ones[:, None]))
        values, vectors = backend.xp.linalg.eigh(norms * self.coupling * norms.T)
        return vectors / norms, backend.xp.maximum(values, 0.0)[:, None]

    def inverse(self, shifts: Array) -> Operator:
        """Return the product with ``(I + U C U^T + shift I)^-1``, with a shift for each column."""
        backend, layout, ones = self.rows.backend, self.rows.layout, self.ones
        basis, values = self._outliers
        scales = 1 / (1 + shifts)
        fractions = values / (values + 1 + shifts)

        def multiply(vectors: Array) -> Array:
            along = backend.matmul(basis.T, backend.cluster_sums(layout, ones, vectors))
            amounts = backend.matmul(basis, fractions * along).astype(vectors.dtype, copy=False)
            return (vectors - ones[:, None] * amounts[layout.owner]) * scales

        return multiply


@dataclass(frozen=True, eq=False)
class HigherRank:
    """``U`` is the whitened features of `low_rank`, which move with the lengthscale."""

    rows: DeviceRows
    whiten: Operator
    features: Array
    coupling: Array

    @classmethod
    def of(cls, covariance: ClusteredCovariance, whiten: Operator) -> "HigherRank":
        rows, blocks = covariance.rows, covariance.low_rank_blocks
        features = whiten(blocks.features.astype(covariance.dtype)).astype(np.float64)
        return cls(rows, whiten, features, rows.backend.to_device(blocks.coupling))

    def under(self, covariance: ClusteredCovariance) -> "HigherRank":
        return HigherRank.of(covariance, self.whiten)

    def scaled(self, ratio: float) -> "HigherRank":
        return HigherRank(self.rows, self.whiten, self.features, ratio * self.coupling)

    def _through(self, middle: Callable[[Array], Array], vectors: Array) -> Array:
        """Return ``U middle(U^T vectors)``, which is worked out in float64."""
        backend, layout = self.rows.backend, self.rows.layout
        along = project(backend, layout, self.features, vectors.astype(np.float64, copy=False))
        amounts = middle(along.reshape(len(self.coupling), -1)).reshape(along.shape)
        return expand(backend, layout, self.features, amounts).astype(vectors.dtype, copy=False)

    def add_product(self, vectors: Array, out: Array) -> None:
        out += self._through(lambda along: self.rows.backend.matmul(self.coupling, along), vectors)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        backend = self.rows.backend
        grams = project(backend, self.rows.layout, self.features, self.features)
        coupling, grams = backend.fetch(self.coupling, grams)
        spectrum = Spectrum.of(coupling, grams)
        return backend.to_device(spectrum.values), backend.to_device(spectrum.directions)

    def inverse(self, shifts: Array) -> Operator:
        """Return the product with ``(I + U C U^T + shift I)^-1``, with a shift for each column."""
        backend = self.rows.backend
        values, directions = self._spectrum
        diagonal = 1 + shifts

        def middle(along: Array) -> Array:
            outlying = backend.matmul(directions.T, along) / (diagonal + values[:, None])
            coupled = backend.matmul(self.coupling, along)
            return (coupled - backend.matmul(directions, outlying)) / diagonal

        return lambda vectors: (vectors - self._through(middle, vectors)) / diagonal


def whitened_off_diagonal(
    covariance: ClusteredCovariance, whiten: Operator
) -> RankOne | HigherRank | None:
    """Return the off-diagonal blocks at the rank of these rows. A lone cluster has none."""
    rows = covariance.rows
    if rows.representatives is None:
        return None
    if rows.representative_rows is not None:
        return HigherRank.of(covariance, whiten)
    ones = rows.backend.xp.ones((len(rows.y), 1), covariance.dtype)
    return RankOne(rows, whiten(ones)[:, 0], covariance.coupling[0])

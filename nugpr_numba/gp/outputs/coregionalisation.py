"""The linear model of coregionalisation (Journel and Huijbregts, 1978), with correlated noise.

Output ``p`` in row ``i`` and output ``q`` in row ``j``, each normalised, have the covariance

    B_1[p, q] k_1(x_i, x_j) + B_2[p, q] k_2(x_i, x_j) + [p = q] + N[p, q] [i = j] / weight_i

The third term is each output's own level, which a few values do not settle.

The engine solves it as one output. Each value of y becomes a *stacked row*, which holds the row's
X, the output's number, the noise's gain ``weight^-1/2`` and the row's number.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nugpr_numba.backends.flat_kernel import FARTHEST, FlatKernel
from nugpr_numba.backends.formulas import DOT_PRODUCT, RBF
from nugpr_numba.gp.linalg.precision import NOISE_FLOOR

OUTPUT, GAIN, ROW = -3, -2, -1  # The last columns of a stacked row
_ROW_WEIGHT = 8.0  # Under this, an RBF kernel on the rows' numbers is 1 within a row and else 0.


def _root(matrix: np.ndarray) -> np.ndarray:
    """Return ``R`` with ``R R^T = matrix``, which may be singular."""
    spread = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(matrix / spread[:, None] / spread)
    return spread[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedKernel(FlatKernel):
    """Each dot product looks its points up by the stacked row's output."""

    loadings: np.ndarray  # (factors, outputs, columns), zero but for the dot products
    is_noise: np.ndarray  # (factors,) bool: its loadings are multiplied by the gain.

    @property
    def is_stationary(self) -> bool:
        """It is in X, so it gets no advice that is meant for a dot product."""
        return True

    def outputs_of(self, X: np.ndarray) -> np.ndarray:
        """A monitor point lies between rows, so its output is rounded."""
        return np.rint(X[:, OUTPUT]).clip(0, self.loadings.shape[1] - 1).astype(np.intp)

    def embed(self, X: np.ndarray, centre: np.ndarray) -> np.ndarray:
        points = self.loadings.transpose(1, 0, 2)[self.outputs_of(X)]
        centred = X - centre
        for factor in np.flatnonzero(self.families != DOT_PRODUCT):
            points[:, factor] = (centred * self.weights[factor]).clip(-FARTHEST, FARTHEST)
        for factor in np.flatnonzero(self.is_noise):
            points[:, factor] *= X[:, GAIN, None]
        return np.ascontiguousarray(points.reshape(len(X), self.weights.size))

    def prior_variance(self, X: np.ndarray) -> np.ndarray:
        variances, outputs = np.square(self.loadings).sum(axis=2), self.outputs_of(X)
        signal, noise = variances[~self.is_noise].sum(axis=0), variances[self.is_noise].sum(axis=0)
        return signal[outputs] + noise[outputs] * X[:, GAIN] ** 2

    def peak_row(self, farthest_row: np.ndarray) -> np.ndarray:
        row = farthest_row.copy()
        row[OUTPUT], row[GAIN] = np.square(self.loadings).sum(axis=(0, 2)).argmax(), 1.0
        return row

    def metric(self, X: np.ndarray) -> np.ndarray:
        rates = self.weights.max(axis=0)
        rates[ROW] = 0.0
        return rates


@dataclass(frozen=True, eq=False)
class Coregionalisation:
    families: np.ndarray  # (terms,), as a backend numbers them
    weights: np.ndarray  # (terms, columns), as in `FlatKernel`
    matrices: np.ndarray  # (terms, outputs, outputs), each B
    noise: np.ndarray  # (outputs, outputs), N

    @property
    def floor(self) -> float:
        """The variance that every value has against round-off, on top of its noise."""
        return NOISE_FLOOR * (1.0 + float(np.einsum("tpp->", self.matrices)))

    @cached_property
    def own_noise(self) -> np.ndarray:
        """The part of each output's noise that it shares with no other. It goes on the diagonal."""
        spread = np.sqrt(np.maximum(self.noise.diagonal(), 1e-300))
        fraction = np.linalg.eigvalsh(self.noise / spread[:, None] / spread)[0]
        return max(fraction, 0.0) * self.noise.diagonal()

    def stacked(
        self, X: np.ndarray, outputs: np.ndarray, gains: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Zeros after X make room for a dot product's points, which have one entry an output."""
        padding = np.zeros((len(X), self._width - X.shape[1] - 3))
        return np.column_stack([X, padding, outputs, gains, rows])

    @property
    def _width(self) -> int:
        return max(self.weights.shape[1] + 3, len(self.noise))

    @cached_property
    def kernel(self) -> StackedKernel:
        outputs, width = len(self.noise), self._width
        weights = np.pad(self.weights, ((0, 0), (0, width - self.weights.shape[1])))
        terms = list(zip(self.families, weights, self.matrices, strict=True))
        has_shared_noise = np.triu(self.noise, 1).any()
        if has_shared_noise:
            by_row = _ROW_WEIGHT * np.eye(width)[ROW]
            terms.append((RBF, by_row, self.noise - np.diag(self.own_noise)))

        # Each term is a factor in X and then a dot product. The levels are one more dot product.
        count = 2 * len(terms) + 1
        families, all_weights = np.full(count, DOT_PRODUCT), np.zeros((count, width))
        loadings = np.zeros((count, outputs, width))
        for at, (family, own_weights, matrix) in enumerate(terms):
            families[2 * at], all_weights[2 * at] = family, own_weights
            loadings[2 * at + 1, :, :outputs] = _root(matrix)
        loadings[-1, :, :outputs] = np.eye(outputs)
        return StackedKernel(
            families=families,
            ends_term=families == DOT_PRODUCT,
            weights=all_weights,
            shapes=np.zeros(count),
            scales=np.ones(count),
            loadings=loadings,
            is_noise=has_shared_noise & (np.arange(count) == count - 2),
        )

"""Small regression problems under scikit-learn kernels, which also serve as their reference."""

from dataclasses import dataclass

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import (
    RBF,
    DotProduct,
    ExpSineSquared,
    Kernel,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)

from nugpr_numba.backends.cpu import CpuBackend
from nugpr_numba.gp.clusters.covariance import DeviceRows
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.kernels.parameters import flatten, parametrise
from nugpr_numba.gp.neighbours.clustering import Partition
from nugpr_numba.gp.tuning import Tuning
from nugpr_numba.parallel.executors import LocalExecutor
from tests import reference
from tests.strategies import cluster_sizes, labels_of, seeds

BLOCK_ROWS, NEIGHBOURS = Tuning().block_rows, Tuning().block_neighbours
BACKEND = CpuBackend(threads=1)
EXECUTOR = LocalExecutor(BACKEND, 1)

# Each takes a lengthscale for every column. The periodic kernel is only valid in one column.
SIGNALS = {
    "rbf": lambda lengths: 1.3 * RBF(lengths),
    "matern12": lambda lengths: 0.8 * Matern(lengths, nu=0.5),
    "matern32": lambda lengths: 1.1 * Matern(lengths[0], nu=1.5),
    "matern52": lambda lengths: Matern(lengths, nu=2.5) * 2.0,
    "sum": lambda lengths: 0.7 * RationalQuadratic(lengths[0], 1.4) + 0.1 * DotProduct(0.6) + 0.3,
    "product": lambda lengths: (RBF(lengths) + 0.2) * Matern(2.0, "fixed") * DotProduct(2.0) * 0.2,
    "seasonal": lambda lengths: 0.9 * RBF(3 * lengths) * ExpSineSquared(1.2, 0.9) + Matern(0.7),
}


def share_of_examples(share):
    """For a Hypothesis test whose examples are dear."""
    return settings(max_examples=round(share * settings().max_examples))


@dataclass(frozen=True, eq=False)
class Problem:
    kernel: Kernel
    data: ScaledData
    labels: np.ndarray
    representatives: np.ndarray

    @classmethod
    def random(cls, seed, name, sizes, columns=2, outputs=1, has_known_noise=False):
        """Overlapping clusters, whose rows are shuffled together."""
        rng, columns = np.random.default_rng(seed), 1 if name == "seasonal" else columns
        labels = rng.permutation(labels_of(sizes))
        centres = rng.uniform(-2, 2, (len(sizes), columns))
        X = centres[labels] + 0.6 * rng.normal(size=(len(labels), columns))
        y = np.sin(X @ rng.normal(size=(columns, outputs)))
        y += 0.3 * rng.normal(size=y.shape)
        known = rng.uniform(0.0, 0.3, len(X)) * has_known_noise
        signal = SIGNALS[name](rng.uniform(0.6, 1.8, columns))
        kernel = signal + WhiteKernel(rng.uniform(0.1, 0.4))
        return cls(kernel, ScaledData(X, y, known), labels, centres)

    @property
    def flat(self):
        return flatten(self.kernel, self.data.X.shape[1])

    @property
    def parametrisation(self):
        return parametrise(self.kernel, self.data.X.shape[1])

    @property
    def order(self):
        """The rows, as `rows` sorts them."""
        return Partition.of_labels(self.labels).rows

    def rows(self, dtype=np.float64):
        partition = Partition.of_labels(self.labels)
        single = dtype == np.float32
        return DeviceRows(BACKEND, self.data, partition, self.representatives, single)

    def _at(self, theta):
        return self.kernel if theta is None else self.kernel.clone_with_theta(theta)

    def covariance(self, theta=None):
        """The true one, with all its noise."""
        return self._at(theta)(self.data.X) + np.diag(self.data.known_noise)

    def clustered_covariance(self, theta=None):
        between = self._at(theta)(self.representatives, self.representatives)
        return reference.clustered_covariance(self.covariance(theta), self.labels, between)


def problems(sizes=None):
    """By default on small ragged clusters, of which there may be only one."""
    return st.builds(
        Problem.random,
        seeds,
        st.sampled_from(list(SIGNALS)),
        cluster_sizes(33) if sizes is None else sizes,
        st.integers(1, 4),
        st.integers(1, 3),
        st.booleans(),
    )


def blocks_of(index, own_width):
    """The ``(given, own)`` rows of each line of a conditioning index."""
    parts = ((line[:-own_width], line[-own_width:]) for line in index)
    return [(given[given >= 0], own[own >= 0]) for given, own in parts]

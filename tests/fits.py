"""Fitted models of each kind, beside scikit-learn's dense GP with the same kernel."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor

from nugpr_numba import NuGPR
from tests.problems import Problem

# The settings that lead to each value of ``refinement_.method``.
METHODS = {
    "dense": {"dense_limit": 10_000},
    "exact": {"dense_limit": 0, "posterior": "exact"},
    "refined": {"dense_limit": 0},
    "local": {"dense_limit": 0, "posterior": "local"},
}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def tuned(model, **changes):
    """Lower the sizes at which the method changes, so that small data takes a large fit's way."""
    model._tuning = replace(model._tuning, **changes)
    return model


def fixed(kernel, method, **settings):
    return NuGPR(kernel, optimizer=None, device="cpu", n_jobs=1, **METHODS[method], **settings)


def reloaded(gp, folder):
    gp.save(folder / "model.npz")
    return NuGPR.load(folder / "model.npz")


@dataclass(frozen=True, eq=False)
class Case:
    """Training rows in a user's units: y has an offset and a scale for each output."""

    kernel: object
    X: np.ndarray
    y: np.ndarray
    noise: np.ndarray | None
    queries: np.ndarray

    @classmethod
    def of(cls, problem, queries=40):
        data, rng = problem.data, np.random.default_rng(0)
        outputs = data.y.shape[1]
        y = 5.0 + data.y * 3.0 * 100.0 ** np.arange(outputs)
        noise = 9.0 * data.known_noise if outputs == 1 and data.known_noise.any() else None
        near = rng.choice(data.X, queries) + 0.3 * rng.normal(size=(queries, data.X.shape[1]))
        return cls(problem.kernel, data.X, y[:, 0] if outputs == 1 else y, noise, near)

    @property
    def scale(self):
        return self.y.std(axis=0)

    def fit(self, method, rows=slice(None), tuning=(), **settings):
        noise = None if self.noise is None else self.noise[rows]
        gp = tuned(fixed(self.kernel, method, **settings), **dict(tuning))
        return gp.fit(self.X[rows], self.y[rows], noise_variance=noise)

    @property
    def known_noise(self):
        """In the units of the kernel."""
        return np.zeros(len(self.X)) if self.noise is None else self.noise / self.scale**2

    @cached_property
    def peer(self):
        options = {"alpha": self.known_noise, "optimizer": None, "normalize_y": True}
        return GaussianProcessRegressor(self.kernel, **options).fit(self.X, self.y)


# Too many rows for the inducing points or the neighbours to take them all.
CASES = {
    "known_noise": Case.of(Problem.random(1, "matern52", [300, 150, 250], 3, has_known_noise=True)),
    "two_outputs": Case.of(Problem.random(2, "product", [300, 150, 250], 2, outputs=2)),
}


@cache
def fitted(case, method):
    """Shared between tests, which must leave it as it is."""
    gp = CASES[case].fit(method)
    assert gp.refinement_.method == method
    return gp

"""Each kind of plan, at a size that is quick, and the data that these tests share."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from hypothesis import settings

from nugpr_numba import NuGPR
from tests import reference
from tests.fits import tuned
from tests.tolerances import assert_close

NOISE_STD = 0.1


@dataclass(frozen=True)
class Regime:
    name: str
    rows: int
    parameters: dict = field(default_factory=dict)
    tuning: dict = field(default_factory=dict)
    is_paper: bool = False

    def fit(self, X, y, overrides=(), **arguments):
        make = NuGPR.paper if self.is_paper else NuGPR
        model = tuned(make(**self.parameters | dict(overrides)), **self.tuning)
        return model.fit(X, y, **arguments)


_FEW, _MORE = 100, 280  # The survey takes one cluster of the first, and two of the second.
_AS_IF_LARGE = {"exact_rows": 0, "cheap_exact_rows": 0}

SMALL = Regime("one_cluster", _FEW)
MEDIUM = Regime("clusters_then_exact", _MORE)
LARGE = Regime("sampled_and_refined", _MORE, {"dense_limit": 0}, _AS_IF_LARGE)
LOCAL = Regime("local", _FEW, {"dense_limit": 0, "posterior": "local"})
ITERATIVE = Regime("iterative", _FEW, {"dense_limit": 0, "posterior": "exact"})
PAPER = Regime("paper", _FEW, {"max_iter": 25, "n_clusters": 4}, is_paper=True)
PAPER_LARGE = Regime("paper_refined", _FEW, PAPER.parameters | {"dense_limit": 0}, is_paper=True)

DEFAULTS = (SMALL, MEDIUM, LARGE, LOCAL, ITERATIVE)
ALL = (*DEFAULTS, PAPER, PAPER_LARGE)


def across(*regimes):
    return pytest.mark.parametrize("regime", regimes, ids=lambda regime: regime.name)


def fewer_examples(divisor):
    """For a property that fits a model: a share of the examples of the profile in use."""
    return settings(max_examples=max(settings().max_examples // divisor, 2))


def truth(X):
    return np.sin(X).sum(axis=1)


def sample(rows, seed=0, columns=2):
    """X and y of about unit size, and 30 more points to predict at."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2.5, 2.5, (rows, columns))
    y = truth(X) + NOISE_STD * rng.standard_normal(rows)
    return X, y, rng.uniform(-2.0, 2.0, (30, columns))


def moments(model, X):
    """The mean and the std, as two rows."""
    return np.array(model.predict(X, return_std=True))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def assert_same(actual, expected, tolerance):
    """Two results of `moments`, each row on its own scale."""
    __tracebackhide__ = True
    assert_close(actual, expected, tolerance, np.abs(expected).max(axis=1, keepdims=True))


def dense_moments(model, X, y, queries, noise_variance=0.0):
    """`moments` of the dense GP with the model's kernel, as scikit-learn evaluates it."""
    offset, scale = (y.mean(), y.std()) if model.normalize_y else (0.0, 1.0)
    kernel = model.kernel_
    diagonal = np.broadcast_to((noise_variance + model.jitter_) / scale**2, len(X))
    covariance, cross = kernel(X) + np.diag(diagonal), kernel(queries, X)
    mean = reference.posterior_mean(covariance, cross, (y - offset) / scale)
    variance = reference.posterior_covariance(covariance, cross, kernel(queries)).diagonal()
    return np.array([offset + scale * mean, scale * np.sqrt(variance)])

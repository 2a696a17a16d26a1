"""How far each approximate answer is from that of the dense GP with the same kernel.

A dense factor of 12,000 rows takes about 3 GB and a minute, so larger sets are thinned to that.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from timeit import timeit
from typing import Any

import numpy as np

from nugpr_numba import NuGPR
from profiling.harness import problems, report
from profiling.harness.runs import Problem

_SETS = ("pol", "elevators", "protein", "kin40k")
_SAMPLES = 2000

Figures = dict[str, Any]


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _correlations(covariance: np.ndarray) -> np.ndarray:
    std = np.sqrt(covariance.diagonal())
    return covariance / np.outer(std, std)


def _relative_error(actual: np.ndarray, expected: np.ndarray) -> float:
    return _rms(actual - expected) / _rms(expected)


def _predictions(model: NuGPR, dense: NuGPR, X: np.ndarray) -> Figures:
    (mean, std), (exact_mean, exact_std) = (gp.predict(X, return_std=True) for gp in (model, dense))
    gradients, exact_slopes = (
        gp.predict_gradient(X[:300], return_std=True) for gp in (model, dense)
    )
    return {
        "Mean: RMS error": _rms(mean - exact_mean),
        "Std over the exact one: median": np.median(std / exact_std),
        "Gradient of the mean: relative RMS error": _relative_error(gradients[0], exact_slopes[0]),
        "Gradient of the std: the same": _relative_error(gradients[1], exact_slopes[1]),
    }


def _joint_answers(model: NuGPR, dense: NuGPR, X: np.ndarray) -> Figures:
    ours, exact = (gp.predict(X, return_cov=True, include_noise=False)[1] for gp in (model, dense))
    draws = model.sample_y(X, _SAMPLES, include_noise=False)
    exact_std, correlations = np.sqrt(exact.diagonal()), _correlations(exact)
    # Sampling noise would hide an error in the many pairs that are all but independent.
    pairs = np.arange(len(X)), np.abs(correlations - np.eye(len(X))).argmax(axis=1)
    return {
        "`return_cov`: std over the exact one, median": np.median(
            ours.diagonal() ** 0.5 / exact_std
        ),
        "Correlations of `return_cov`: RMS error": _rms(
            (_correlations(ours) - correlations)[pairs]
        ),
        "`sample_y`: std over the exact one, median": np.median(draws.std(axis=1) / exact_std),
        "The same for the average of all points": draws.mean(axis=0).std() / np.sqrt(exact.mean()),
        "Correlations of the draws: RMS error": _rms((np.corrcoef(draws) - correlations)[pairs]),
    }


def _training_rows(model: NuGPR, dense: NuGPR) -> Figures:
    y = model.y_train_
    (mean, std), (exact_mean, exact_std) = (gp.predict_loo(True) for gp in (model, dense))
    gap = model.log_marginal_likelihood() - dense.log_marginal_likelihood()
    return {
        "`predict_loo`: RMS error": _rms(mean - exact_mean),
        "Its RMSE on y over the exact one": _rms(mean - y) / _rms(exact_mean - y),
        "Its std over the exact one: median": np.median(std / exact_std),
        "Log likelihood a row, less the exact one": gap / len(y),
    }


def _update(dense: NuGPR, problem: Problem) -> Figures:
    X, y, first = problem.X, problem.y, len(problem.X) * 99 // 100
    grown, fresh = (NuGPR(dense.kernel_, optimizer=None, dense_limit=0) for _ in range(2))
    grown.fit(X[:first], y[:first])
    update_seconds = timeit(lambda: grown.update(X[first:], y[first:]), number=1)
    fresh_seconds = timeit(lambda: fresh.fit(X, y), number=1)
    error = _rms(grown.predict(problem.X_test) - dense.predict(problem.X_test))
    return {
        "`update` with the last 1%: RMS error of the mean": error,
        "Its time over that of a fit with the same kernel": update_seconds / fresh_seconds,
    }


def compare(problem: Problem) -> Figures:
    """y is standardised, so distances are in its standard deviations."""
    X, y, X_test = problem.X, problem.y, problem.X_test
    model = NuGPR(dense_limit=0).fit(X, y)
    dense = NuGPR(model.kernel_, optimizer=None, dense_limit=len(X)).fit(X, y)
    return {
        "rows": len(X),
        **_predictions(model, dense, X_test),
        **_joint_answers(model, dense, X_test),
        **_training_rows(model, dense),
        **_update(dense, problem),
    }


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m profiling.accuracy", description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder of NAME.npz files")
    parser.add_argument("--only", nargs="+", default=_SETS, metavar="NAME")
    parser.add_argument("--max-rows", type=int, default=12_000, metavar="N")
    options = parser.parse_args(argv)
    built = (problems.build(name, options.data, Path()) for name in options.only)
    columns = [compare(problem.thinned(options.max_rows)) for problem in built]
    rows = ([what, *(report.number(column[what]) for column in columns)] for what in columns[0])
    print(report.table(["", *options.only], rows))
    return 0


if __name__ == "__main__":
    sys.exit(main())

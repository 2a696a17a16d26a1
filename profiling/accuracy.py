"""How far each approximate answer is from that of the dense GP with the same kernel.

A dense factor of 12,000 rows takes about 3 GB and a minute, so larger sets are thinned to that.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nugpr_numba import NuGPR
from profiling import problems, report
from profiling.runs import Problem

_SETS = ("pol", "elevators", "protein", "kin40k")
_SAMPLES = 400


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _correlations(covariance: np.ndarray) -> np.ndarray:
    std = np.sqrt(covariance.diagonal())
    return covariance / np.outer(std, std)


def _answers(model: NuGPR, problem: Problem) -> dict[str, Any]:
    few = problem.X_test[:300]
    return {
        "moments": model.predict(problem.X_test, return_std=True),
        "latent": model.predict(few, return_cov=True, include_noise=False)[1],
        "gradients": model.predict_gradient(few, return_std=True),
        "loo": model.predict_loo(return_std=True),
        "likelihood": model.log_marginal_likelihood() / len(problem.X),
    }


def compare(problem: Problem) -> dict[str, float]:
    """y is standardised, so distances are in its standard deviations."""
    X, y, X_test = problem.X, problem.y, problem.X_test
    model = NuGPR(dense_limit=0).fit(X, y)
    dense = NuGPR(model.kernel_, optimizer=None, dense_limit=len(X)).fit(X, y)
    ours, exact = _answers(model, problem), _answers(dense, problem)
    (mean, std), (exact_mean, exact_std) = ours["moments"], exact["moments"]
    most = len(X) * 19 // 20
    grown = NuGPR(model.kernel_, optimizer=None, dense_limit=0).fit(X[:most], y[:most])
    grown.update(X[most:], y[most:])
    draws = model.sample_y(X_test, _SAMPLES, include_noise=False)
    latent_std = model.predict(X_test, return_std=True, include_noise=False)[1]
    pairs = list(zip(ours["gradients"], exact["gradients"], strict=True))
    correlation_gaps = _correlations(ours["latent"]) - _correlations(exact["latent"])
    return {
        "rows": len(X),
        "Mean: RMS error": _rms(mean - exact_mean),
        "Mean after `update` with the last 5%": _rms(grown.predict(X_test) - exact_mean),
        "Std over the exact one: median": np.median(std / exact_std),
        "The same without noise": np.sqrt(np.median((ours["latent"] / exact["latent"]).diagonal())),
        "Correlations without noise: largest error": np.abs(correlation_gaps).max(),
        "`sample_y`: spread over our std, median": np.median(draws.std(axis=1) / latent_std),
        "Gradient of the mean: relative RMS error": _rms(np.subtract(*pairs[0]))
        / _rms(pairs[0][1]),
        "Gradient of the std: the same": _rms(np.subtract(*pairs[1])) / _rms(pairs[1][1]),
        "`predict_loo`: RMS error": _rms(ours["loo"][0] - exact["loo"][0]),
        "Its RMSE on y over the exact one": _rms(ours["loo"][0] - y) / _rms(exact["loo"][0] - y),
        "Its std over the exact one: median": np.median(ours["loo"][1] / exact["loo"][1]),
        "Log likelihood a row, less the exact one": ours["likelihood"] - exact["likelihood"],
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

"""Measure the automatic models beside NuGPR, LightGBM, GPBoost and scikit-learn.

Each contestant runs in a process of its own, after a warm-up. Seconds are the fit plus the
prediction of the test rows, and MB is that process's peak memory.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.metrics import log_loss, mean_poisson_deviance

from profiling.harness.report import number, table
from profiling.harness.runner import machine
from profiling.tables import sets
from profiling.tables.contestants import CONTESTANTS, noisiest_fifth

# GPBoost and scikit-learn run only on the small tables, which they can finish.
_SMALL = {
    "magic/2000": ("GPBoost", "scikit-learn"),
    "rentals/2000": ("GPBoost",),
}
_LABELS = [*sets.REAL, *{**sets.OTHERS, **_SMALL}]
_WARM_UP_ROWS = 200
_COMPILED_ROWS = 2100  # An automatic model of fewer runs no compiled code.
_LEVELS = (np.arange(200) + 0.5) / 200


def real_scores(distribution: Any, y: np.ndarray, is_noisy: np.ndarray) -> dict[str, float]:
    """The CRPS is twice the mean pinball loss, over evenly spaced quantiles."""
    gaps = y[:, None] - distribution.at_scores(ndtri(_LEVELS))
    # A y on a bound spans a range of probability, so it is compared with the intervals' ends.
    ends = distribution.at_scores(ndtri(np.array([0.25, 0.025, 0.75, 0.975])))
    in_50, in_95 = ((ends[:, :2] <= y[:, None]) & (y[:, None] <= ends[:, 2:])).T
    return {
        "RMSE": np.sqrt(np.mean((distribution.mean - y) ** 2)),
        "mean error": np.mean(distribution.mean - y),
        "NLL": -distribution.log_density(y).mean(),
        "CRPS": 2 * np.mean(gaps * (_LEVELS - (gaps < 0))),
        "in 50%": np.mean(in_50),
        "in 95%": np.mean(in_95),
        "in 95%, noisiest fifth": np.mean(in_95[is_noisy]),
    }


def _load_compiled_engine() -> None:
    """A table as small as the warm-up's does not reach the code that a large one runs."""
    from nugpr_numba import NuGPR

    X = np.random.default_rng(0).uniform(-1, 1, (4000, 4))
    y = np.sin(3 * X[:, 0]) + X[::-1, 1]
    for dtype in ("float32", "float64"):
        NuGPR.quick(dtype=dtype, posterior="auto").fit(X, y).predict(X[:200], return_std=True)


def _measure(label: str, data: Path, name: str, is_noisy: np.ndarray) -> dict[str, float]:
    warnings.simplefilter("ignore")
    problem, run = sets.load(label, data), CONTESTANTS[name]
    is_compiled = name == "AutoGP" and len(problem.train.y) > _COMPILED_ROWS
    brief = problem.thinned(_COMPILED_ROWS if is_compiled else _WARM_UP_ROWS)
    run(sets.Table(brief.kind, brief.train, brief.test[:10]))
    if name in ("AutoGP", "NuGPR"):
        _load_compiled_engine()
    began = time.perf_counter()
    answer = run(problem)
    seconds, y = time.perf_counter() - began, problem.test.y
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    cost = {"rows": len(problem.train.y), "seconds": seconds, "MB": peak}
    if problem.kind == "real":
        return cost | real_scores(answer, y, is_noisy)
    if problem.kind == "classes":
        return cost | {"log loss": log_loss(y, answer), "accuracy": np.mean(answer.argmax(1) == y)}
    return cost | {"deviance": mean_poisson_deviance(y, answer)}


def _noisy_rows(label: str, data: Path) -> np.ndarray:
    problem = sets.load(label, data)
    return noisiest_fifth(problem) if problem.kind == "real" else np.zeros(0, bool)


def _alone(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main(argv: Sequence[str] | None = None) -> int:
    from profiling.tables import __main__ as module  # A new process can import it by this name.

    parser = argparse.ArgumentParser(prog="python -m profiling.tables", description=__doc__)
    parser.add_argument(
        "--data", type=Path, default=Path(), metavar="DIR", help="the folder of sets"
    )
    parser.add_argument(
        "--only", nargs="+", default=_LABELS, metavar="SET", help=", ".join(_LABELS)
    )
    parser.add_argument("--contestants", nargs="+", choices=CONTESTANTS, default=CONTESTANTS)
    options, results = parser.parse_args(argv), []
    for label in options.only:
        is_real = label.partition("/")[0] not in sets.OTHERS
        entered = ("AutoGP", *["NuGPR"] * is_real, "LightGBM", *_SMALL.get(label, ()))
        is_noisy = _alone(module._noisy_rows, label, options.data)
        for name in (name for name in entered if name in options.contestants):
            results.append(
                (label, name, _alone(module._measure, label, options.data, name, is_noisy))
            )
            figures = ", ".join(f"{key} {number(value)}" for key, value in results[-1][2].items())
            print(f"{label}, {name}: {figures}", file=sys.stderr, flush=True)
    print(machine())
    for header in dict.fromkeys(tuple(figures) for _, _, figures in results):
        rows = (
            [*names, *map(number, each.values())]
            for *names, each in results
            if tuple(each) == header
        )
        print("\n" + table(["data", "contestant", *header], rows))
    return 0


if __name__ == "__main__":
    sys.exit(main())

"""Scores one checkout's models. It reads a request a line, and writes a result a line.

It is given the checkout's folder, and uses only what every release offers.
"""

import json
import sys
import time
import warnings
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numba.core import event
from scipy.special import ndtri

from profiling.suites.cases import Case
from profiling.tables.sets import Table, as_numbers

# The ends of the 95% interval are the first and the last of these.
_LEVELS = np.arange(0.025, 1.0, 0.05)
_LEAST_PROBABILITY = 1e-6


def _tuned(model: Any, tuning: dict[str, Any]) -> Any:
    if tuning:
        model._tuning = replace(model._tuning, **tuning)
    return model


def _scikit_learn(X: np.ndarray, y: np.ndarray) -> Any:
    """The likelier of two kernels, each with a lengthscale a column, a nugget and a restart."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    def fit(nu: float) -> Any:
        correlation = Matern(np.full(X.shape[1], 2.0), (1e-2, 1e5), nu)
        kernel = ConstantKernel(1.0, (1e-3, 1e6)) * correlation + WhiteKernel(1e-4, (1e-10, 1.0))
        model = GaussianProcessRegressor(kernel, normalize_y=True, random_state=0)
        return model.set_params(n_restarts_optimizer=1).fit(X, y)

    return max(fit(2.5), fit(np.inf), key=lambda each: each.log_marginal_likelihood_value_)


def _scores(case: Case, table: Table, seed: int, tuning: dict[str, Any]) -> dict[str, Any]:
    """Return the time of the fit and the prediction, and arrays with a score for each test row."""
    package, y, truth = import_module("nugpr_numba"), table.train.y, table.test.y
    X, X_test = table.train.X, table.test.X
    if case.model != "auto":
        X, X_test = as_numbers(table, is_one_hot=case.suite == "simulators")
    began = time.perf_counter()
    if table.kind == "classes":
        model = _tuned(package.AutoGPClassifier(random_state=seed), tuning).fit(X, y)
        probabilities = pd.DataFrame(model.predict_proba(X_test), columns=model.classes_)
        seconds = time.perf_counter() - began
        of_truth = probabilities.reindex(columns=truth, fill_value=0.0).to_numpy().diagonal()
        return {"seconds": seconds, "losses": -np.log(np.maximum(of_truth, _LEAST_PROBABILITY))}
    if case.model == "auto":
        model = _tuned(package.AutoGPRegressor(random_state=seed), tuning).fit(X, y)
        quantiles = model.predict_quantiles(X_test, _LEVELS)
        seconds = time.perf_counter() - began
        mean = model.predict(X_test)
    else:
        if case.model == "engine":
            model = _tuned(package.NuGPR(random_state=seed), tuning).fit(X, y)
        else:
            model = _scikit_learn(X, y)
        mean, std = model.predict(X_test, return_std=True)
        seconds = time.perf_counter() - began
        quantiles = mean[:, None] + std[:, None] * ndtri(_LEVELS)
    misses = truth[:, None] - quantiles
    return {
        "seconds": seconds,
        "squares": (truth - mean) ** 2,
        "crps": 2 * np.maximum(_LEVELS * misses, (_LEVELS - 1) * misses).mean(axis=1),
        "coverage": (misses[:, 0] >= 0) & (misses[:, -1] <= 0),
    }


def score(case: Case, data: Path, seed: int, tuning: dict[str, Any]) -> dict[str, float]:
    """Return the error, which is the RMSE or the log loss, the seconds, and any other figures."""
    splits = []
    for table in case.splits(data):
        with event.install_recorder("numba:compile") as compilations:
            scores = _scores(case, table, seed, tuning)
        # Times are of a warm process, so a run that had to compile is made again.
        splits.append(_scores(case, table, seed, tuning) if compilations.buffer else scores)
    means = {name: float(np.hstack([each[name] for each in splits]).mean()) for name in splits[0]}
    means["seconds"] *= len(splits)
    means["error"] = means.pop("losses") if "losses" in means else means.pop("squares") ** 0.5
    return means


def _warm_up() -> None:
    """Load the libraries and the compiled code, which the first table should not be charged for."""
    X = np.random.default_rng(0).random((3200, 3))
    import_module("nugpr_numba").NuGPR().fit(X, np.sin(9 * X).sum(axis=1)).predict(X[:99], True)


def main(checkout: str) -> None:
    sys.path.insert(0, checkout)
    import_module("nugpr_numba")
    warnings.simplefilter("ignore")
    _warm_up()
    for line in sys.stdin:
        request = json.loads(line)
        case = Case(**request["case"])
        try:
            result: Any = score(case, Path(request["data"]), request["seed"], request["tuning"])
        except Exception as error:  # One table's failure is reported, and the rest still run.
            result = {"failure": f"{type(error).__name__}: {error}"}
        print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])

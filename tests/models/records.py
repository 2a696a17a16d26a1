"""What is recorded of a sample model. It is read through public names only."""

from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba import AutoGPClassifier, AutoGPRegressor

FOLDER = Path(__file__).parent

REFINEMENT = ("method", "iterations", "residual", "kernel_evaluations", "seconds")


def answers(model, X):
    """What a sample must go on giving, as plain lists."""
    names = getattr(model, "feature_names_in_", None)
    mean, std = model.predict(X if names is None else pd.DataFrame(X, columns=names), True)
    arrays = {"X": X, "mean": mean, "std": std, "loo": model.predict_loo()[:4]}
    return {name: np.asarray(array).tolist() for name, array in arrays.items()}


def plain(value):
    """The value as JSON holds it."""
    if isinstance(value, Kernel):
        return {"class": type(value).__name__} | plain(value.get_params(deep=False))
    if isinstance(value, dict):
        return {name: plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if callable(value):
        return value.__name__
    return value


def stored(model, attributes):
    """The settings and these attributes. They are only read back, so they must be exact."""
    found = {name: getattr(model, name) for name in attributes}
    if "refinement_" in found:
        found["refinement_"] = {name: getattr(model.refinement_, name) for name in REFINEMENT}
    found["class"] = type(model).__name__
    found["parameters"] = model.get_params(deep=False)
    return plain(found)


def as_queries(model, rows):
    """Recorded rows, in the form that the model was fitted on."""
    if not hasattr(model, "feature_names_in_"):
        return rows
    frame = pd.DataFrame(rows, columns=model.feature_names_in_)
    if "opened" in frame:
        frame["opened"] = pd.to_datetime(frame["opened"])
    return frame


def computed(model, rows):
    """The answers that take arithmetic, and so may move by round-off."""
    X = as_queries(model, rows)
    if isinstance(model, AutoGPClassifier):
        return plain(_of_classifier(model, X))
    if isinstance(model, AutoGPRegressor):
        return plain(_of_regressor(model, X))
    return plain(_of_engine(model, X))


def _of_classifier(model, X):
    return {"probabilities": model.predict_proba(X), "importances": model.feature_importances_}


def _of_regressor(model, X):
    exposure = None if model.exposure_name_ is None else 2.5
    mean, std = model.predict(X, return_std=True, exposure=exposure)
    return {
        "mean": mean,
        "std": std,
        "mean alone": model.predict(X, exposure=exposure),
        "interval": model.predict_interval(X, exposure=exposure),
        "quantiles": model.predict_quantiles(X, [0.1, 0.5], exposure=exposure),
        "log density": model.log_density(X, np.ones(len(X)), exposure=exposure),
        "importances": model.feature_importances_,
    }


def _of_engine(model, X):
    mean, std = model.predict(X, return_std=True)
    found = {
        "mean": mean,
        "std": std,
        "interval": model.predict_interval(X),
        "loo": model.predict_loo()[:4],
        "noise_variance_": model.noise_variance_,
        "jitter_": model.jitter_,
    }
    if model.trend is not None:
        found["trend_coef_"] = model.trend_coef_
    # Any other posterior solves for these afresh, and a better solver may change their digits.
    if model.refinement_.method == "dense":
        found["covariance"] = model.predict(X, return_cov=True)[1]
        found["alpha_"] = model.alpha_[:4]
        found["L_"] = model.L_[-1, -4:]
    return found

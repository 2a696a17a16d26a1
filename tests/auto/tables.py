"""Tables with a known truth, and fits of them that tests share and must leave as they are."""

from functools import cache

import numpy as np
import pandas as pd

from nugpr_numba import AutoGPClassifier, AutoGPRegressor
from tests.auto.tunings import as_if_long


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def regressor(*arguments, **settings):
    return AutoGPRegressor(*arguments, **{"device": "cpu", "n_jobs": 1} | settings)


def classifier(**settings):
    return AutoGPClassifier(**{"device": "cpu", "n_jobs": 1} | settings)


def warped_regressor(*arguments, **settings):
    return as_if_long(regressor(*arguments, **settings))


def covered(model, X, y, coverage=0.95, **options):
    low, high = model.predict_interval(X, coverage, **options).T
    return (low <= y) & (y <= high)


def wave(rows, seed=0, noise=0.1):
    """X, y, and y without its noise."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-3, 3, (rows, 2))
    truth = np.sin(2 * X[:, 0]) * np.cos(X[:, 1])
    return X, truth + noise * rng.standard_normal(rows), truth


def shops(rows, seed=0):
    """A frame with a column of each kind, y, and its mean. The noise grows tenfold to the east."""
    rng = np.random.default_rng(seed)
    days = rng.integers(1200, size=rows)
    frame = pd.DataFrame(
        {
            "lon": rng.uniform(3, 8, rows),
            "lat": rng.uniform(48, 52, rows),
            "opened": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
            "kind": rng.choice(["bakery", "butcher", "florist"], rows),
            "area": rng.lognormal(size=rows),
            "is_chain": rng.random(rows) < 0.5,
            "id": [f"shop {seed}-{row}" for row in range(rows)],
            "notes": None,
        }
    )
    truth = np.sin(frame["lon"]) + np.sin(2 * np.pi * days / 365.25) + np.log(frame["area"])
    truth = (truth + 2.0 * (frame["kind"] == "bakery")).to_numpy()
    noise = 0.05 * 10 ** ((frame["lon"] - 3) / 5)
    return frame, (truth + noise * rng.standard_normal(rows)).rename("sales"), truth


def observed(name, y, truth, seed=0):
    rng = np.random.default_rng(seed)
    if name in ("poisson", "negative_binomial"):
        spread = rng.gamma(3, 1 / 3, len(y)) if name == "negative_binomial" else 1.0
        return rng.poisson(spread * np.exp(truth / 2))
    if name == "binary":
        return 2 * truth + rng.logistic(size=len(y)) > 1
    return np.array(["low", "mid", "top"])[np.digitize(y, [0, 1.5])] if name == "classes" else y


KINDS = ("auto", "student", "poisson", "negative_binomial", "binary", "classes")


def estimator(name, **settings):
    return classifier(**settings) if name in ("binary", "classes") else regressor(name, **settings)


@cache
def fitted(name):
    frame, y, truth = shops({"auto": 2000, "negative_binomial": 1500}.get(name, 600))
    return estimator(name).fit(frame, observed(name, y, truth))


@cache
def fitted_as_if_long(name):
    frame, y, truth = shops(600)
    model = as_if_long(estimator(name)).fit(frame, observed(name, y, truth))
    del model._tuning  # No user's model has one.
    return model


def answers(model, X):
    if hasattr(model, "classes_"):
        return model.predict_proba(X)
    return np.column_stack([*model.predict(X, return_std=True), model.predict_interval(X, 0.8)])

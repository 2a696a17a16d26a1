"""Each contestant fits a table and predicts its test rows.

The answer is a predictive distribution for real values, the mean for counts, and the probabilities
for classes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from profiling.harness.peers import boost
from profiling.tables.sets import Table, as_numbers


def _normal(mean: np.ndarray, std: np.ndarray) -> Any:
    from nugpr_numba.auto.calibration.distributions import RealValues, Shape

    return RealValues(mean, std, Shape(np.ones(1), np.zeros(1), np.ones(1)))


def _for_trees(table: Table) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Text becomes categories, and a date its seconds, day of the week and day of the year."""
    X = pd.concat([table.train.X, table.test.X])
    for name, column in list(X.items()):
        if column.dtype.kind == "M":
            X[name] = (column - pd.Timestamp(0)).dt.total_seconds()
            X[f"{name}_weekday"], X[f"{name}_day"] = column.dt.weekday, column.dt.day_of_year
        elif not pd.api.types.is_numeric_dtype(column):
            X[name] = column.astype("category")
    return X.iloc[: len(table.train.y)], X.iloc[len(table.train.y) :]


def automatic(table: Table) -> Any:
    from nugpr_numba import AutoGPClassifier, AutoGPRegressor

    train, test = table.train, table.test
    if table.kind == "classes":
        return AutoGPClassifier().fit(train.X, train.y).predict_proba(test.X)
    if table.kind == "real":  # This is what predict, the quantiles and the density all compute.
        return AutoGPRegressor().fit(train.X, train.y)._distribution(test.X, None)
    model = AutoGPRegressor(table.kind).fit(train.X, train.y, exposure=train.exposure)
    return model.predict(test.X, exposure=test.exposure)


def plain(table: Table) -> Any:
    from nugpr_numba import NuGPR

    X, X_test = as_numbers(table)
    return _normal(*NuGPR().fit(X, table.train.y).predict(X_test, return_std=True))


def trees(table: Table) -> Any:
    """For real values, the std is one number: the RMSE on the rows that stopped the boosting."""
    from lightgbm import LGBMClassifier, LGBMRegressor

    (X, X_test), y, exposure = _for_trees(table), table.train.y, table.train.exposure
    if table.kind == "classes":
        boost(model := LGBMClassifier(), X, y, exposure)
        return model.predict_proba(X_test)
    model = LGBMRegressor(objective="l2" if table.kind == "real" else "poisson")
    is_held = boost(model, X, y / exposure, exposure)
    mean = model.predict(X_test) * table.test.exposure
    if table.kind != "real":
        return mean
    return _normal(mean, np.full(len(mean), np.std(y[is_held] - model.predict(X[is_held]))))


def noisiest_fifth(table: Table) -> np.ndarray:
    """The test rows on which trees expect the largest errors, judging by errors out of fold."""
    from lightgbm import LGBMRegressor
    from sklearn.model_selection import KFold, cross_val_predict

    (X, X_test), y = _for_trees(table), table.train.y
    model = LGBMRegressor(n_estimators=200, verbose=-1)
    errors = np.abs(y - cross_val_predict(model, X, y, cv=KFold(3, shuffle=True, random_state=0)))
    expected = model.fit(X, errors).predict(X_test)
    return expected >= np.quantile(expected, 0.8)


def gpboost(table: Table) -> Any:
    """Its Laplace approximation with Vecchia's, on Matern 3/2 with a lengthscale a column."""
    from gpboost import GPModel

    (X, X_test), train, test = as_numbers(table), table.train, table.test
    likelihood = "bernoulli_logit" if table.kind == "classes" else table.kind
    options = {"cov_function": "matern_ard", "cov_fct_shape": 1.5, "gp_approx": "vecchia"}
    model = GPModel(gp_coords=X, likelihood=likelihood, **options)
    model.fit(y=train.y.astype(float), X=np.ones((len(X), 1)), offset=np.log(train.exposure))
    offsets = {"offset": np.log(train.exposure), "offset_pred": np.log(test.exposure)}
    mean = model.predict(gp_coords_pred=X_test, X_pred=np.ones((len(X_test), 1)), **offsets)["mu"]
    return np.column_stack([1 - mean, mean]) if table.kind == "classes" else mean


def scikit_learn(table: Table) -> Any:
    """With one lengthscale on standardised columns, as in its docs."""
    from sklearn.gaussian_process import GaussianProcessClassifier
    from sklearn.gaussian_process.kernels import RBF

    X, X_test = as_numbers(table)
    model = GaussianProcessClassifier(1.0 * RBF(np.sqrt(X.shape[1])))
    return model.fit(X, table.train.y).predict_proba(X_test)


CONTESTANTS: dict[str, Callable[[Table], Any]] = {
    "AutoGP": automatic,
    "NuGPR": plain,
    "LightGBM": trees,
    "GPBoost": gpboost,
    "scikit-learn": scikit_learn,
}

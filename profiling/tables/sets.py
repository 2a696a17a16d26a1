"""The tables of the benchmark, as a user would load them.

The data folder holds NAME.npz with ``X``, ``y`` and ``is_test``, or NAME.csv.gz whose last column
is ``is_test``, and also california_housing.csv and co2.csv. scikit-learn ships the digits.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits

REAL = "kin40k pol elevators protein california satellite canopy airs flights co2".split()  # noqa: SIM905
# The likelihood of each other set.
OTHERS = {
    "magic": "classes",
    "digits": "classes",
    "rentals": "negative_binomial",
    "claims": "poisson",
}
_IN_STANDARD_UNITS = ("kin40k", "pol", "elevators", "protein", "california")
_TARGETS = {"canopy": "height", "airs": "co2", "flights": "arr_delay", "magic": "hadron"}


@dataclass(frozen=True, eq=False)
class Rows:
    X: pd.DataFrame
    y: np.ndarray
    exposure: np.ndarray

    def __getitem__(self, rows: np.ndarray | slice) -> "Rows":
        return Rows(self.X.iloc[rows], self.y[rows], self.exposure[rows])


@dataclass(frozen=True, eq=False)
class Table:
    kind: str  # "real", "classes", or the likelihood of the counts
    train: Rows
    test: Rows

    def thinned(self, rows: int) -> "Table":
        return replace(
            self, train=self.train[np.random.default_rng(0).permutation(len(self.train.y))[:rows]]
        )


def _random_fifth(rows: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(rows) < 0.2 * rows


def _read(name: str, data: Path) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    if name == "digits":
        X, y = load_digits(return_X_y=True, as_frame=True)
        return X, y.to_numpy(), _random_fifth(len(y))
    if name == "california":
        X = pd.read_csv(data / "california_housing.csv")
        return X, X.pop("median_house_value").to_numpy(), _random_fifth(len(X))
    if name == "co2":
        X = pd.read_csv(data / "co2.csv", parse_dates=["date"], date_format="%Y%m%d").dropna()
        return X, X.pop("co2").to_numpy(), (X["date"] >= "1997").to_numpy()
    if (path := data / f"{name}.npz").exists():
        with np.load(path) as arrays:
            return (
                pd.DataFrame(arrays["X"]).add_prefix("x"),
                arrays["y"].astype(float),
                arrays["is_test"],
            )
    X = pd.read_csv(data / f"{name}.csv.gz", parse_dates=["departs"] if name == "flights" else None)
    target = "target" if "target" in X else _TARGETS.get(name, name)
    return X, X.pop(target).to_numpy(), X.pop("is_test").to_numpy() == 1


def load(label: str, data: Path) -> Table:
    """``label`` is a set, perhaps with a number of training rows after a slash: ``magic/2000``."""
    name, _, size = label.partition("/")
    X, y, is_test = _read(name, data)
    y = y / y[~is_test].std() if name in _IN_STANDARD_UNITS else y
    rows = Rows(X, y, X.pop("exposure").to_numpy() if "exposure" in X else np.ones(len(y)))
    table = Table(OTHERS.get(name, "real"), rows[~is_test], rows[is_test])
    return table.thinned(int(size)) if size else table


def as_numbers(table: Table, is_one_hot: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """For a GP that takes only numbers. A category is its mean y, and an empty cell the median."""
    X, y = pd.concat([table.train.X, table.test.X], ignore_index=True), pd.Series(table.train.y)
    if is_one_hot:
        X = pd.get_dummies(X, dtype=float)
    for name, column in list(X.items()):
        if column.dtype.kind == "M":
            X[name] = (column - pd.Timestamp(0)).dt.total_seconds()
        elif not pd.api.types.is_numeric_dtype(column):
            X[name] = column.map(y.groupby(column[: len(y)]).mean())
    X = X.astype(float)
    train = X[: len(y)]
    X = ((X.fillna(train.median()) - train.mean()) / train.std()).loc[:, train.std() > 0].to_numpy()
    return X[: len(y)], X[len(y) :]

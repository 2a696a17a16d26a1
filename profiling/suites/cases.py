"""Which tables each suite holds, and their splits into training and test rows."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from profiling.suites.simulators import SIMULATORS
from profiling.tables import sets
from profiling.tables.sets import Rows, Table

# Each suite, with the model that it is run on by default.
SUITES = {"small": "auto", "large": "engine", "simulators": "engine"}
_LARGE = (
    *("kin40k", "pol", "elevators", "protein", "power", "california", "satellite", "canopy"),
    *("airs", "flights", "diamonds", "keggundirected", "kaust1", "kaust5", "kaust8"),
)
_SHORT_LARGE = ("pol", "protein", "power", "satellite", "kaust5")
_SHORT_SMALL_ROWS = 1100  # The short form takes every second table of up to so many rows.


@dataclass(frozen=True)
class Case:
    suite: str
    name: str
    model: str  # "auto", "engine" or "scikit-learn"

    def file(self, data: Path) -> Path | None:
        if self.suite == "simulators":
            return None
        if self.suite == "small":
            return data / "suite" / f"{self.name}.csv.gz"
        return next(data.glob(f"{self.name}[._]*"), data / f"{self.name}.csv.gz")

    def splits(self, data: Path) -> list[Table]:
        """A model is fitted to each of these, and scored on all their test rows together."""
        if self.suite == "large":
            return [sets.load(self.name, data)]
        if self.suite == "simulators":
            name, runs_a_column, seed = self.name.split("/")
            return [SIMULATORS[name].table(int(runs_a_column), int(seed))]
        X = pd.read_csv(self.file(data))
        X = X.assign(**{name: pd.to_datetime(X[name]) for name in X if name.endswith("date")})
        folds, y = X.pop("fold").to_numpy(), X.pop("target").to_numpy()
        rows = Rows(X, y, np.ones(len(y)))
        kind = "classes" if small_scores(data).kind[self.name] == "classes" else "real"
        tests = [folds == fold for fold in range(folds.max() + 1)]
        return [Table(kind, rows[~is_test], rows[is_test]) for is_test in tests]


def small_scores(data: Path) -> pd.DataFrame:
    """Return each small table's kind and rows, and CatBoost's error on it."""
    return pd.read_csv(data / "suite" / "scores.csv", index_col="table")


def cases(suite: str, model: str, data: Path, is_short: bool) -> list[Case]:
    if suite == "large":
        names = list(_SHORT_LARGE if is_short else _LARGE)
    elif suite == "simulators":
        seeds = range(1 if is_short else 3)
        names = [f"{name}/{n}/{seed}" for name in SIMULATORS for n in (10, 30) for seed in seeds]
    else:
        tables = small_scores(data)
        if model == "engine":  # It takes no classes.
            tables = tables[tables.kind != "classes"]
        names = list((tables[tables.rows <= _SHORT_SMALL_ROWS][::2] if is_short else tables).index)
    return [Case(suite, name, model) for name in names]

"""Write the samples of release 0.2.0, by running that release. Existing ones are left alone.

With commit 6b491a5 checked out in RELEASE, run this from the top of today's checkout:

    PYTHONPATH=RELEASE python -P -c "import nugpr_numba, runpy, sys; sys.path.insert(0, '.'); \
runpy.run_module('tests.models.make_0_2_0', run_name='__main__')"

The inner modules that this imports are those of the release, and must not follow a later move.
"""

import json
import pickle
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from nugpr_numba.automatic import building
from nugpr_numba.automatic.trials import Judge
from nugpr_numba.structure import holdout
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    ExpSineSquared,
    Matern,
    PairwiseKernel,
    RationalQuadratic,
    WhiteKernel,
)

import nugpr_numba
from nugpr_numba import AutoGPClassifier, AutoGPRegressor, NuGPR
from nugpr_numba.estimators.automatic import AutoEstimator
from tests.models import own_code, records

FOLDER = records.FOLDER / "0.2.0"
RELEASE = Path(nugpr_numba.__file__).parents[1]

ATTRIBUTES = """X_train_ y_train_ kernel_ labels_ representatives_ history_ refinement_ device_
    n_iter_ n_features_in_ feature_names_in_ columns_ categories_ outliers_ classes_ target_name_
    exposure_name_ metadata_"""

# They lead out of the table, and so up the ramp on which the plain model takes over the mean.
POINTS = [[-1.7, 0.3], [0.0, 0.1], [2.1, -1.0], [2.2, -1.25], [2.3, -1.5], [4.0, -3.0]]
# Besides ordinary rows: a new category, an empty cell, and a place far from all others.
SHOPS = [
    [4.0, 49.0, "2020-06-01", "bakery", 1.0, True, "a"],
    [7.5, 51.0, "2022-01-15", "new", 3.0, False, "b"],
    [5.0, 50.0, "2021-03-01", "florist", None, True, "c"],
    [12.0, 55.0, "2026-03-01", "butcher", 0.5, False, "d"],
]


def table(rows, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2.0, 2.0, (rows, 2))
    return X, np.sin(X).sum(axis=1) + 0.3 * rng.standard_normal(rows)


def shops(rows, seed=0):
    """A frame with a column of each role, and y."""
    rng = np.random.default_rng(seed)
    days = rng.integers(1200, size=rows)
    area = rng.lognormal(size=rows).round(3)
    frame = pd.DataFrame(
        {
            "lon": rng.uniform(3, 8, rows).round(4),
            "lat": rng.uniform(48, 52, rows).round(4),
            "opened": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
            "kind": rng.choice(["bakery", "butcher", "florist"], rows),
            "area": np.where(np.arange(rows) % 5 == 0, np.nan, area),
            "is_chain": rng.random(rows) < 0.5,
            "id": [f"shop {row}" for row in range(rows)],
        }
    )
    season = 2 * np.sin(2 * np.pi * days / 365.25)
    y = np.sin(frame["lon"]) + season + 0.5 * np.log(area) + (frame["kind"] == "bakery")
    return frame, (y + 0.2 * rng.standard_normal(rows)).round(4).rename("sales")


def dense():
    X, y = table(30)
    frame = pd.DataFrame(X, columns=["east", "north"])
    return NuGPR().fit(frame, 273 + 10 * y, noise_variance=np.linspace(0.0, 2.0, 30))


def past_the_dense_limit(method, **settings):
    # A long lengthscale needs few landmarks, which keeps the sample small.
    kernel = ConstantKernel(2.0) * RBF(2.0) + WhiteKernel(0.1)
    model = NuGPR(**{"kernel": kernel, "dense_limit": 0} | settings).fit(*table(60))
    assert model.refinement_.method == method
    return model


def refined():
    kernel = ConstantKernel(2.0) * Matern(0.3, nu=0.5) + WhiteKernel(0.01)
    model = NuGPR(kernel, optimizer=None, dense_limit=0, refinement_budget=1e12).fit(*table(130))
    assert model.refinement_.method == "refined"
    return model


def paper():
    X, y = table(40)
    return NuGPR.paper(max_iter=3).fit(X, y, clusters=X[:, 0] > 0, representatives="medoid")


def trend(**settings):
    X, y = table(40)
    return NuGPR("matern32", trend="quadratic", **settings).fit(X, y + X[:, 0] ** 2)


def weights():
    model = NuGPR("rbf", alpha=np.linspace(0.05, 0.2, 30), normalize_y=False)
    return model.fit(*table(30), sample_weight=np.linspace(0.0, 2.0, 30))


def outputs():
    X, y = table(30)
    return NuGPR("matern52", trend="linear", n_targets=2).fit(X, np.column_stack([y, 5 - y**2]))


def updated():
    return NuGPR("rbf").fit(*table(25)).update(*table(8, seed=1), sample_weight=np.full(8, 2.0))


def with_kernel(kernel):
    return NuGPR(kernel + WhiteKernel(0.1), optimizer=None).fit(*table(20))


def own_optimizer():
    settings = {"optimizer": own_code.by_tnc, "random_state": np.random.default_rng(3)}
    return NuGPR(1.0 * RBF() + WhiteKernel(), n_restarts_optimizer=1, **settings).fit(*table(30))


def words():
    names = ["pear", "peach", "plum", "lime", "lemon", "melon", "fig", "grape"]
    model = NuGPR(own_code.SharedLetters() + WhiteKernel(0.1), optimizer=None)
    return model.fit(names, [len(name) for name in names])


def fitted_with_verdicts(X, y, verdicts, dense_limit=3000):
    """Fit with the verdicts on the learned model and on the average given, and not reached.

    The release says yes, and holds gaps aside, only past some 500 rows, where a sample takes
    megabytes. So those limits are lowered too. The learning and the saving are its own.
    """
    model = AutoGPRegressor()
    settings = replace(model._settings(), dense_limit=dense_limit)
    with ExitStack() as stack:
        stack.enter_context(patch.object(Judge, "is_safely_better", side_effect=verdicts))
        stack.enter_context(patch.object(AutoEstimator, "_settings", return_value=settings))
        stack.enter_context(patch.object(building, "SMALL_TABLE_ROWS", 0))
        stack.enter_context(patch.multiple(holdout, _FEWEST_FOR_GAPS=0, _GAP_SHARE=0.03))
        return model.fit(X, y)


def with_shares(make_table, verdicts, shares, has_line=False, **settings):
    """The first fit in which the plain model has these shares, near the rows and in a gap."""
    for seed in range(40):
        model = fitted_with_verdicts(*make_table(80, seed), verdicts, **settings)
        inner = model._model
        found = None if inner.fallback is None else inner.fallback.shares
        if found == shares and (inner.predictor.line is not None) == has_line:
            assert not inner.is_plain
            return model
    raise AssertionError(f"No table gave the shares {shares}.")


def slope(rows, seed):
    """A rough function on a slope. A gap leaves a GP in the dark, and a line helps it there."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2.0, 2.0, (rows, 2))
    return X, X[:, 0] + np.sin(4 * X[:, 0]) * np.cos(3 * X[:, 1]) + 0.02 * rng.normal(size=rows)


def plain_mean(rows):
    frame, y = shops(rows)
    y[7] = -9999.0
    model = AutoGPRegressor().fit(frame, y)
    model.metadata_["source"] = ["survey", 2]
    assert model._model.is_plain
    assert model.outliers_.tolist() == [7]
    return model


def gaussian():
    options = {"sample_weight": np.linspace(0, 2, 40), "noise_variance": np.linspace(0, 0.1, 40)}
    return AutoGPRegressor("gaussian", coordinates=None).fit(*table(40), **options)


def globe():
    X, y = table(40)
    return AutoGPRegressor(coordinates=(0, 1)).fit(X * [89.0, 44.0], y)


def counts(likelihood):
    frame, y = shops(70)
    rng = np.random.default_rng(1)
    hours = pd.Series(rng.uniform(1, 4, 70), name="hours")
    return AutoGPRegressor(likelihood).fit(
        frame, rng.poisson(hours * np.exp(y / 2)), exposure=hours
    )


def binary():
    X, y = table(70)
    return AutoGPClassifier().fit(X, y > 0)


def classes():
    frame, y = shops(70)
    return AutoGPClassifier().fit(frame, np.array(["low", "mid", "top"])[np.digitize(y, [0, 1.5])])


MODELS = {
    "dense": dense,
    "iterative": partial(past_the_dense_limit, "exact", posterior="exact"),
    "local": partial(past_the_dense_limit, "local", posterior="local"),
    "quick": partial(past_the_dense_limit, "local", optimizer="quick", posterior="quick"),
    "refined": refined,
    "paper": paper,
    "trend": trend,
    "trend-local": partial(trend, dense_limit=0),
    "weights": weights,
    "outputs": outputs,
    "updated": updated,
    "compiled-kernels": partial(with_kernel, 2.0 * RationalQuadratic() + DotProduct()),
    "periodic-kernel": partial(with_kernel, 1e-2 * ExpSineSquared(3.0, 40.0)),
    "called-kernels": partial(with_kernel, Matern(nu=1.2) ** 2 + PairwiseKernel(metric="rbf")),
    "own-kernel": partial(with_kernel, own_code.Doubled()),
    "own-optimizer": own_optimizer,
    "own-words": words,
    "auto-small": partial(plain_mean, 60),
    "auto-plain": partial(plain_mean, 155),
    "auto-gaussian": gaussian,
    "auto-globe": globe,
    "auto-student": lambda: AutoGPRegressor("student").fit(*shops(70)),
    "auto-poisson": partial(counts, "poisson"),
    "auto-negative_binomial": partial(counts, "negative_binomial"),
    "auto-binary": binary,
    "auto-classes": classes,
    "auto-learned": partial(with_shares, shops, [True], None),
    "auto-averaged": partial(with_shares, table, [False, True], (0.5, 0.5)),
    "auto-ramp": partial(with_shares, slope, [True], (0.0, 1.0)),
    "auto-averaged-ramp": partial(with_shares, slope, [False, True], (0.5, 1.0)),
    "auto-line-refined": partial(with_shares, slope, [True], None, has_line=True, dense_limit=0),
}

UNFITTED = {
    "unfitted": NuGPR.quick(trend="linear", alpha=0.1),
    "unfitted-paper": NuGPR.paper(max_iter=7),
    "unfitted-regressor": AutoGPRegressor("poisson", categorical=["code"], coordinates=("x", "y")),
    "unfitted-classifier": AutoGPClassifier(categorical=None, n_jobs=1),
}


def queries(name, model):
    if name == "own-words":
        return ["apple", "lime"]
    return SHOPS if model.n_features_in_ == len(SHOPS[0]) else POINTS


def write_record(name, record):
    (FOLDER / f"{name}.json").write_text(json.dumps(record) + "\n")


def record_of(name, model):
    attributes = [each for each in ATTRIBUTES.split() if hasattr(model, each)]
    rows = queries(name, model)
    return {
        "attributes": attributes,
        "stored": records.stored(model, attributes),
        "queries": rows,
        "computed": records.computed(model, rows),
    }


def write_model(name):
    model = MODELS[name]()
    (FOLDER / f"{name}.pkl").write_bytes(pickle.dumps(model))
    if not name.startswith("own-"):  # A file holds no code.
        model.save(FOLDER / f"{name}.npz")
    write_record(name, record_of(name, model))


def write_unfitted(name):
    (FOLDER / f"{name}.pkl").write_bytes(pickle.dumps(UNFITTED[name]))
    write_record(name, {"attributes": [], "stored": records.stored(UNFITTED[name], [])})


def nugpr(*arguments):
    command = [sys.executable, "-m", "nugpr_numba.cli", *map(str, arguments)]
    subprocess.run(command, cwd=RELEASE, check=True)


def write_by_command(name):
    frame, y = shops(66)
    frame["sales"] = y
    frame["grade"] = np.where(y > 0.5, "good", "poor")
    target, other = ("grade", "sales") if name == "command-classes" else ("sales", "grade")
    path, new = FOLDER / f"{name}.nugpr", FOLDER / "new-shops.csv"
    frame[60:].to_csv(new, index=False)
    with tempfile.TemporaryDirectory() as scratch:
        old = Path(scratch) / "shops.csv"
        frame[:60].to_csv(old, index=False)
        nugpr("fit", old, "--target", target, "--ignore", other, "--output", path)
    nugpr("predict", path, new, "--output", path.with_suffix(".csv"))
    write_record(name, record_of(name, nugpr_numba.load(path)))


def main():
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=RELEASE, text=True)
    if not commit.startswith("6b491a5"):
        raise SystemExit(f"{RELEASE} is not release 0.2.0.")
    FOLDER.mkdir(exist_ok=True)
    writers = dict.fromkeys(MODELS, write_model)
    writers |= dict.fromkeys(UNFITTED, write_unfitted)
    writers |= dict.fromkeys(["command-values", "command-classes"], write_by_command)
    for name, write in writers.items():
        if not (FOLDER / f"{name}.json").exists():
            write(name)


if __name__ == "__main__":
    main()

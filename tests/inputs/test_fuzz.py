"""Any table under any settings ends with a finite result, or with an error that is ours."""

import warnings

import numpy as np
from hypothesis import event, given
from hypothesis import strategies as st
from sklearn.gaussian_process import kernels as sk

from nugpr_numba import NotPositiveDefiniteError, NuGPR, NuGPRWarning
from nugpr_numba.gp.clusters.grouping import CLUSTER_ROWS
from tests.strategies import seeds

COLUMNS = {
    "normal": lambda rng, rows: rng.standard_normal(rows),
    "grid": lambda rng, rows: np.arange(rows) % 17.0,
    "constant": lambda rng, rows: np.ones(rows),
    "binary": lambda rng, rows: 1.0 * (rng.random(rows) < 0.1),
    "heavy tail": lambda rng, rows: np.exp(4 * rng.standard_normal(rows)),
    "two groups": lambda rng, rows: rng.standard_normal(rows) + 1e7 * (np.arange(rows) % 2),
}
TARGETS = {
    "noisy": lambda rng, X: np.sin(X).sum(axis=1) + 0.1 * rng.standard_normal(len(X)),
    "noiseless": lambda rng, X: np.sin(X).sum(axis=1),
    "linear": lambda rng, X: X[:, 0],
    "step": lambda rng, X: 1.0 * (X[:, 0] > 0.5),
    "constant": lambda rng, X: np.ones(len(X)),
    "noise": lambda rng, X: rng.standard_cauchy(len(X)),
}
KERNELS = (
    "auto",
    sk.RBF() * sk.ExpSineSquared(),
    *("rbf", "matern12", "matern52"),
    sk.RBF(),
    sk.ConstantKernel() * sk.Matern() + sk.WhiteKernel(),
    sk.ConstantKernel() * sk.RationalQuadratic() + sk.WhiteKernel(1e-12, "fixed"),
    sk.DotProduct() + sk.RBF(),
)

scales = st.just(1.0) | st.integers(-12, 12).map(lambda power: 10.0**power)
scales |= st.sampled_from([1e-40, 1e40])
shifts = st.sampled_from([0.0, 0.0, 273.0, 1e9])  # In units of the scale


@st.composite
def tables(draw):
    """The arguments of `fit`."""
    rng = np.random.default_rng(draw(seeds))
    rows = draw(st.sampled_from([40, 130, CLUSTER_ROWS + 1, 65, 200, 11, 1, 2]))
    kinds = draw(st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=4))
    X = np.column_stack([COLUMNS[kind](rng, rows) for kind in kinds])
    X = X[np.arange(rows) % draw(st.sampled_from([rows, rows, 1, 5]))]
    X = X + draw(st.sampled_from([0.0, 1e-8])) * rng.standard_normal(X.shape)
    targets = draw(st.lists(st.sampled_from(list(TARGETS)), min_size=1, max_size=2))
    y_scale = draw(scales)
    y = y_scale * (np.column_stack([TARGETS[kind](rng, X) for kind in targets]) + draw(shifts))
    known = y_scale**2 * 10.0 ** rng.uniform(-6, 0, rows) * (rng.random(rows) < 0.9)
    labels = [None, None, np.zeros(rows), rng.geometric(0.4, rows), np.arange(rows)]
    return {
        "X": (X + draw(shifts)) * [draw(scales) for _ in kinds],
        "y": y,
        "noise_variance": known if len(targets) == 1 and draw(st.booleans()) else None,
        "clusters": labels[draw(st.integers(0, len(labels) - 1))],
        "representatives": draw(st.sampled_from([None, "medoid"])),
    }


@st.composite
def models(draw):
    optimizer = draw(st.sampled_from(["lbfgs", "algorithm1", None]))
    return NuGPR(
        draw(st.sampled_from(KERNELS)),
        optimizer=optimizer,
        max_iter=draw(st.sampled_from([3, 1] if optimizer == "algorithm1" else [40, 1])),
        cluster_size=draw(st.sampled_from([None, None, 2, 32])),
        n_clusters=draw(st.sampled_from([None, None, 1, 10])),
        posterior=draw(st.sampled_from(["auto", "local", "exact"])),
        dense_limit=draw(st.sampled_from([1000, 0])),
        normalize_y=draw(st.booleans()),
        dtype=draw(st.sampled_from(["auto", "float32", "float64"])),
    )


@given(tables(), models())
def test_a_fit_ends_finite_or_with_a_clear_error(table, model):
    X = table["X"]
    queries = np.vstack([X[:2], X.mean(axis=0), 3 * X[-1]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # NumPy's overflows and invalid values are faults too.
        warnings.simplefilter("ignore", NuGPRWarning)
        try:
            mean, std = model.fit(**table).predict(queries, return_std=True, include_noise=False)
            others = [
                model.predict(queries, return_cov=True)[1],
                *model.predict_gradient(queries, return_std=True),
                model.sample_y(queries),
                model.kernel_.theta,
            ]
        except NotPositiveDefiniteError:
            event("refused")
            # No other kernel here can be indefinite.
            assert "ExpSineSquared" in repr(model.kernel) and X.shape[1] > 1
            return
    assert all(np.isfinite(each).all() for each in (mean, std, *others))
    assert std.min() >= 0
    assert len(model.labels_) == len(X)

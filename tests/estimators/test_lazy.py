"""Predictions on Dask arrays and frames, without a cluster."""

import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.metrics import mean_squared_error

from nugpr_numba import MemoryLimitError, NuGPR
from nugpr_numba.gp.model import Model
from tests.auto.tables import estimator, observed, shops, wave
from tests.tolerances import assert_close

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")

X, Y, _ = wave(60)
NEW, Y_NEW, _ = wave(30, seed=1)
FRAME = pd.DataFrame(NEW, columns=["a", "b"])
ROUND_OFF = 1e-10


def fixed(**settings):
    return NuGPR(RBF() + WhiteKernel(0.01), optimizer=None, device="cpu", n_jobs=1, **settings)


@cache
def automatic(name):
    frame, y, truth = shops(80)
    return estimator(name).fit(frame, observed(name, y, truth))


def nothing_is_computed():
    def refuse(*_, **__):
        raise AssertionError("A graph was computed.")

    return dask.config.set(scheduler=refuse)


def with_a_gap(rows):
    """The rows, in blocks of unknown lengths, of which the second is empty."""
    padded = np.insert(rows, [10] * 10, np.nan, axis=0)
    return da.from_array(padded, (10, -1))[da.from_array(~np.isnan(padded[:, 0]), 10)]


TABLES = {
    "rows": lambda: da.from_array(NEW, (7, 2)),
    "columns": lambda: da.from_array(NEW, (7, 1)),
    "one block": lambda: da.from_array(NEW),
    "an empty block": lambda: da.from_array(NEW, ((10, 0, 20), 2)),
    "unknown rows": lambda: with_a_gap(NEW),
    "unknown columns": lambda: da.from_array(NEW, (7, 1))[:, da.ones(2, dtype=bool, chunks=1)],
    "frame": lambda: dd.from_pandas(pd.DataFrame(NEW), npartitions=3),
    "an empty partition": lambda: dd.from_dask_array(with_a_gap(NEW)),
}


def assert_lazily_equal(ask, lazy, eager):
    with nothing_is_computed():
        answers = ask(*lazy)
    expected = ask(*eager)
    if not isinstance(expected, tuple):
        answers, expected = (answers,), (expected,)
    for answer, actual, wanted in zip(answers, dask.compute(*answers), expected, strict=True):
        assert isinstance(answer, da.Array)
        assert (answer.shape[1:], answer.dtype) == (wanted.shape[1:], wanted.dtype)
        assert actual.shape == wanted.shape
        if wanted.dtype.kind == "f":
            assert_close(actual, wanted, ROUND_OFF)
        else:
            assert actual.tolist() == wanted.tolist()


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("y", [Y, np.column_stack([Y, Y**2, -Y])], ids=["one output", "three"])
def test_any_table_gets_the_answers_of_numpy_and_only_when_they_are_computed(table, y):
    gp = fixed().fit(X, y)
    for ask in (
        gp.predict,
        lambda rows: gp.predict(rows, True, include_noise=False),
        lambda rows: gp.predict_interval(X=rows, coverage=0.8),
        lambda rows: gp.predict_quantiles(rows, [0.1, 0.5, 0.7, 0.9]),
    ):
        assert_lazily_equal(ask, [TABLES[table]()], [NEW])


def test_the_prior_is_lazy_too():
    assert_lazily_equal(lambda rows: fixed().predict(rows, True), [TABLES["rows"]()], [NEW])


@pytest.mark.parametrize("name", ["auto", "classes"])
def test_the_automatic_models_read_each_kind_of_column(name):
    model, frame = automatic(name), shops(20, seed=1)[0].iloc[:, ::-1]
    asks = [model.predict]
    if name == "classes":
        asks += [model.predict_proba, model.predict_log_proba]
    else:
        asks += [lambda rows: model.predict(rows, return_std=True), model.predict_interval]
    for ask in asks:
        assert_lazily_equal(ask, [dd.from_pandas(frame, npartitions=2)], [frame])


def test_an_exposure_is_cut_as_the_rows_are():
    spans = np.linspace(1, 5, len(NEW))
    model = estimator("poisson").fit(X, observed("poisson", Y, Y))
    frame, rows = dd.from_pandas(pd.DataFrame(NEW).assign(t=spans), 3), TABLES["rows"]()

    def ask(rows, exposure):
        return model.predict(rows, True, exposure)

    assert_lazily_equal(ask, [rows, 2.0], [NEW, 2.0])
    for lazy in ([rows, list(spans)], [rows, da.from_array(spans, 4)], [frame[[0, 1]], frame["t"]]):
        assert_lazily_equal(ask, lazy, [NEW, spans])
    with nothing_is_computed():
        with pytest.raises(ValueError, match="X has 30 rows, and exposure has 29"):
            ask(rows, spans[1:])
        with pytest.raises(ValueError, match="in the same blocks as X"):
            ask(frame[[0, 1]], spans)
        with pytest.raises(ValueError, match="one value a row"):
            ask(rows, NEW)


def test_a_grid_far_larger_than_memory_can_be_asked_about():
    side = da.linspace(-3, 3, 200_000, chunks=200_000)
    line = da.concatenate([side[:5], da.zeros(10**11, chunks=10**9)])
    mean = fixed().fit(X, Y).predict(da.stack([line, line], axis=1))
    assert mean.shape == (10**11 + 5,)
    corner = np.column_stack([side[:5].compute()] * 2)
    assert_close(mean[:5].compute(), fixed().fit(X, Y).predict(corner), ROUND_OFF)


def test_the_answers_become_columns_of_a_frame_from_files(tmp_path):
    gp = fixed().fit(pd.DataFrame(X, columns=["a", "b"]), Y)
    wide = FRAME.assign(**{f"other {at}": 1.0 for at in range(8)})
    dd.from_pandas(wide, npartitions=6).to_parquet(tmp_path)
    whole = dd.read_parquet(tmp_path)
    narrow = whole[["a", "b"]]
    for grid in (whole, narrow, (narrow * 0.5).optimize()):
        mapped = grid.assign(mean=gp.predict(grid[["a", "b"]])).compute()
        assert_close(mapped["mean"].to_numpy(), gp.predict(mapped[["a", "b"]]), ROUND_OFF)
        assert len(mapped) == len(NEW)


def test_a_block_is_predicted_once_for_its_mean_and_its_std(monkeypatch):
    calls, moments = [], Model.moments
    answers = fixed().fit(X, Y).predict(TABLES["columns"](), return_std=True)
    monkeypatch.setattr(Model, "moments", lambda *given: calls.append(1) or moments(*given))
    dask.compute(*answers)
    assert len(calls) == 5


def test_a_subclass_changes_the_answer_once():
    class Doubled(NuGPR):
        def predict(self, X):
            return 2 * super().predict(X)

    assert_lazily_equal(Doubled(RBF(), optimizer=None).fit(X, Y).predict, [TABLES["rows"]()], [NEW])


def test_a_later_fit_does_not_change_a_lazy_answer():
    gp = fixed().fit(X, Y)
    lazy, expected = gp.predict(TABLES["rows"]()), gp.predict(NEW)
    gp.fit(X, -Y)
    assert_close(lazy.compute(), expected, ROUND_OFF)


def test_what_can_be_known_to_be_wrong_is_refused_at_once():
    gp, named = fixed().fit(X, Y), fixed().fit(FRAME, Y_NEW)
    shop = dd.from_pandas(shops(9)[0], npartitions=2)
    with nothing_is_computed():
        with pytest.raises(ValueError, match="X has 3 features"):
            gp.predict(da.zeros((9, 3)))
        with pytest.raises(ValueError, match="Expected 2D array"):
            gp.predict(da.zeros(9))
        with pytest.raises(ValueError, match="same order"):
            named.predict(dd.from_pandas(FRAME[["b", "a"]], npartitions=2))
        with pytest.raises(ValueError, match=r"X lacks 1 of the columns.*area"):
            automatic("auto").predict(shop.drop(columns="area"))
        with pytest.raises(ValueError, match="exposure is for counts"):
            automatic("auto").predict(shop, exposure=shop["area"])
        with pytest.raises(ValueError, match="quantiles must be"):
            automatic("auto").predict_quantiles(shop, [2.0])
        with pytest.raises(NotFittedError):
            NuGPR().predict(da.zeros((9, 2)))
        with pytest.raises(MemoryLimitError, match=r"return_cov=True\), which cannot be lazy"):
            gp.predict(da.zeros((10**8, 2)), return_cov=True)


def test_a_bad_cell_is_found_by_its_block_and_its_row():
    rows = NEW.copy()
    rows[17, 1] = np.nan
    mean = fixed().fit(X, Y).predict(da.from_array(rows, (7, 2)))
    with pytest.raises(ValueError, match=r"(?s)NaN.*row 3 of column 1.*block 2 of X"):
        mean.compute()


@pytest.mark.parametrize("table", ["rows", "frame"])
def test_a_program_that_expects_numpy_arrays_still_works(table):
    gp, rows = fixed().fit(da.from_array(X, 20), da.from_array(Y, 20)), TABLES[table]()

    def program(rows):
        mean, std = gp.predict(rows, return_std=True)
        error = np.sqrt(np.mean((mean - Y_NEW) ** 2))
        texts = [f"{error:.6f}", f"{mean[3]:.6f}", str(mean.argmax()), len(mean), round(error, 6)]
        figures = [
            gp.score(rows, Y_NEW),
            mean_squared_error(Y_NEW, mean),
            float((np.abs(Y_NEW - mean) < 0.5 * std).mean()),
            float((mean + 2 * std - Y_NEW).max()),
            std.min().item(),
            *mean.tolist(),
            *std,
            *np.stack([mean, Y_NEW]).ravel(),
            *(pd.Series(Y_NEW) - mean),
            *(mean - pd.Series(Y_NEW)),
            *FRAME.assign(mean=mean)["mean"],
            *mean.reshape(len(mean), -1)[2:5, 0],
            *gp.predict(rows, return_cov=True)[1][0].data,
            *gp.predict_gradient(rows)[0].data,
        ]
        return texts, np.array(figures)

    (texts, figures), expected = program(rows), program(NEW)
    assert texts == expected[0]
    assert_close(figures, expected[1], ROUND_OFF)


def test_other_tables_do_not_import_dask():
    code = (
        "import sys; from nugpr_numba.estimators.lazy import lazy_on_dask;"
        "print(lazy_on_dask(lambda self, X: X)(None, [1]), 'dask' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[1] False"

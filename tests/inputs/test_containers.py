"""The same numbers in any container give the same fit, and the container is left as it was."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from nugpr_numba import NuGPR
from tests.inputs.regimes import assert_same, moments, sample

MODELS = {
    "default": lambda: NuGPR("rbf"),
    "refined": lambda: NuGPR("rbf", optimizer=None, dense_limit=0),
    "paper": lambda: NuGPR.paper(max_iter=2, n_clusters=2),
}
each_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)


def read_only(array, _):
    array = array.copy()
    array.flags.writeable = False
    return array


def mapped(array, folder):
    path = folder / f"{len(list(folder.iterdir()))}.npy"
    np.save(path, array)
    return np.load(path, mmap_mode="r")


def shuffled_index(array, _):
    index = np.random.default_rng(array.ndim).permutation(len(array))
    return (pd.Series if array.ndim == 1 else pd.DataFrame)(array, index=index)


CONTAINERS = {
    "list": lambda array, _: array.tolist(),
    "column": lambda array, _: array.reshape(len(array), -1),
    "fortran": lambda array, _: np.asfortranarray(array),
    "strided": lambda array, _: np.repeat(array[::-1], 2, axis=0)[::-2],
    "read-only": read_only,
    "memory map": mapped,
    "unmasked": lambda array, _: np.ma.array(array),
    "pandas": shuffled_index,
    "nullable": lambda array, _: shuffled_index(array, _).astype("Int64"),
    "polars": lambda array, _: (pl.Series if array.ndim == 1 else pl.DataFrame)(array),
} | {
    dtype: lambda array, _, dtype=dtype: array.astype(dtype)
    for dtype in ("int64", "uint8", "float16", "float32", ">f8", "object")
}


def whole_numbers():
    """Small enough for any dtype. Unsigned differences of them would wrap around."""
    X, y, queries = sample(60)
    X, queries = np.round(X + 3), np.round(queries + 3)
    return X, np.round(y + 2.5), np.arange(60) % 2.0, queries


@pytest.mark.filterwarnings("ignore::nugpr_numba.AllNoiseWarning")  # Two epochs learn little.
@each_model
@pytest.mark.parametrize("wrap", CONTAINERS.values(), ids=CONTAINERS)
def test_the_fit_is_that_of_clean_float64(make, wrap, tmp_path):
    clean = whole_numbers()
    expected = moments(make().fit(*clean[:2], noise_variance=clean[2]), clean[3])
    X, y, noise, queries = wrapped = [wrap(each.copy(), tmp_path) for each in clean]
    actual = moments(make().fit(X, y, noise_variance=noise), queries)
    np.testing.assert_array_equal(actual, expected)
    for after, before in zip(wrapped, clean, strict=True):
        np.testing.assert_array_equal(np.asarray(after, float).ravel(), before.ravel())


def test_booleans():
    X = sample(60, columns=3)[0] > 0
    y = X[:, 0] ^ X[:, 1]
    expected = moments(NuGPR().fit(1.0 * X, 1.0 * y), 1.0 * X)
    np.testing.assert_array_equal(moments(NuGPR().fit(X, y), X), expected)
    np.testing.assert_allclose(expected[0], y, atol=1e-3)


@each_model
def test_the_model_shares_no_array_with_its_user(make):
    X, y, queries = sample(60)
    noise = np.full(60, 0.01)
    model = make().fit(X, y, noise_variance=noise)
    twin = make().fit(X.copy(), y.copy(), noise_variance=noise.copy())
    for array in (X, y, noise, model.representatives_, model.labels_):
        array[:] = 0
    model.kernel_.theta += 1.0
    for array in (model.X_train_, model.y_train_):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0.0
    for each in (model, twin):
        each.update(queries[:2], [0.0, 1.0])
    np.testing.assert_array_equal(moments(model, queries), moments(twin, queries))
    np.testing.assert_array_equal(model.labels_, twin.labels_)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_column_names_are_checked(frame):
    X, y, _ = sample(40)
    table = frame({"east": X[:, 0], "north": X[:, 1]})
    model = NuGPR("rbf").fit(table, y)
    assert list(model.feature_names_in_) == ["east", "north"]
    reordered = table[["north", "east"]]
    for method in (model.predict, model.predict_gradient, model.sample_y):
        with pytest.raises(ValueError, match="same order"):
            method(reordered)
    with pytest.raises(ValueError, match="same order"):
        model.update(reordered, y)
    with pytest.raises(ValueError, match="missing:\n- north"):
        model.predict(table[["east"]])
    assert not hasattr(model.fit(X, y), "feature_names_in_")


TIMES = {
    "numpy": lambda times, other: times[:, None],
    "durations": lambda times, other: (times - times[0])[:, None],
    "pandas": lambda times, other: pd.DataFrame({"when": times, "other": other}),
    "zoned": lambda times, other: pd.DataFrame(
        {"when": pd.DatetimeIndex(times, tz="UTC").tz_convert("Asia/Tokyo"), "other": other}
    ),
    "polars": lambda times, other: pl.DataFrame({"when": times, "other": other}),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", TIMES)
def test_times_count_as_seconds_whatever_their_unit(kind):
    hours, other = np.arange(60), np.zeros(60)
    times = np.datetime64("2024-03-01", "ns") + hours * np.timedelta64(1, "h")
    y = np.sin(hours / 6) + 0.1 * np.random.default_rng(0).standard_normal(60)
    X = TIMES[kind](times, other)
    model = NuGPR("rbf").fit(X, y)
    first = 0 if kind == "durations" else 1_709_251_200
    np.testing.assert_array_equal(model.X_train_[:, 0], first + 3600 * hours)
    coarse = TIMES[kind](times.astype("M8[ms]"), other)
    assert_same(moments(model, coarse), moments(model, X), 1e-12)
    assert str(X) == str(TIMES[kind](times, other))

    times[7] = np.datetime64("NaT", "ns")
    with pytest.raises(ValueError, match=r"X contains NaN \(a missing value\), first in row 7"):
        model.predict(TIMES[kind](times, other))

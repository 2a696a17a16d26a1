"""Clusters that the user gives: of any sizes, under labels of any kind."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from nugpr_numba import ClusterSplitWarning, NuGPR, PoorClustersWarning
from nugpr_numba._utils import memory
from nugpr_numba.gp.clusters import grouping
from tests.inputs.regimes import (
    LARGE,
    NOISE_STD,
    PAPER,
    SMALL,
    across,
    assert_same,
    dense_moments,
    moments,
    rms,
    sample,
    truth,
)

KINDS = {
    "strings": lambda codes: np.array(["east", "north", "west"])[codes],
    "list of strings": lambda codes: [["east", "north", "west"][code] for code in codes],
    "sparse integers": lambda codes: np.array([-1, 40, 10**15])[codes],
    "floats": lambda codes: codes / 4,
    "tuples": lambda codes: [("site", code) for code in codes],
    "column": lambda codes: codes[:, None],
    "dates": lambda codes: codes.astype("M8[D]"),
    "categorical": lambda codes: pd.Series(pd.Categorical(codes, [0, 1, 2, 3])),
    "polars": lambda codes: pl.Series(codes).cast(pl.String),
}


@pytest.mark.parametrize("kind", KINDS)
def test_labels_of_any_kind_keep_their_sorted_order(kind):
    X, y, _ = sample(30)
    codes, points = (np.arange(30) + 1) % 3, X[:3]
    model = NuGPR.paper(optimizer=None).fit(X, y, KINDS[kind](codes), points)
    np.testing.assert_array_equal(model.labels_, codes)
    np.testing.assert_array_equal(model.representatives_, points)


def test_labels_that_cannot_be_sorted_stay_distinct():
    X, y, _ = sample(30)
    model = NuGPR.paper(optimizer=None).fit(X, y, clusters=[1, "1", (1,)] * 10)
    np.testing.assert_array_equal(model.labels_, np.arange(30) % 3)


@across(SMALL, LARGE, PAPER)
def test_a_cluster_of_one_row_beside_one_of_all_the_rest(regime):
    X, y, queries = sample(regime.rows)
    model = regime.fit(X, y, {"posterior": "exact"}, clusters=["a"] + ["b"] * (len(X) - 1))
    np.testing.assert_array_equal(model.labels_, np.arange(len(X)) > 0)
    assert_same(moments(model, queries), dense_moments(model, X, y, queries), 1e-6)
    assert rms(model.predict(queries) - truth(queries)) < 0.2


def test_a_cluster_of_50000_is_split_to_fit_the_memory(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 150 * 10**6)
    X, y, queries = sample(50_001)
    model = NuGPR("rbf", posterior="local", device="cpu")
    with pytest.warns(ClusterSplitWarning, match=r"50,000 rows.*20\.00 GB.*cluster_size") as seen:
        model.fit(X, y, clusters=["alone"] + ["crowd"] * 50_000)
    sizes = np.bincount(model.labels_)
    assert len(seen) == 1
    assert (sizes.sum(), sizes[model.labels_[0]]) == (50_001, 1)
    assert sizes.max() <= 1000
    assert rms(model.predict(queries) - truth(queries)) < NOISE_STD / 4


def test_algorithm_1_splits_a_cluster_too(monkeypatch):
    monkeypatch.setattr(grouping, "LARGEST_CLUSTER", 30)
    X, y, queries = sample(101)
    with pytest.warns(ClusterSplitWarning, match="100 rows"):
        model = PAPER.fit(X, y, clusters=["alone"] + ["crowd"] * 100)
    assert np.bincount(model.labels_).tolist() == [1, 25, 25, 25, 25]
    assert_same(moments(model, queries), dense_moments(model, X, y, queries), 1e-6)


def test_a_split_that_was_asked_for_is_silent_and_stays_within_the_labels():
    X, y, _ = sample(100)
    given = X[:, 0] > 1
    model = NuGPR.paper(max_iter=2, cluster_size=20).fit(X, y, clusters=given)
    assert np.bincount(model.labels_).max() <= 20
    assert not set(model.labels_[given]) & set(model.labels_[~given])


def test_a_label_for_each_of_thousands_of_rows_is_refused():
    X, y, _ = sample(20_000)
    with pytest.raises(ValueError, match=r"20,000 clusters.*fewer labels"):
        NuGPR.paper().fit(X, y, clusters=np.arange(len(X)))


def test_weights_in_the_place_of_labels_are_refused():
    X, y, _ = sample(30)
    with pytest.raises(ValueError, match="sample_weight"):
        NuGPR(optimizer=None).fit(X, y, np.linspace(0.5, 2.0, 30))


def test_a_few_fractions_are_still_labels_but_are_pointed_out():
    X, y, _ = sample(30)
    with pytest.warns(PoorClustersWarning, match="sample_weight"):
        gp = NuGPR(optimizer=None).fit(X, y, np.repeat([0.5, 2.5], 15))
    assert gp.labels_.tolist() == [0] * 15 + [1] * 15

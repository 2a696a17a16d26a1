import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from nugpr_numba.datasets import make_1d, make_3d

MAKERS = pytest.mark.parametrize("make", [make_1d, make_3d])


@pytest.mark.parametrize(
    ("make", "function"),
    [
        (make_1d, lambda X: np.sin(2 * X[:, 0]) / X[:, 0]),
        (make_3d, lambda X: (X[:, 0] ** 2 + X[:, 1] ** 2 + X[:, 2] ** 2) / 100),
    ],
)
def test_targets_are_the_function_plus_the_stated_noise(make, function):
    data = make(40_000)
    for X, y in ((data.X, data.y), (data.X_test, data.y_test)):
        noise = y - function(X)
        assert noise.mean() == pytest.approx(0, abs=0.015)
        assert noise.var() == pytest.approx(0.16, rel=0.05)


@MAKERS
@pytest.mark.parametrize("rows", [10, 403, 4000])
def test_clusters_are_even_and_do_not_overlap(make, rows):
    data = make(rows)
    sizes = np.bincount(data.clusters)
    assert (len(sizes), sizes.sum(), len(data.X_test)) == (10, rows, rows // 4)
    assert np.ptp(sizes) <= 1
    distances = cdist(data.X, data.representatives)[np.arange(rows), data.clusters]
    assert distances.max() < pdist(data.representatives).min() / 2


def test_1d_test_rows_reach_beyond_the_training_rows():
    data = make_1d()
    assert data.X_test.min() < data.X.min()
    assert data.X_test.max() > data.X.max()


@MAKERS
def test_the_seed_decides_the_rows(make):
    np.testing.assert_array_equal(make(50).y, make(50).y)
    assert not np.array_equal(make(50).y, make(50, random_state=1).y)


@MAKERS
@pytest.mark.parametrize("rows", [9, -1, 100.0, "many"])
def test_impossible_sizes_are_refused(make, rows):
    with pytest.raises(ValueError, match="n_rows"):
        make(rows)

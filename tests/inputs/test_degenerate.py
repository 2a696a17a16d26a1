"""Constants, tiny tables, repeats and no noise: where a Cholesky factor is likeliest to fail."""

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from nugpr_numba import ConstantColumnWarning, NuGPR
from tests.inputs.regimes import (
    ALL,
    DEFAULTS,
    ITERATIVE,
    LARGE,
    LOCAL,
    PAPER,
    PAPER_LARGE,
    SMALL,
    across,
    assert_same,
    dense_moments,
    moments,
    rms,
    sample,
    truth,
)
from tests.tolerances import assert_close

may_be_noise = pytest.mark.filterwarnings("ignore::nugpr_numba.AllNoiseWarning")


@across(*DEFAULTS)
@pytest.mark.parametrize("constant", [0.0, 0.1, -3e9])
def test_constant_y_is_predicted_everywhere(regime, constant):
    X, _, queries = sample(regime.rows)
    mean, std = moments(regime.fit(X, np.full(len(X), constant)), 100 * queries)
    np.testing.assert_array_equal(mean, constant)
    assert np.all((std >= 0) & (std < 1e-3))


@across(PAPER, PAPER_LARGE)
@pytest.mark.parametrize("constant", [0.0, 2.0])
def test_paper_finds_a_constant_y_among_its_rows(regime, constant):
    X, _, queries = sample(regime.rows)
    mean, std = moments(regime.fit(X, np.full(len(X), constant)), queries)
    assert_close(mean, np.full(len(queries), constant), 0.05)
    assert np.all((std > 0) & (std < 1))


@across(SMALL, LARGE, LOCAL, PAPER)
def test_a_constant_column_is_ignored(regime):
    X, y, queries = sample(regime.rows)
    model = regime.fit(np.insert(X, 1, 7e5, axis=1), y)
    actual = moments(model, np.insert(queries, 1, 7e5, axis=1))
    expected = moments(regime.fit(X, y), queries)
    assert_close(actual, expected, 0.05, expected[1])  # The optimiser starts elsewhere.
    if not regime.is_paper:  # Whose one lengthscale serves every column
        with pytest.warns(ConstantColumnWarning, match="Column 1"):
            assert_same(moments(model, np.insert(queries, 1, -1.0, axis=1)), actual, 1e-9)


@may_be_noise
@across(SMALL, LOCAL, ITERATIVE, LARGE, PAPER, PAPER_LARGE)
@pytest.mark.parametrize(("rows", "columns"), [(2, 1), (3, 2), (7, 2), (12, 40)])
def test_the_structure_shrinks_to_a_tiny_table(regime, rows, columns):
    X, y, queries = sample(rows, columns=columns)
    model = regime.fit(X, y, {"n_clusters": 10, "max_iter": 3} if regime.is_paper else {})
    assert len(model.labels_) == rows
    assert len(model.representatives_) == (min(rows, 10) if regime.is_paper else 1)
    assert_same(moments(model, queries), dense_moments(model, X, y, queries), 1e-4)


@across(*ALL)
def test_one_row(regime):
    model = regime.fit([[3.0, 4.0]], [5.0])
    mean, std = moments(model, [[3.0, 4.0]])
    assert mean == pytest.approx(2.5 if regime.is_paper else 5.0, rel=1e-3)  # Signal = noise there
    assert 0 < std[0] < 2


@across(SMALL, LARGE)
def test_more_columns_than_rows_can_still_be_learned(regime):
    rng = np.random.default_rng(0)
    latent = rng.uniform(-2.5, 2.5, (70, 1))
    X = latent * rng.normal(size=100) + 0.01 * rng.normal(size=(70, 100))
    model = regime.fit(X[:50], truth(latent[:50]) + 0.05 * rng.standard_normal(50))
    assert rms(model.predict(X[50:]) - truth(latent[50:])) < 0.1


def sites(repeats, apart=0.0):
    rng = np.random.default_rng(0)
    coords = sample(20)[0]
    X = np.repeat(coords, repeats, axis=0)
    y = truth(X) + 0.5 * rng.standard_normal(len(X))
    return coords, X + apart * rng.standard_normal(X.shape), y


def assert_fits_sites(model, coords, y):
    by_site = y.reshape(len(coords), -1)
    assert model.noise_variance_ == pytest.approx(by_site.var(axis=1, ddof=1).mean(), rel=0.25)
    error_of_a_mean = 0.5 / np.sqrt(by_site.shape[1])
    mean, std = model.predict(coords, return_std=True, include_noise=False)
    assert rms(mean - by_site.mean(axis=1)) < error_of_a_mean
    assert np.all((std > 0.3 * error_of_a_mean) & (std < 2 * error_of_a_mean))
    assert np.isfinite(model.predict_gradient(coords, return_std=True)).all()


def test_20_sites_of_450_repeats():
    coords, X, y = sites(450)
    assert_fits_sites(NuGPR().fit(X, y), coords, y)


@across(SMALL, LARGE, ITERATIVE, PAPER, PAPER_LARGE)
@pytest.mark.parametrize("apart", [0.0, 1e-8])
def test_repeats(regime, apart):
    coords, X, y = sites(14, apart)
    assert_fits_sites(regime.fit(X, y, {"max_iter": 50} if regime.is_paper else {}), coords, y)


@pytest.mark.filterwarnings("error")
def test_fewer_sites_than_clusters():
    rng, site = np.random.default_rng(0), np.arange(40) % 5
    X = site[:, None] + 1e-8 * rng.standard_normal((40, 1))
    model = NuGPR.paper(kernel="rbf", optimizer=None).fit(X, np.sin(site))
    assert len(set(zip(model.labels_, site, strict=True))) == len(model.representatives_)
    assert_close(model.predict(X), np.sin(site), 0.01)


@pytest.mark.parametrize("kernel", ["matern12", "matern32", "matern52"])
def test_a_matern_has_a_finite_gradient_at_repeats(kernel):
    coords, X, y = sites(10)
    model = NuGPR(kernel).fit(X, y)
    assert_fits_sites(model, coords, y)
    assert np.abs(model.log_marginal_likelihood(eval_gradient=True)[1]).max() < 0.5


@may_be_noise
@across(*ALL)
def test_all_rows_equal(regime):
    y = 1.0 + 0.7 * np.random.default_rng(0).standard_normal(regime.rows)
    model = regime.fit(np.full((len(y), 2), 3.0), y)
    mean, std = moments(model, [[3.0, 3.0]])
    assert mean == pytest.approx(y.mean(), abs=0.02)
    assert std == pytest.approx(y.std(), rel=0.1)


def assert_interpolates(model, X, queries, tolerance):
    for points in (X[:100], queries):
        mean, std = moments(model, points)
        assert np.abs(mean - truth(points)).max() < tolerance
        assert np.all((std >= 0) & (std < tolerance))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_9000_rows_without_noise(dtype):
    X, _, queries = sample(9000)
    X = X.astype(dtype)
    model = NuGPR(dtype=dtype).fit(X, truth(X))
    assert_interpolates(model, X, queries, 1e-3)
    assert 0 < model.noise_variance_ + model.jitter_ < 1e-6


@across(*DEFAULTS)
def test_few_rows_without_noise(regime):
    X, _, queries = sample(regime.rows)
    assert_interpolates(regime.fit(X, truth(X)), X, queries, 1e-2)


@across(PAPER, PAPER_LARGE)
def test_paper_without_noise(regime):
    X, _, queries = sample(regime.rows)
    model = regime.fit(X, truth(X), {"max_iter": 50})
    assert rms(model.predict(queries) - truth(queries)) < 0.1
    assert model.noise_variance_ < 0.1


@across(SMALL, LARGE)
def test_jitter_is_relative_to_the_signal_and_reported(regime):
    X, _, queries = sample(regime.rows)
    shares = []
    for signal in (1e-8, 1e8):
        kernel = ConstantKernel(signal) * RBF(2.0)
        settings = {"kernel": kernel, "optimizer": None, "normalize_y": False}
        model = regime.fit(X, np.sqrt(signal) * truth(X), settings)
        assert model.noise_variance_ == 0
        assert_close(model.predict(queries) / np.sqrt(signal), truth(queries), 1e-3)
        shares.append(model.jitter_ / signal)
    assert 0 < shares[0] < 1e-7
    assert shares[1] == pytest.approx(shares[0], rel=1e-9, abs=0)


@across(SMALL, LARGE)
def test_a_plane_without_noise(regime):
    X, _, queries = sample(regime.rows)
    assert_close(regime.fit(X, X @ [1.0, 2.0]).predict(queries), queries @ [1.0, 2.0], 1e-4)

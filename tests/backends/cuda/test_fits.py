"""Whole fits and every kind of prediction under ``device="cuda"``, beside the same on the CPU."""

import pickle
from unittest import mock

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    ExpSineSquared,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)

from nugpr_numba import AutoGPClassifier, AutoGPRegressor, NuGPR
from nugpr_numba.backends import select_backend
from nugpr_numba.datasets import make_1d
from nugpr_numba.errors import DeviceError, JitterWarning, NotPositiveDefiniteError
from nugpr_numba.gp.tuning import Tuning
from profiling.gpu.mock.replay import GpuLikeCpu
from tests.auto.tunings import as_if_long
from tests.backends.contract import each
from tests.tolerances import assert_close

# Both backends take the same steps, so they differ by round-off, which solves and L-BFGS magnify.
FLOAT64 = 1e-8
# Gradients from float32 blocks, and Algorithm 1's differences of losses over small steps.
FLOAT32 = 1e-3

FIXED = ConstantKernel(0.8) * Matern([0.9, 1.4], nu=2.5) + WhiteKernel(0.05)
POSTERIORS = {
    "dense": {},
    "local": {"dense_limit": 0, "posterior": "local"},
    "refined": {"dense_limit": 0},
    "exact": {"dense_limit": 0, "posterior": "exact"},
}


@pytest.fixture(autouse=True)
def on_a_gpu(backend, request):
    """Also that a fit launches no kernel in a variant which `test_compilation.py` has not seen."""
    if "device" in request.node.callspec.params.values():
        yield
        return
    from tests.backends.cuda.harness.assembler import launched_kernels

    gpu = request.getfixturevalue("gpu")
    gpu.seeks_races = False
    yield
    assert gpu.compiled and gpu.compiled <= set(launched_kernels().values())


def surface(rows, outputs=1, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-3, 3, (rows, 2))
    waves = np.sin(X[:, :1] * np.arange(2, outputs + 2)) * np.cos(X[:, 1:])
    return X, (waves + 0.2 * rng.normal(size=waves.shape)).squeeze()


QUERIES = surface(7, seed=1)[0]


def fit_on_both(model, *data, **keywords):
    """The CPU is given the GPU's budget and its looks at CG, so that both take the same steps."""
    gpu, cpu = (clone(model).set_params(device=device) for device in ("cuda", "cpu"))
    gpu.fit(*data, **keywords)
    twin = GpuLikeCpu(select_backend("cuda", 1).properties)
    with mock.patch("nugpr_numba.backends.cpu.CpuBackend", lambda _: twin):
        cpu.fit(*data, **keywords)
    assert (gpu.device_, cpu.device_) == ("cuda", "cpu")
    assert gpu.refinement_.method == cpu.refinement_.method
    return gpu, cpu


def assert_same(models, ask, tolerance=FLOAT64):
    answers = [ask(model) for model in models]
    answers = [answer if isinstance(answer, tuple) else (answer,) for answer in answers]
    for on_gpu, on_cpu in zip(*answers, strict=True):
        assert type(on_gpu) is type(on_cpu)
        assert_close(on_gpu, on_cpu, tolerance)


def assert_same_fit(models, queries, tolerance=FLOAT64):
    assert_same(models, lambda model: [record["loss"] for record in model.history_], tolerance)
    assert_same(models, lambda model: model.kernel_.theta, tolerance)
    assert_same(models, lambda model: model.predict(queries, return_std=True), tolerance)


def test_the_papers_fit():
    data = make_1d(150)
    models = fit_on_both(NuGPR.paper(dense_limit=100, max_iter=12), data.X, data.y)
    assert (models[0].n_iter_, models[0].refinement_.method) == (12, "refined")
    assert_same_fit(models, data.X_test, FLOAT32)


def test_the_default_fit():
    models = fit_on_both(NuGPR(dense_limit=100), *surface(270))
    assert models[0].refinement_.method == "refined" and models[0].refinement_.iterations > 0
    assert_same_fit(models, QUERIES)


@pytest.mark.parametrize("optimizer", ["lbfgs", "algorithm1"])
def test_known_noise_on_unequal_clusters(optimizer):
    X, y = surface(90)
    labels, noise = np.digitize(X[:, 0], [-2.8, -2, 1]), np.linspace(0.0, 0.05, len(X))
    epochs = 3 if optimizer == "algorithm1" else None
    model = NuGPR(FIXED, optimizer=optimizer, max_iter=epochs, dense_limit=0, dtype="float64")
    models = fit_on_both(model, X, y, labels, "medoid", noise_variance=noise)
    assert_same_fit(models, QUERIES)


@pytest.mark.parametrize("optimizer", ["lbfgs", "algorithm1"])
def test_a_higher_off_diagonal_rank(optimizer):
    epochs = 2 if optimizer == "algorithm1" else None
    settings = {"n_clusters": 3, "off_diagonal_rank": 4, "dtype": "float64"}
    model = NuGPR(FIXED, optimizer=optimizer, max_iter=epochs, **settings)
    assert_same_fit(fit_on_both(model, *surface(60)), QUERIES)


@pytest.mark.parametrize("posterior", ["dense", "refined"])
def test_correlated_outputs(posterior):
    X, y = surface(24, outputs=2)
    y[::3, 1] = np.nan
    models = fit_on_both(NuGPR("rbf", outputs="correlated", **POSTERIORS[posterior]), X, y)
    assert_same(models, lambda model: model.predict(QUERIES, return_std=True), 100 * FLOAT64)
    assert_same(models, lambda model: model.predict_gradient(QUERIES[:2]), 100 * FLOAT64)


def test_lbfgs_in_float32():
    # Round-off may change the number of epochs, so only the ends are compared.
    models = fit_on_both(NuGPR(FIXED, n_clusters=3, dense_limit=0, dtype="float32"), *surface(90))
    assert_same(models, lambda model: model.predict(QUERIES, return_std=True), FLOAT32)


def test_a_composite_kernel():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 6, (60, 1))
    y = 0.4 * X[:, 0] + np.sin(2 * np.pi * X[:, 0]) + np.cos(X[:, 0]) + 0.1 * rng.normal(size=60)
    kernel = (
        0.5 * RBF(9.0, "fixed") * ExpSineSquared(1.5, 1.0)
        + 0.3 * RationalQuadratic(1.5, 2.0, alpha_bounds="fixed")
        + ConstantKernel(0.1, "fixed") * DotProduct(1.0, "fixed")
        + WhiteKernel(0.02)
    )
    models = fit_on_both(NuGPR(kernel, dense_limit=0), X, y)
    assert_same_fit(models, X[:5] + 0.1)
    assert_same(models, lambda model: model.predict_gradient(X[:5] + 0.1, return_std=True))


def test_several_outputs_are_learned_together():
    assert_same_fit(fit_on_both(NuGPR("rbf"), *surface(60, outputs=3)), QUERIES)


@each("settings", POSTERIORS)
def test_every_answer_of_a_posterior(settings, request):
    models = fit_on_both(NuGPR(FIXED, optimizer=None, **settings), *surface(70, outputs=2))
    assert models[0].refinement_.method in request.node.name
    assert_same(models, lambda model: model.predict(QUERIES, return_std=True))
    assert_same(models, lambda model: model.predict(QUERIES, return_cov=True))
    assert_same(models, lambda model: model.predict_gradient(QUERIES, return_std=True))
    assert_same(models, lambda model: model.predict_loo(return_std=True))
    assert_same(models, lambda model: model.sample_y(QUERIES, 3))
    for model in models:
        model.update(*surface(9, outputs=2, seed=2))
    assert_same(models, lambda model: model.predict(QUERIES, return_std=True))


def test_draws_at_too_many_points_for_a_matrix(monkeypatch):
    monkeypatch.setattr(NuGPR, "_tuning", Tuning(dense_draws=0))
    models = fit_on_both(NuGPR(FIXED, optimizer=None), *surface(40))
    assert_same(models, lambda model: model.sample_y(QUERIES, 3))


@pytest.mark.parametrize("covariance", ["exact", "clustered", "conditional"])
def test_the_log_marginal_likelihood(covariance):
    models = fit_on_both(NuGPR(FIXED, optimizer=None, n_clusters=4), *surface(200, outputs=2))
    assert_same(models, lambda model: model.log_marginal_likelihood(None, True, covariance))


@each("settings", POSTERIORS)
def test_a_model_fitted_on_a_gpu_predicts_without_one(settings, tmp_path):
    model = NuGPR(FIXED, optimizer=None, device="cuda", **settings).fit(*surface(40))
    expected = model.predict(QUERIES, return_std=True)  # This leaves arrays on the device.
    pickled = pickle.dumps(model)
    assert b"cupy" not in pickled and b"backends.cuda" not in pickled
    model.save(tmp_path / "model.npz")

    def no_gpu():
        raise DeviceError

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nugpr_numba.backends.cuda.load_backend", no_gpu)
        for copy in (pickle.loads(pickled), NuGPR.load(tmp_path / "model.npz")):
            assert_close(copy.predict(QUERIES, return_std=True), expected, FLOAT64)


@pytest.mark.filterwarnings("ignore::nugpr_numba.errors.NuGPRWarning")  # A CPU stops short here.
def test_a_gpus_larger_budget_buys_a_mean_nearer_the_exact_one(monkeypatch):
    monkeypatch.setattr(NuGPR, "_tuning", Tuning(refinement_budget=1e5))  # It affords no product.
    X = np.random.default_rng(0).uniform(-1, 1, (620, 6))
    model = NuGPR(Matern(1.5, nu=0.5) + WhiteKernel(0.01), optimizer=None, dense_limit=0)
    changes = {"device": "cpu", "dense_limit": 600}, {"device": "cpu"}, {"device": "cuda"}
    exact, on_cpu, on_gpu = (
        clone(model).set_params(**each).fit(X[20:], np.sin(3 * X[20:]).sum(axis=1)).predict(X[:20])
        for each in changes
    )
    assert np.abs(on_gpu - exact).max() < 0.2 * np.abs(on_cpu - exact).max()


@pytest.mark.parametrize("members", [lambda model: model, as_if_long], ids=["exact", "warped"])
def test_the_automatic_regressor(members):
    X, y = surface(24)
    models = [members(AutoGPRegressor(device=device)).fit(X, y) for device in ("cuda", "cpu")]
    assert [model.device_ for model in models] == ["cuda", "cpu"]
    assert_same(models, lambda model: model.predict(QUERIES, return_std=True), FLOAT32)


def test_the_automatic_regressor_of_counts():
    X, y = surface(24)
    counts, exposure = np.round(3 * np.exp(y)), np.linspace(1, 2, len(y))
    models = [
        AutoGPRegressor("poisson", device=device).fit(X, counts, exposure=exposure)
        for device in ("cuda", "cpu")
    ]
    assert [model.device_ for model in models] == ["cuda", "cpu"]
    assert_same(models, lambda model: model.predict(QUERIES, return_std=True), FLOAT32)


@pytest.mark.parametrize("members", [lambda model: model, as_if_long], ids=["exact", "warped"])
def test_the_automatic_classifier(members):
    X, y = surface(24)
    models = [members(AutoGPClassifier(device=device)).fit(X, y > 0) for device in ("cuda", "cpu")]
    assert [model.device_ for model in models] == ["cuda", "cpu"]
    assert_same(models, lambda model: model.predict_proba(QUERIES), FLOAT32)


def test_a_trend_and_weights():
    X, y = surface(60)
    model = NuGPR(FIXED, trend="linear", dense_limit=0)
    assert_same_fit(
        fit_on_both(model, X, y + X[:, 0], sample_weight=np.linspace(1, 2, 60)), QUERIES
    )


def indefinite(share):
    """A periodic kernel is not positive definite on two columns. Here, by about ``share``."""
    return RBF(9.0) + share * ExpSineSquared(1.0, 2.0)


def test_a_block_that_is_not_positive_definite_gets_jitter():
    X, y = surface(40)
    with pytest.warns(JitterWarning):
        models = fit_on_both(NuGPR(indefinite(1e-5), optimizer=None, n_clusters=2), X, y)
    assert models[0].jitter_ == models[1].jitter_ > 0
    assert_same(models, lambda model: model.predict(QUERIES))
    assert_same(models, lambda model: model.log_marginal_likelihood(covariance="clustered"))


@pytest.mark.filterwarnings("ignore::nugpr_numba.errors.AllNoiseWarning")  # After two epochs.
def test_blocks_that_fail_in_float32_are_factorised_in_float64(backend, monkeypatch):
    make_blocks, spoiled = backend.covariance_blocks, []

    def spoil_float32(kernel, points, diagonal, layout):
        if points.dtype == np.float32:
            diagonal = diagonal.copy()
            diagonal[-1] = -10.0
            spoiled.append(layout)
        return make_blocks(kernel, points, diagonal, layout)

    monkeypatch.setattr(backend, "covariance_blocks", spoil_float32)
    models = [
        NuGPR.paper(max_iter=2, n_clusters=3, **settings).fit(*surface(40))
        for settings in ({"device": "cuda"}, {"device": "cpu", "dtype": "float64"})
    ]
    assert spoiled
    assert_same_fit(models, QUERIES)


@pytest.mark.parametrize("optimizer", [None, "algorithm1"])
def test_a_block_that_jitter_cannot_mend_is_an_error(optimizer):
    model = NuGPR(indefinite(1.0), optimizer=optimizer, n_clusters=1, device="cuda")
    with pytest.raises(NotPositiveDefiniteError, match="even with jitter"):
        model.fit(*surface(40))

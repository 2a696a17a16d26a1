"""Which work goes to a GPU that is there and has room."""

from unittest import mock

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from nugpr_numba import AutoGPClassifier, AutoGPRegressor, MemoryLimitError, NuGPR
from nugpr_numba.backends import cuda
from nugpr_numba.errors import DeviceError
from tests.auto.tunings import as_if_long

KERNEL = RBF(1.0) + WhiteKernel(0.1)


def waves(rows):
    rng = np.random.default_rng(rows)
    X = rng.uniform(-3, 3, (rows, 2))
    return X, np.sin(X[:, 0]) + 0.3 * rng.normal(size=rows)


@pytest.fixture
def looks_for_gpu(monkeypatch):
    """Returns whether a call asked for the GPU. None is found, so all calls run on the CPU."""

    def watch(call, *arguments, **keywords):
        load = mock.Mock(side_effect=DeviceError)
        monkeypatch.setattr(cuda, "load_backend", load)
        call(*arguments, **keywords)
        return load.called

    return watch


def test_auto_keeps_a_small_fit_on_the_cpu(looks_for_gpu):
    model = NuGPR(KERNEL, optimizer=None)
    assert not looks_for_gpu(model.fit, *waves(1024))
    assert looks_for_gpu(model.fit, *waves(1025))


@pytest.mark.parametrize("settings", [{}, {"dense_limit": 0}], ids=["dense", "refined"])
def test_auto_keeps_a_few_rows_on_the_cpu(looks_for_gpu, settings):
    X, y = waves(1100)
    model = NuGPR(KERNEL, optimizer=None, device="cpu", **settings).fit(X, y)
    model.set_params(device="auto")
    assert not looks_for_gpu(model.predict, X[:1], return_std=True)
    assert not looks_for_gpu(model.predict_gradient, X[:1])
    assert looks_for_gpu(model.predict, X)


def test_one_row_is_not_small_work_if_it_takes_a_solve(looks_for_gpu):
    X, y = waves(1100)
    model = NuGPR(KERNEL, optimizer=None, dense_limit=0, posterior="exact", device="cpu").fit(X, y)
    assert looks_for_gpu(model.set_params(device="auto").predict, X[:1], return_std=True)


def test_the_automatic_models_keep_small_work_on_the_cpu(looks_for_gpu):
    (X, y), regressor, classifier = waves(24), AutoGPRegressor(), AutoGPClassifier()
    assert not looks_for_gpu(regressor.fit, X, y)
    assert not looks_for_gpu(classifier.fit, X, y > 0)
    for ask in (regressor.predict, regressor.predict_interval, regressor.sample_y):
        assert not looks_for_gpu(ask, X[:1])
    assert not looks_for_gpu(classifier.predict_proba, X[:1])
    assert looks_for_gpu(as_if_long(regressor).fit(X, y).predict, waves(50_000)[0])


def test_cuda_takes_the_gpu_however_small_the_work(gpu):
    X, y = waves(5)
    model = NuGPR(KERNEL, optimizer=None, device="cuda").fit(X, y)
    gpu.launches.clear()
    model.predict(X[:1])
    assert model.device_ == "cuda" and gpu.launches


def test_a_dense_factor_beyond_the_32_bit_routines_is_refused_before_any_training(gpu):
    gpu.free_bytes = 80 << 30
    with pytest.raises(MemoryLimitError, match=r"46,341 rows.*at most 46,340\. Lower dense_limit"):
        NuGPR(dense_limit=50_000, device="cuda").fit(*waves(46_341))
    assert not gpu.launches


def test_auto_takes_the_cpu_for_a_factor_that_the_gpu_refuses(gpu):
    gpu.backend.widest_factor = 1099
    assert NuGPR(KERNEL, optimizer=None).fit(*waves(1100)).device_ == "cpu"

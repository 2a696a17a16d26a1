"""Separate outputs, and what `NuGPR` accepts, refuses and saves for each kind of outputs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process.kernels import RBF

import nugpr_numba
from nugpr_numba import ModelFileError, NuGPR
from nugpr_numba.io.models import archive
from tests.gp.outputs.reference import table
from tests.tolerances import assert_close

X, Y = table(50, 3, 0)
NEW = np.random.default_rng(1).uniform(-2, 2, (5, 2))
WEIGHTS = np.linspace(0.0, 2.0, 50)
several = pytest.mark.parametrize("outputs", ["separate", "correlated"])
QUESTIONS = (
    lambda gp: gp.predict(NEW, return_std=True),
    lambda gp: gp.predict(NEW, return_cov=True, include_noise=False)[1:],
    lambda gp: gp.predict_gradient(NEW, return_std=True),
)


@pytest.mark.parametrize("settings", [{}, {"trend": "linear"}, {"dense_limit": 0}])
@pytest.mark.filterwarnings("ignore::nugpr_numba.errors.AllNoiseWarning")
def test_separate_outputs_are_each_a_model_of_their_own(settings):
    gp = NuGPR(outputs="separate", **settings).fit(X[:40], Y[:40], sample_weight=WEIGHTS[:40])
    gp.update(X[40:], Y[40:], sample_weight=WEIGHTS[40:])
    for at, y in enumerate(Y.T):
        old, new = np.split(np.flatnonzero(~np.isnan(y)), [np.sum(~np.isnan(y[:40]))])
        alone = NuGPR(**settings).fit(X[old], y[old], sample_weight=WEIGHTS[old])
        alone.update(X[new], y[new], sample_weight=WEIGHTS[new])
        for ask in QUESTIONS:
            assert_close(np.array(ask(gp))[..., at], ask(alone), 1e-9)
        is_gap, loo = np.isnan(y[1:]), np.array(gp.predict_loo(True))[..., at]
        assert_close(loo[:, ~is_gap], alone.predict_loo(True), 1e-9)
        assert_close(loo[0, is_gap], alone.predict(X[1:][is_gap]), 1e-9)
        assert gp.kernel_[at] == alone.kernel_ and gp.noise_variance_[at] == alone.noise_variance_
        assert_close(gp.estimators_[at].predict(NEW), alone.predict(NEW), 1e-9)


def test_separate_outputs_are_drawn_independently():
    draws = NuGPR(outputs="separate").fit(X, Y[:, [0, 0]]).sample_y(NEW[:1], 4000)[0]
    assert abs(np.corrcoef(draws)[0, 1]) < 0.05


def test_a_rough_output_beside_a_smooth_one():
    X, new = np.random.default_rng(0).uniform(0, 1, (2, 200, 2))
    truth = lambda X: np.column_stack([np.abs(np.sin(9 * X[:, 0])), X[:, 1] ** 2])  # noqa: E731
    errors = np.std(NuGPR(outputs="separate").fit(X, truth(X)).predict(new) - truth(new), axis=0)
    assert (errors < [0.01, 1e-4]).all()


@several
@pytest.mark.parametrize("settings", [{}, {"dense_limit": 0, "alpha": np.full(50, 0.05)}])
def test_a_saved_or_pickled_model_answers_the_same(outputs, settings, tmp_path):
    gp = NuGPR(outputs=outputs, **settings).fit(X, Y, sample_weight=WEIGHTS)
    gp.save(tmp_path / "model.npz")
    for twin in (nugpr_numba.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(gp))):
        for ask in (*QUESTIONS, NuGPR.predict_loo, lambda each: each.sample_y(NEW, 2)):
            np.testing.assert_array_equal(ask(twin), ask(gp))
        np.testing.assert_array_equal(twin.y_train_, Y[1:])
        assert (twin.outputs, twin.plan_, twin.kernel_) == (outputs, gp.plan_, gp.kernel_)
        assert len(twin.update(X[:1] + 1, Y[:1], noise_variance=0.0).X_train_) == 50


@several
def test_a_file_that_lacks_an_array_or_has_a_short_one_is_refused(outputs, tmp_path):
    path = tmp_path / "model.npz"
    NuGPR(outputs=outputs).fit(X, Y).save(path)
    header, arrays = archive.read(path)
    del arrays["nugpr_numba"]  # This is the header.
    for name, array in arrays.items():
        others = {key: each for key, each in arrays.items() if key != name}
        for damaged in (others, others | {name: array[:-1]}):
            archive.write(path, header, damaged)
            with pytest.raises(ModelFileError):
                NuGPR.load(path)


@several
def test_gaps_come_in_any_form_and_one_output_is_allowed(outputs):
    expected = NuGPR(outputs=outputs).fit(X, Y).predict(NEW)
    for y in (np.ma.masked_invalid(Y), pd.DataFrame(Y).astype("Float64"), Y.tolist()):
        np.testing.assert_array_equal(NuGPR(outputs=outputs).fit(X, y).predict(NEW), expected)
    assert NuGPR(outputs=outputs).fit(X, Y[:, 0]).predict(NEW).shape == (5,)


@several
def test_bad_outputs_are_named_and_the_model_stays(outputs):
    gp = NuGPR(outputs=outputs).fit(X, Y)
    before = gp.predict(NEW)
    with pytest.raises(ValueError, match=r"Output 1 of y has no values.*Drop"):
        gp.fit(X, Y * [1, np.nan, 1])
    with pytest.raises(ValueError, match="infinity, first in row 0 of column 2"):
        gp.fit(X, Y * [1, 1, np.inf])
    np.testing.assert_array_equal(gp.predict(NEW), before)
    with pytest.raises(AttributeError, match=f"alpha_ does not exist with {outputs}"):
        gp.alpha_  # noqa: B018
    gp.set_params(outputs="shared").fit(X[:4], Y[:4])
    assert not hasattr(gp, "estimators_") and not hasattr(gp, "output_correlation_")


def test_shared_outputs_say_what_takes_gaps():
    with pytest.raises(ValueError, match=r"NaN.*outputs='separate' or outputs='correlated'"):
        NuGPR().fit(X, Y)
    with pytest.raises(ValueError, match="outputs must be one of"):
        NuGPR(outputs="joint").fit(X, Y)


@pytest.mark.parametrize(
    "settings",
    [{"kernel": RBF()}, {"trend": "linear"}, {"n_clusters": 2}, {"optimizer": "algorithm1"}],
)
def test_correlated_outputs_refuse_what_they_would_ignore(settings):
    with pytest.raises(ValueError, match=r"cannot take .* outputs='separate' can"):
        NuGPR(outputs="correlated", **settings).fit(X, Y)

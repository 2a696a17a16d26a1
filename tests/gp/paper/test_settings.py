"""The paper's settings as arguments, and what a fit says of how it went."""

import pickle
import warnings

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from nugpr_numba import MemoryLimitError, NotConvergedWarning, NuGPR
from tests.tolerances import assert_close

rng = np.random.default_rng(0)
X = rng.uniform(-3, 3, (400, 2))
SIGNAL = np.sin(X[:, 0]) * np.cos(X[:, 1])
NOISE_VARIANCE = 0.01
Y = SIGNAL + np.sqrt(NOISE_VARIANCE) * rng.standard_normal(len(X))


def briefly(max_iter=1, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotConvergedWarning)
        return NuGPR.paper(max_iter=max_iter, n_clusters=4, **settings).fit(X, Y)


def test_a_fit_that_stops_far_short_warns_and_names_what_is_off():
    with pytest.warns(NotConvergedWarning, match=r"k2__noise_level = .* should be smaller"):
        gp = NuGPR.paper().fit(X, Y)
    assert gp.noise_variance_ > 5 * NOISE_VARIANCE
    assert gp.converged_ is False


@pytest.mark.parametrize(
    "remedy",
    [
        {"max_iter": 150, "learning_rate": 0.2},
        {"start": {"noise_variance": 0.01, "lengthscale": 1.5, "output_scale": 0.2}},
        {"optimizer": "lbfgs"},
    ],
    ids=["longer", "start", "lbfgs"],
)
def test_the_warnings_advice_leads_to_the_noise(remedy):
    gp = NuGPR.paper(n_clusters=4, **remedy).fit(X, Y)
    assert gp.converged_ is True
    assert_close(gp.noise_variance_, NOISE_VARIANCE, 0.2)


def test_a_loss_that_is_flat_only_because_the_steps_are_tiny_has_not_converged():
    assert briefly(8, learning_rate=1e-6).converged_ is False


def test_a_noise_that_rests_on_its_floor_has_converged():
    kernel = RBF(1.0, "fixed") + WhiteKernel(1e-2, (1e-2, 1.0))
    assert NuGPR.paper(kernel=kernel, max_iter=3, n_clusters=4).fit(X, SIGNAL).converged_


def test_lbfgs_says_whether_it_converged_too():
    with pytest.warns(NotConvergedWarning):
        assert NuGPR(max_iter=2).fit(X, Y).converged_ is False


@pytest.mark.parametrize("rate", [0.01, 0.3])
def test_adams_first_step_is_the_learning_rate(rate):
    lengthscale = briefly(learning_rate=rate).kernel_.k1.k2.length_scale
    assert_close(abs(np.log(np.expm1(lengthscale))), rate, 1e-5)


def test_more_probes_and_a_tighter_tolerance_give_a_steadier_loss():
    def scatter(n_probes):
        labels = X[:, 0].argsort().argsort() // 40
        models = [NuGPR.paper(max_iter=1, n_probes=n_probes, random_state=s) for s in range(6)]
        with pytest.warns(NotConvergedWarning):
            return np.std([each.fit(X, Y, labels).history_[0]["loss"] for each in models])

    assert scatter(64) < scatter(1) / 3
    loose, tight = (briefly(cg_tolerance=each, dtype="float64") for each in (1.0, 1e-8))
    assert sum(loose.history_[0]["cg_iterations"]) < sum(tight.history_[0]["cg_iterations"])


def test_training_begins_at_the_start():
    start = {"lengthscale": 2.0, "noise_variance": 0.05}
    first = briefly(start=start).history_[0]["hyperparameters"]
    assert_close(np.array(list(first.values())), np.array([np.log(2), 2.0, 0.05]), 1e-10)


def test_each_count_of_iterations_is_labelled_with_its_solve():
    (record,) = briefly(kernel=RBF([1.0, 1.0]) + WhiteKernel()).history_
    assert len(record["cg_solves"]) == len(record["cg_iterations"])
    assert list(dict.fromkeys(record["cg_solves"])) == [
        "base",
        "k1__length_scale[0]",
        "k1__length_scale[1]",
        "k2__noise_level",
    ]


def test_the_settings_survive_cloning_saving_and_pickling(tmp_path):
    settings = {"learning_rate": 0.1, "n_probes": 4, "cg_tolerance": 0.1, "off_diagonal_rank": 3}
    gp = briefly(**settings)
    gp.save(tmp_path / "model.npz")
    assert clone(gp).get_params().items() >= settings.items()
    for twin in (NuGPR.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(gp))):
        assert twin.get_params().items() >= settings.items()
        assert (twin.converged_, twin.history_) == (False, gp.history_)
        likelihoods = (each.log_marginal_likelihood(covariance="clustered") for each in (gp, twin))
        assert len(set(likelihoods)) == 1


@pytest.mark.parametrize("name", ["learning_rate", "n_probes", "cg_tolerance", "off_diagonal_rank"])
@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "1", None, True])
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        NuGPR.paper(**{name: value}).fit(X, Y)


def test_more_probes_than_fit_in_memory_are_refused():
    with pytest.raises(MemoryLimitError, match="n_probes"):
        NuGPR.paper(n_probes=10**12).fit(X, Y)


@pytest.mark.parametrize(
    "settings",
    [
        {"start": 1.0},
        {"start": {"length": 1.0}},
        {"start": {"lengthscale": -1.0}},
        {"start": {"output_scale": "1"}},
        {"start": {"noise_variance": 1e-9}},
        {"start": {}, "kernel": RBF()},
    ],
)
def test_a_bad_start_is_named(settings):
    with pytest.raises(ValueError, match=r"^start"):
        NuGPR.paper(**settings)

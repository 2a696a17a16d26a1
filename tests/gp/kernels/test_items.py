"""A kernel that needs no rows of numbers works on any sequence of items."""

import pickle

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from nugpr_numba import NuGPR, UnsupportedKernelError
from tests.inputs.regimes import assert_same, moments
from tests.tolerances import assert_close


class SharedLetters(sk.GenericKernelMixin, sk.Kernel):
    def __init__(self):
        pass

    def __call__(self, X, Y=None, eval_gradient=False):
        others = X if Y is None else Y
        matrix = np.array([[len({*a} & {*b}) for b in others] for a in X], float)
        return (matrix, np.empty((*matrix.shape, 0))) if eval_gradient else matrix

    def diag(self, X):
        return np.array([len({*each}) for each in X], float)

    def is_stationary(self):
        return False


RNG = np.random.default_rng(0)
WORDS = ["".join(RNG.choice(list("abcdefgh"), RNG.integers(1, 6))) for _ in range(30)]
y = np.array([("a" in word) - 2 * ("b" in word) for word in WORDS]) + 0.1 * RNG.normal(size=30)
NEW = ["ab", "cab", "z", "ab"]
KERNEL = 1.0 * SharedLetters()


@pytest.mark.parametrize("kind", [str, list], ids=["strings", "ragged_lists"])
def test_it_gives_scikit_learns_answers(kind):
    words, new = [kind(each) for each in WORDS], [kind(each) for each in NEW]
    gp = NuGPR(KERNEL, normalize_y=False).fit(words[:25], y[:25]).update(words[25:], y[25:])
    assert gp.noise_variance_ == pytest.approx(0.01, rel=0.6)
    theirs = GaussianProcessRegressor(gp.kernel_, alpha=0.0, optimizer=None).fit(WORDS, y)
    for model in (gp, pickle.loads(pickle.dumps(gp))):
        assert_same(moments(model, new), moments(theirs, NEW), 1e-9)
        assert list(model.X_train_) == words
    assert gp.log_marginal_likelihood() == pytest.approx(theirs.log_marginal_likelihood())
    draws = gp.sample_y(new, 4000, include_noise=False)
    assert_close(draws.var(axis=1) + gp.noise_variance_, moments(gp, new)[1] ** 2, 0.1)
    assert_close(NuGPR(KERNEL).predict(new, return_cov=True)[1], KERNEL(NEW), 1e-14)


def test_weight_zero_drops_an_item():
    dropped = NuGPR(KERNEL).fit(WORDS, y, sample_weight=np.arange(30) >= 3)
    assert_same(moments(dropped, NEW), moments(NuGPR(KERNEL).fit(WORDS[3:], y[3:]), NEW), 1e-12)
    assert list(dropped.X_train_) == WORDS[3:]


def test_what_items_cannot_do(tmp_path):
    gp = NuGPR(KERNEL).fit(WORDS, y)
    with pytest.raises(ValueError, match="no gradient"):
        gp.predict_gradient(NEW)
    with pytest.raises(ValueError, match="X must be a sequence"):
        gp.predict("ab")
    with pytest.raises(UnsupportedKernelError, match="Use pickle"):
        gp.save(tmp_path / "model.npz")
    with pytest.raises(ValueError, match="trend must be None"):
        gp.set_params(trend="linear").fit(WORDS, y)
    assert b"nugpr_numba." not in pickle.dumps(gp)

"""A trend, weights, a Python kernel and correlated outputs answer alike on a Dask cluster."""

import numpy as np
from sklearn.gaussian_process.kernels import RBF

from nugpr_numba import NuGPR
from tests.dask_cluster import SAME, X_NEW, X, Y, assert_same_predictions, connected, model
from tests.tolerances import assert_close


def test_on_a_cluster():
    class Unimportable(RBF):
        def __reduce__(self):
            raise TypeError("This must not be sent to a worker.")

    rows, y, weights = X[:600], Y[:600] + X[:600, 0], np.linspace(0.5, 2.0, 600)
    alone = model(trend="linear").fit(rows, y, sample_weight=weights)
    called = NuGPR(Unimportable(), optimizer=None).fit(rows[:50], y[:50])
    expected = called.predict(X_NEW)
    with connected(2) as client:
        shared = model(trend="linear", client=client).fit(rows, y, sample_weight=weights)
        assert_same_predictions(shared, alone)
        for ask in (NuGPR.predict_loo, lambda gp: gp.predict_gradient(X_NEW, True)[1]):
            assert_close(ask(shared), ask(alone), SAME)
        assert_close(called.set_params(client=client).predict(X_NEW), expected, 1e-12)


def test_correlated_outputs_on_a_cluster():
    rows, y = X[:300], np.column_stack([Y[:300], X[:300, 0] - Y[:300]])
    y[::3, 1] = np.nan
    settings = {"outputs": "correlated", "dense_limit": 0, "refinement_budget": 1e7}
    alone = NuGPR(**settings).fit(rows, y)
    with connected(2) as client:
        assert_same_predictions(NuGPR(**settings, client=client).fit(rows, y), alone)

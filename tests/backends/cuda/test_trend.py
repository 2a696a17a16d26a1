"""A trend, weights and a Python kernel under ``device="cuda"``, beside the same on the CPU."""

import numpy as np
import pytest

from nugpr_numba import NuGPR
from tests.backends.cuda.test_fits import (
    FIXED,
    POSTERIORS,
    QUERIES,
    assert_same,
    fit_on_both,
    on_a_gpu,  # noqa: F401
    surface,
)

X, y = surface(60)
WEIGHTS = np.linspace(0.5, 2.0, len(X))


@pytest.mark.filterwarnings("ignore::nugpr_numba.NotConvergedWarning")
@pytest.mark.parametrize("posterior", ["dense", "refined"])
def test_a_trend_with_weights(posterior):
    clusters = {"n_clusters": 3, "max_iter": 3} if posterior == "refined" else {"optimizer": None}
    model = NuGPR(FIXED, trend="linear", **POSTERIORS[posterior], **clusters)
    models = fit_on_both(model, X, y + X[:, 0], sample_weight=WEIGHTS)
    assert_same(models, lambda model: model.predict(2 * QUERIES, return_std=True))
    assert_same(models, lambda model: model.predict_gradient(QUERIES, return_std=True))
    assert_same(models, lambda model: model.predict_loo(return_std=True))
    assert_same(models, lambda model: model.log_marginal_likelihood(eval_gradient=True))


def test_a_python_kernel_runs_on_the_host_beside_a_compiled_one():
    python = NuGPR(FIXED**1.0, optimizer=None, device="cuda").fit(X, y)
    compiled = NuGPR(FIXED, optimizer=None, device="cuda").fit(X, y)
    assert (python.device_, compiled.device_) == ("cpu", "cuda")
    assert_same((python, compiled), lambda model: model.predict(QUERIES, return_std=True))

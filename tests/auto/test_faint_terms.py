"""A term that no prediction would show is dropped before the refinement has to pay for it."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import nugpr_numba
from nugpr_numba._utils.progress import Progress
from nugpr_numba.auto.columns.encoding import Inputs
from nugpr_numba.auto.likelihoods.families import Gaussian
from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.auto.transform.holdout import Holdout
from nugpr_numba.auto.trials import Candidate, Judge
from tests.auto.tables import regressor
from tests.fits import rms
from tests.problems import EXECUTOR
from tests.tolerances import assert_close

RNG = np.random.default_rng(0)
X = RNG.uniform(-2, 2, (1200, 3))
Y = np.sin(2 * X.sum(axis=1)) + 0.05 * RNG.normal(size=len(X))


@cache
def own_fit():
    return regressor().fit(X, Y)


@pytest.mark.parametrize(("share", "terms"), [(0.01, 1), (0.1, 2)])
def test_only_a_faint_term_is_dropped_and_the_model_is_saved_without_it(tmp_path, share, terms):
    model, ones, rows = own_fit()._model, np.ones(len(X)), np.arange(len(X))
    structure = model.predictor.structure
    settings = replace(model.predictor.engine.settings, dense_limit=500, posterior="auto")
    design = structure.knots.design(Inputs(X, np.zeros((len(X), 0), int)))
    holdout = Holdout(rows[200:], rows[:200], rows[:0], rows[:0])
    judge = Judge(EXECUTOR, settings, design, holdout, ones, Progress())
    y = (Y[:, None] - model.y_offset) / model.y_scale

    def candidate(detail):
        logs = np.log([structure.variances[0], detail])
        changed = structure.at(structure.parameters | {"log_variances": logs})
        return Candidate(changed, Targets(Gaussian(), y, ones, 0 * ones, 0 * ones), y.copy())

    doubt = np.median(judge.trial(candidate(1e-12)).judged.variance)
    whole = judge.trial(candidate(share * doubt), "auto")
    refined = judge.refined(judge.trial(candidate(share * doubt)))
    solution = (predictor := judge.on_all_rows(refined)).engine.solution
    assert (solution.refinement.method, len(solution.system.kernel.scales)) == ("refined", terms)
    assert rms(refined.judged.mean - whole.judged.mean) ** 2 < 0.02 * doubt

    gp = copy.copy(own_fit())
    gp._model = replace(model, predictor=predictor)
    gp.save(tmp_path / "model.npz")
    loaded = nugpr_numba.load(tmp_path / "model.npz")
    assert_close(*(np.stack(each.predict(X[:50] + 0.1, True)) for each in (loaded, gp)), 1e-12)
    assert "warped and mixed" in loaded.summary()
    assert loaded.summary().count("Matern") == terms

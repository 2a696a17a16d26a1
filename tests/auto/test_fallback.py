"""Deep in a gap the mean is the plain model's, and next to the rows it is the learned one's."""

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
from nugpr_numba.backends.cpu import CpuBackend
from nugpr_numba.parallel.executors import LocalExecutor
from tests.auto.tables import regressor
from tests.tolerances import assert_close

X = np.r_[0:500, 800:1300][:, None] * 1.0
Y = np.cumsum(np.random.default_rng(0).normal(size=len(X)))
IN_GAP, NEAR_ROWS = np.linspace(600, 700, 20)[:, None], X[:50] + 0.3


@cache
def own_fit():
    model = regressor().fit(X, Y)
    model._model = replace(model._model, fallback=None)
    return model


def with_rival(rival_bias=0.0, rival_log_scale=0.0, holds_blocks=True, is_averaged=False):
    """The fit of a random walk, with a changed copy of it offered as the plain model; and that."""
    model, ones = own_fit()._model, np.ones(len(X))
    structure, settings = model.predictor.structure, model.predictor.engine.settings
    design = structure.knots.design(Inputs(X, np.zeros((len(X), 0), int)))
    rows = np.arange(len(X))
    far = rows[np.abs(rows % 200 - 100) < 20] if holds_blocks else rows[3::10]
    near = np.setdiff1d(rows[7::10], far)
    holdout = Holdout(np.setdiff1d(rows, [*near, *far]), near, far, far // 200)
    judge = Judge(LocalExecutor(CpuBackend(1), 1), settings, design, holdout, ones, Progress())
    y = (Y[:, None] - model.y_offset) / model.y_scale
    targets, values = Targets(Gaussian(), y, ones, 0 * ones, 0 * ones), structure.parameters
    changed = {
        "bias": values["bias"] + [rival_bias, 0.0],
        "log_scales": values["log_scales"] + rival_log_scale,
    }
    own, rival = (
        judge.trial(Candidate(each, targets, y.copy()))
        for each in (structure, structure.at(values | changed))
    )
    joined, alone = copy.copy(own_fit()), copy.copy(own_fit())
    joined._model = replace(model, fallback=judge.fallback(own, rival, is_averaged))
    alone._model = replace(model, predictor=judge.on_all_rows(rival))
    return joined, alone


def test_a_rival_that_ties_takes_over_in_a_wide_gap_and_is_saved(tmp_path):
    joined, rival = with_rival(rival_bias=0.1)
    joined.save(tmp_path / "model")
    assert np.abs(rival.predict(IN_GAP) - own_fit().predict(IN_GAP)).min() > 0.01
    for model in (joined, nugpr_numba.load(tmp_path / "model")):
        assert_close(model.predict(IN_GAP), rival.predict(IN_GAP), 1e-9)
        assert_close(model.predict(IN_GAP, return_std=True)[0], rival.predict(IN_GAP), 1e-9)
        assert_close(model.predict(NEAR_ROWS), own_fit().predict(NEAR_ROWS), 1e-12)


def test_it_does_not_if_the_blocks_show_it_worse_or_are_no_gaps():
    assert with_rival(rival_log_scale=8.0)[0]._model.fallback is None
    assert with_rival(rival_bias=0.1, holds_blocks=False)[0]._model.fallback is None


@pytest.mark.parametrize("holds_blocks", [True, False])
def test_an_averaged_rival_has_half_of_the_mean_or_all_of_it_in_a_gap(tmp_path, holds_blocks):
    joined, rival = with_rival(0.1, 0.0, holds_blocks, is_averaged=True)
    joined.save(tmp_path / "model")
    for rows, share in ((NEAR_ROWS, 0.5), (IN_GAP, 1.0 if holds_blocks else 0.5)):
        own, other = own_fit().predict(rows), rival.predict(rows)
        assert np.abs(own - other).max() > 1e-6
        for model in (joined, nugpr_numba.load(tmp_path / "model")):
            assert_close(model.predict(rows), own + share * (other - own), 1e-9)


def test_the_average_is_kept_if_only_it_is_safely_better(monkeypatch):
    verdicts, judged = iter([False, True]), []

    def is_safely_better(judge, learned, plain):
        judged.append((learned.judged.mean, plain.judged.mean))
        return next(verdicts)

    monkeypatch.setattr(Judge, "is_safely_better", is_safely_better)
    model = regressor().fit(X, Y)
    assert_close(judged[1][0], np.mean(judged[0], axis=0), 1e-15)
    assert model._model.fallback.shares[0] == 0.5
    assert "averaged with that of the plain GP" in str(model.summary())
    assert np.abs(model.predict(X[:500]) - Y[:500]).mean() < 0.5

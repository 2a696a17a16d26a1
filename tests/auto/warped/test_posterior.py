"""What the warped GP adds to the engine's answers, against dense NumPy."""

import numpy as np
from hypothesis import given

from nugpr_numba.auto.latent import Latent
from nugpr_numba.auto.warped.posterior import Blend
from nugpr_numba.auto.warped.rare_levels import CommonLevels, RareEffects
from tests.auto.tables import rms, warped_regressor
from tests.inputs.regimes import fewer_examples
from tests.strategies import seeds
from tests.tolerances import assert_close


@fewer_examples(3)
@given(seeds)
def test_rare_effects_are_the_random_effects_of_their_own_variances(seed):
    rng = np.random.default_rng(seed)
    codes = np.append(np.ones(20, int), rng.integers(2, 400, 900))[:, None]
    variance = rng.uniform(0.5, 1.5, len(codes))
    errors = rng.normal(0, 0.8, 400)[codes[:, 0]] + rng.normal(0, 0.6 * np.sqrt(variance))
    levels = CommonLevels.of(codes, [400], 15)
    found = RareEffects.fit(levels, codes, errors, variance)
    prior = found.variances[0]  # A new level has no rows.
    assert_close([prior, found.shrinkage], [0.64, 0.36], 0.18, 1.0)

    is_shared = (codes == codes.T) & (codes > 1)
    inverse = np.linalg.inv(prior * is_shared + np.diag(found.shrinkage * variance))
    means = found.means[levels.positions(codes)[:, 0]]
    assert_close(means, prior * is_shared @ inverse @ errors, 1e-3)
    assert_close(found.left_out[:, 0], errors - inverse @ errors / inverse.diagonal(), 1e-3)
    assert_close(found.left_out[:, 1], 1 / inverse.diagonal() - found.shrinkage * variance, 1e-3)


def test_a_blend_passes_from_its_near_weight_to_its_deep_one():
    first = Latent(np.zeros((3, 1)), np.array([0.5, 1.5, 8.0]), np.full(3, 0.5))
    second = Latent(np.full((3, 1), 2.0), np.full(3, 10.0), np.zeros(3))
    mixed = Blend(0.1, 0.5, 1.0, 4.0).mixed(first, second.take)
    assert_close(mixed.mean[:, 0], [0.2, 0.4, 1.0], 1e-12)
    assert_close(mixed.variance[[0, 2]], [0.5, 10.0 + 1.0], 1e-12)


def test_it_finds_a_scale_of_hours_within_years():
    rng = np.random.default_rng(0)
    X = rng.random((9000, 3))
    truth = X[:, 1] + np.interp(X[:, 0], np.linspace(0, 1, 1500), rng.normal(size=1500))
    model = warped_regressor().fit(X[:8000], rng.normal(truth[:8000], 0.7))
    assert rms(model.predict(X[8000:]) - truth[8000:]) < 0.55  # The line alone leaves 0.8.

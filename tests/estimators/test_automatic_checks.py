"""scikit-learn's own checks of the automatic estimators."""

from sklearn.utils.estimator_checks import parametrize_with_checks

from nugpr_numba import AutoGPClassifier, AutoGPRegressor


@parametrize_with_checks([AutoGPRegressor(n_jobs=1), AutoGPClassifier(n_jobs=1)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)

"""Joint draws from the additive GP's posterior, at any number of points.

Up to a limit they are exact. Past it, that many *anchors* are drawn exactly, and each patch of the
other points is drawn given the anchors.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from nugpr_numba._utils import memory
from nugpr_numba.auto.exact.blocks import patches
from nugpr_numba.auto.exact.covariance import Points, covariance
from nugpr_numba.backends.host import cholesky
from nugpr_numba.gp.linalg.precision import with_jitter

MOST_ANCHORS, _PATCH_ROWS = 2048, 512


def _root(matrix: np.ndarray, signal: float) -> np.ndarray:
    return with_jitter(lambda fraction: cholesky(matrix + fraction * signal * np.eye(len(matrix))))


def correlated_scores(
    points: Points, whitened: Callable[[Points], np.ndarray], count: int, seed: int
) -> np.ndarray:
    """``whitened`` gives the inverse factor times some points' covariance with the data."""
    purpose = f"Drawing {count:,} samples at {len(points):,} rows"
    memory.require(48.0 * count * len(points), purpose, "Lower n_samples, or ask for fewer rows.")
    rng, signal = np.random.default_rng(seed), float(points.prior_variance.max())
    scores = rng.standard_normal((len(points), count))

    def given_the_data(rows: np.ndarray) -> tuple[Points, np.ndarray, np.ndarray]:
        some = Points(points.features[rows], points.theta)
        explained, prior = whitened(some), covariance(some, some)
        np.fill_diagonal(prior, some.prior_variance)
        return some, explained, prior - explained.T @ explained

    chosen, others = np.split(rng.permutation(len(points)), [MOST_ANCHORS])
    anchors, anchors_explained, matrix = given_the_data(chosen)
    root, shared = _root(matrix, signal), scores[chosen]
    scores[chosen] = root @ shared / np.linalg.norm(root, axis=1, keepdims=True)
    for rows in patches(points.search_coords, others, _PATCH_ROWS) if len(others) else []:
        some, explained, matrix = given_the_data(rows)
        between = covariance(anchors, some) - anchors_explained.T @ explained
        through = solve_triangular(root, between, lower=True).T
        both = np.hstack([through, _root(matrix - through @ through.T, signal)])
        both /= np.linalg.norm(both, axis=1, keepdims=True)
        scores[rows] = both @ np.vstack([shared, scores[rows]])
    return scores

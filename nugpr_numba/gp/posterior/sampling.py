"""Joint draws of the function about its posterior mean, at any number of points."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spsolve_triangular

from nugpr_numba._utils.slicing import spans
from nugpr_numba.backends.python_kernel import PythonKernel
from nugpr_numba.gp.neighbours.search import earlier_neighbours
from nugpr_numba.gp.posterior import queries
from nugpr_numba.gp.posterior.build import Solution
from nugpr_numba.gp.posterior.conditioning import Innovations, conditioning_sets
from nugpr_numba.gp.posterior.full_scale import FullScalePosterior
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.gp.posterior.trend import TrendPosterior, without_trend
from nugpr_numba.gp.posterior.unrefined import full_scale_posterior
from nugpr_numba.parallel.executors import Executor, LocalExecutor


def values_a_point(solution: Solution, count: int) -> int:
    """Return how many float64 values `deviations` holds for each point."""
    tuning = solution.system.tuning
    pilots = (
        0
        if isinstance(without_trend(solution.posterior), FullScalePosterior)
        else tuning.pilot_draws
    )
    return 4 * (tuning.earlier_points + count + pilots) + 2 * (solution.system.data.y.shape[1] - 1)


def deviations(
    executor: Executor, solution: Solution, X: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw (rows, count) deviations from the mean. Repeated rows get the very same values."""
    if X.dtype == object:  # These are items of any kind, which cannot be sorted to find repeats.
        return from_matrix(queries.covariance(executor, solution, X), count, rng)
    _, first, inverse = np.unique(X, axis=0, return_index=True, return_inverse=True)
    X, system, plain = X[first], solution.system, without_trend(solution.posterior)
    if len(X) <= system.tuning.dense_draws or isinstance(system.kernel, PythonKernel):
        return from_matrix(queries.covariance(executor, solution, X), count, rng)[inverse.ravel()]
    if isinstance(plain, FullScalePosterior):
        draws = _in_sequence(executor, system, plain, X, count, rng)
    else:
        draws = _rescaled(executor, replace(solution, posterior=plain), X, count, rng)
    if isinstance(solution.posterior, TrendPosterior):  # Its error is independent of the rest.
        loadings = solution.posterior.loadings(
            LocalExecutor(executor.backend, executor.threads), system, X
        )
        draws += loadings @ rng.standard_normal((loadings.shape[1], count))
    return draws[inverse.ravel()]


def _rescaled(
    executor: Executor, solution: Solution, X: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw with the full-scale approximation's correlations, and an exact posterior's spread.

    Draws in sequence mostly have the local variance. With little noise they have less, since the
    earlier points pass on what far rows say. Pilot draws show that, and are believed as far as the
    gap that they find is more than chance.
    """
    system, pilot_draws = solution.system, solution.system.tuning.pilot_draws
    full_scale = system.remember("local", lambda: full_scale_posterior(executor, system, 0))
    exact, wider = (
        queries.at_points(executor, each, "moments", X, True)[1] + _nugget(system)
        for each in (solution, replace(solution, posterior=full_scale))
    )
    draws, pilots = np.hsplit(
        _in_sequence(executor, system, full_scale, X, count + pilot_draws, rng), [count]
    )
    gap = np.log(np.einsum("ij,ij->i", pilots, pilots) / (pilot_draws * wider) + 1e-300)
    chance = 2 / pilot_draws  # This is the variance of the log of a sample variance.
    belief = 1.0 - 2 * chance / max(np.mean(gap**2), 2 * chance)
    return draws * np.sqrt(exact / wider * np.exp(-belief * gap))[:, None]


def _nugget(system: KernelSystem) -> float:
    """Return the small variance that each drawn point gets on top of its own.

    Without it, a smooth function is all but fixed by its neighbours, whose weights would explode.
    """
    return 1e-6 * min(system.least_noise, system.signal) + 1e-300


def from_matrix(matrix: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw with this covariance. The Cholesky factor is pivoted, so the matrix may be singular."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix, lower=True, tol=1e-12 * matrix.diagonal().max())
    draws = np.empty((len(matrix), count))
    draws[pivots - 1] = np.tril(factor)[:, :rank] @ rng.standard_normal((len(matrix), count))[:rank]
    return draws


def _rounds(count: int, rank: np.ndarray, step: int) -> Iterator[np.ndarray]:
    """Yield the points' turns in chunks, from rounds that each double the number done.

    A round is listed along a path through space, so that a chunk needs few training rows.
    """
    start = 0
    while start < count:
        stop = min(max(2 * start, step), count)
        turns = start + np.argsort(rank[start:stop], kind="stable")
        yield from (turns[some] for some in spans(len(turns), step))
        start = stop


def _in_sequence(
    executor: Executor,
    system: KernelSystem,
    full_scale: FullScalePosterior,
    X: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the points in random order, each given its near rows and near earlier points.

    One draw ``b`` of the features' coefficients is shared by all points, and the early points are
    far apart, so correlations reach any distance. With ``F`` the filters' weights on the points,
    ``F draws = H b + sqrt(variance) z`` is one sparse triangular solve.
    """
    backend, order = executor.backend, rng.permutation(len(X))
    X = X[order]
    coords, turns = system.space.transform(X), np.arange(len(X), dtype=np.int32)
    earlier = earlier_neighbours(
        coords, coords, turns, system.tuning.earlier_points, executor.threads
    )
    earlier = np.column_stack([earlier, turns])
    b = backend.to_device(
        full_scale.root.T @ rng.standard_normal((full_scale.inducing.rank, count))
    )
    weights, sources = np.empty(earlier.shape), rng.standard_normal((len(X), count))

    for some in _rounds(
        len(X), system.search.rough_rank(coords), full_scale.chunk_rows(system, True)
    ):
        rows = system.nearest(X[some], full_scale.neighbours, executor.threads)
        index = np.hstack([rows, np.where(earlier[some] < 0, -1, len(system) + earlier[some])])
        for batch in conditioning_sets(
            backend, system, full_scale.inducing, index, X, _nugget(system)
        ):
            innovations, own = Innovations.of(batch), some[batch.sets]
            weights[own] = backend.to_host(innovations.filter[:, 0, rows.shape[1] :])
            sources[own] *= np.sqrt(backend.to_host(innovations.variance))[:, None]
            sources[own] += backend.to_host(backend.matmul(innovations.filtered(batch.features), b))

    weights[earlier < 0] = 0.0
    starts = np.arange(0, earlier.size + 1, earlier.shape[1])
    np.maximum(earlier, 0, out=earlier)
    F = sparse.csr_array(
        (weights.ravel(), earlier.ravel(), starts.astype(np.int32)), (len(X), len(X))
    )
    draws = np.empty_like(sources)
    draws[order] = spsolve_triangular(
        F, sources, overwrite_A=True, overwrite_b=True, unit_diagonal=True
    )
    return draws

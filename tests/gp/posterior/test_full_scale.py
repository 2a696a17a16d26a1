"""The full-scale approximation and its preconditioner, against their dense formulas.

Inducing points and neighbours are few here, so that neither alone could give the right answer.
"""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from nugpr_numba._utils.progress import Progress
from nugpr_numba.gp.neighbours.ordering import vecchia_blocks
from nugpr_numba.gp.posterior import shards
from nugpr_numba.gp.posterior.full_scale import FullScalePosterior
from nugpr_numba.gp.posterior.inducing_points import InducingPoints
from nugpr_numba.gp.posterior.preconditioner import build_preconditioner
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.gp.tuning import Tuning
from tests import reference
from tests.fits import fixed
from tests.problems import (
    BACKEND,
    BLOCK_ROWS,
    EXECUTOR,
    NEIGHBOURS,
    Problem,
    blocks_of,
    problems,
    share_of_examples,
)
from tests.strategies import seeds
from tests.tolerances import assert_close

ROUND_OFF = 1e-9
NARROW = Tuning(preconditioner_growth=1)  # The cases then have several blocks.
few_examples = share_of_examples(0.4)
cases = problems(st.sampled_from([[12], [40, 9], [150, 30, 120]]))


class Pair:
    """The package's predictor at some ``alpha``, beside the dense matrices that define it."""

    def __init__(self, problem, seed, neighbours=7, is_refined=True):
        rng, X, y = np.random.default_rng(seed), problem.data.X, problem.data.y
        self.problem, self.system = problem, KernelSystem(problem.data, problem.flat, 0.0, NARROW)
        self.queries = X[:9] + rng.choice([0.1, 1.0], (9, 1)) * rng.normal(size=X[:9].shape)
        rows = rng.permutation(len(X))[:5]
        basis = reference.inverse_cholesky(self.k(X[rows], X[rows]) + 0.01 * np.eye(5)).T
        self.features = lambda points: self.k(points, X[rows]) @ basis
        self.K, self.U = problem.covariance(), self.features(X)
        self.T = self.K - self.U @ self.U.T
        blocks = blocks_of(
            vecchia_blocks(self.system.search.coords, BLOCK_ROWS, NEIGHBOURS, seed, 1), BLOCK_ROWS
        )
        self.GG = reference.block_precision(self.T, blocks)
        self.M_inverse = np.linalg.inv(np.eye(5) + self.U.T @ self.GG @ self.U)

        inducing = InducingPoints(rows, basis)
        self.preconditioner = build_preconditioner(
            EXECUTOR, self.system, inducing, seed, Progress()
        )
        self.alpha = 0.1 * rng.normal(size=y.shape) * is_refined
        self.residual = y - self.K @ self.alpha
        self.local = FullScalePosterior(
            inducing=inducing,
            root=self.preconditioner.root,
            neighbours=neighbours,
            y_coefficients=self.preconditioner.y_coefficients,
            alpha=self.alpha,
            residual=self.residual,
            coefficients=self.preconditioner.solve(self.residual)[1],
        )
        gaps = reference.distances(*map(self.system.space.transform, (self.queries, X)))
        self.nearest = np.argsort(gaps)[:, :neighbours]

    def k(self, left, right):
        return self.problem.kernel(left, right)

    def parts(self, queries):
        """``W``, with each point's ``w`` in a row; ``H``; and ``c`` over all the rows."""
        u = self.features(queries)
        c = self.k(queries, self.problem.data.X) - u @ self.U.T
        W = np.zeros(c.shape)
        for at, near in enumerate(self.nearest):
            W[at, near] = np.linalg.solve(self.T[np.ix_(near, near)], c[at, near])
        return W, u - W @ self.U, c

    def mean(self, queries):
        W, H, _ = self.parts(queries)
        local = (W + H @ self.M_inverse @ self.U.T @ self.GG) @ self.residual
        return self.k(queries, self.problem.data.X) @ self.alpha + local

    def covariance(self, queries):
        (W, H, c), u = self.parts(queries), self.features(queries)
        remainder = self.k(queries, queries) - u @ u.T - W @ c.T - c @ W.T + W @ self.T @ W.T
        return remainder + H @ self.M_inverse @ H.T

    def ask(self, question, *arguments):
        return getattr(self.local, question)(EXECUTOR, self.system, *arguments)


@few_examples
@given(cases, seeds, st.sampled_from([0, 1 << 20]))
def test_the_preconditioner_is_its_dense_formula(problem, seed, room_for_V):
    with mock.patch.multiple(shards, _KEPT_BYTES=room_for_V, _BLOCKS_A_TASK=2):
        pair = Pair(problem, seed)
        rounded = build_preconditioner(
            EXECUTOR, pair.system, pair.local.inducing, seed, Progress(), np.float32
        )
    expected = pair.GG - pair.GG @ pair.U @ pair.M_inverse @ pair.U.T @ pair.GG
    assert_close(pair.preconditioner(np.eye(len(expected))), expected, ROUND_OFF)
    assert_close(rounded(np.eye(len(expected))), expected, 1e-4)


@given(cases, seeds, st.sampled_from([1, 7, 33]), st.booleans())
def test_mean_variance_and_covariance_are_their_formulas(problem, seed, neighbours, is_refined):
    pair = Pair(problem, seed, neighbours, is_refined)
    mean, variance = pair.ask("moments", True, pair.queries)
    covariance = pair.covariance(pair.queries)
    assert_close(mean, pair.mean(pair.queries), ROUND_OFF, 1.0)
    assert_close(variance, covariance.diagonal(), ROUND_OFF, 1.0)
    assert_close(pair.ask("covariance", pair.queries), covariance, ROUND_OFF, 1.0)


@given(cases, seeds, st.booleans())
def test_slopes_are_those_of_the_formulas_with_the_neighbours_held(problem, seed, is_refined):
    pair = Pair(problem, seed, is_refined=is_refined)
    grad_mean, variance, grad_variance = pair.ask("gradients", True, pair.queries)
    still = np.zeros(pair.queries.shape[1])
    expected = reference.gradient(lambda move: pair.mean(pair.queries + move), still)
    assert_close(grad_mean, expected.swapaxes(0, 1), 1e-6, 1.0)
    expected = reference.gradient(lambda move: np.diag(pair.covariance(pair.queries + move)), still)
    assert_close(grad_variance, expected.T, 1e-6, 1.0)
    assert_close(variance, pair.covariance(pair.queries).diagonal(), ROUND_OFF, 1.0)


@few_examples
@given(problems(st.sampled_from([[12], [20, 9]])), seeds)
def test_with_every_row_as_a_neighbour_it_is_the_exact_gp(problem, seed):
    pair, y = Pair(problem, seed, neighbours=len(problem.data)), problem.data.y
    cross, prior = pair.k(pair.queries, problem.data.X), pair.k(pair.queries, pair.queries)
    mean, covariance = pair.ask("moments", False, pair.queries)[0], pair.covariance(pair.queries)
    assert_close(mean, reference.posterior_mean(pair.K, cross, y), ROUND_OFF, 1.0)
    assert_close(covariance, reference.posterior_covariance(pair.K, cross, prior), ROUND_OFF, 1.0)


@few_examples
@given(problems(st.sampled_from([[12], [20, 9]])), seeds)
def test_with_every_row_as_a_neighbour_leave_one_out_is_exact(problem, seed):
    pair, y = Pair(problem, seed, neighbours=len(problem.data)), problem.data.y
    error, variance = pair.ask("leave_one_out", np.arange(len(y)))
    expected_mean, expected_variance = reference.leave_one_out(pair.K, y)
    assert_close(y - error, expected_mean, ROUND_OFF, 1.0)
    assert_close(variance, expected_variance, ROUND_OFF)


@pytest.mark.parametrize("columns", [3, 5])
def test_leave_one_out_is_no_surer_than_the_exact_one_even_at_a_landmark(columns):
    rng, kernel = np.random.default_rng(0), Matern(1.0, nu=1.5) + WhiteKernel(0.002)
    X = rng.uniform(-3, 3, (1500, columns))
    y = np.linalg.cholesky(kernel(X)) @ rng.normal(size=1500)
    mean, std = fixed(kernel, "local", normalize_y=False).fit(X, y).predict_loo(True)
    exact_mean, exact_variance = reference.leave_one_out(kernel(X), y[:, None])
    exact_std = np.sqrt(exact_variance)
    assert (std > 0.95 * exact_std).all()
    assert_close(mean, exact_mean[:, 0], 0.6, exact_std)


@pytest.mark.parametrize("name", ["matern32", "sum"])
def test_no_answer_depends_on_how_the_work_is_cut_up(monkeypatch, name):
    problem = Problem.random(0, name, [150, 30, 120], outputs=2, has_known_noise=True)

    def answers():
        pair = Pair(problem, 0)
        return [
            *pair.ask("moments", True, pair.queries),
            *pair.ask("gradients", True, pair.queries),
            *pair.ask("leave_one_out", np.arange(0, 300, 7)),
            pair.ask("covariance", pair.queries),
        ]

    whole = answers()
    monkeypatch.setattr(BACKEND, "chunk_bytes", lambda: 500)
    for actual, expected in zip(answers(), whole, strict=True):
        assert_close(actual, expected, ROUND_OFF)


@few_examples
@given(problems(st.sampled_from([[1], [40, 9], [300, 30]])))
def test_the_features_never_explain_more_than_the_kernel_holds(problem):
    system, X = KernelSystem(problem.data, problem.flat, 0.0), problem.data.X
    inducing = InducingPoints.choose(BACKEND, system)
    U = inducing.features(BACKEND, system, system.points(BACKEND))
    remainder = problem.kernel(X, X) - U @ U.T
    assert np.linalg.eigvalsh(remainder)[0] > -ROUND_OFF * system.signal
    # At an inducing point, all that is left are directions too weak to be told from the noise.
    assert remainder.diagonal()[inducing.rows].max() < system.least_noise

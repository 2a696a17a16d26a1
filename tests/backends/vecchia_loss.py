"""The check of `Backend.vecchia_loss`, against dense NumPy and finite differences."""

from dataclasses import replace

import numpy as np

from tests import reference
from tests.strategies import random_kernel
from tests.tolerances import assert_close

# Of the moments and of the slopes. A set's condition number is up to some thousands.
TOLERANCES = {np.float64: (1e-11, 1e-6), np.float32: (2e-4, 2e-4)}


def dense_moments(kernel, features, diagonal, values, index):
    means, variances, points = [], [], np.hstack([features * each for each in kernel.weights])
    for rows in index:
        K, near = reference.kernel_matrix(kernel, points[rows]), rows[:-1]
        weights = np.linalg.solve(K[:-1, :-1] + np.diag(diagonal[near]), K[:-1, -1])
        means.append(weights @ values[near])
        variances.append(K[-1, -1] - weights @ K[:-1, -1])
    return np.array(means), np.array(variances)


def check(backend, seed, families, batch, width, columns, outputs, dtype=np.float64):
    rng, rows = np.random.default_rng(seed), width + 5
    kernel = random_kernel(rng, [[family] for family in families], columns)
    index = np.array([rng.permutation(rows)[:width] for _ in range(batch)], np.int32)
    targets = rng.normal(size=(batch, outputs))
    operands = {
        "features": rng.normal(size=(rows, columns)),
        "diagonal": rng.uniform(0.1, 1.0, rows),
        "values": rng.normal(size=(rows, outputs)),
        "log_weights": np.log(kernel.weights),
        "log_scales": np.log(kernel.scales),
    }

    def score(mean, variance):
        error, spread = mean - targets, variance + 0.3
        squares = (error**2).sum(axis=1) / spread
        return (squares + np.log(spread)).sum(), 2 * error / spread[:, None], (1 - squares) / spread

    def dense(features, diagonal, values, log_weights, log_scales):
        scaled = replace(kernel, weights=np.exp(log_weights), scales=np.exp(log_scales))
        return dense_moments(scaled, features, diagonal, values, index)

    with backend.session():
        arguments = (kernel, *list(operands.values())[:3], index)
        bare, result = (backend.vecchia_loss(*arguments, s, dtype) for s in (None, score))
    mean, variance = dense(**operands)
    of_moments, grad_slopes = TOLERANCES[dtype]
    for each in (bare, result):
        assert_close(each.mean, mean, of_moments, 1.0)
        assert_close(each.variance, variance, of_moments, kernel.scales.sum())
    assert_close(result.loss, score(mean, variance)[0], 10 * of_moments, batch)

    for name, operand in operands.items():
        direction = rng.normal(size=operand.shape)

        def moved(step, name=name, operand=operand, direction=direction):
            return score(*dense(**operands | {name: operand + step * direction}))[0]

        terms = getattr(result.gradients, name) * direction
        assert_close(
            terms.sum(), reference.derivative(moved), grad_slopes, np.abs(terms).sum() + batch
        )

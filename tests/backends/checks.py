"""Each backend method beside its dense definition, on random operands of the given sizes.

A check returns what the backend computed, so that two backends can also be compared.
"""

from dataclasses import replace

import numpy as np

from tests import reference
from tests.backends.trial import split
from tests.reference import DOT_PRODUCT, derivative, kernel_matrix
from tests.strategies import (
    conditioning_diagonal,
    labels_of,
    random_index,
    random_points,
    random_positive_definite,
)
from tests.tolerances import assert_close


def prior_std(kernel, points):
    """``sqrt(k(x, x))``. The product of two of these bounds a kernel value."""
    chunks = np.array_split(points, len(points) // 64 + 1)
    return np.sqrt(np.concatenate([np.diag(kernel_matrix(kernel, chunk)) for chunk in chunks]))


def assert_product(actual, left, right, tolerance):
    left, right = left.astype(np.float64), right.astype(np.float64)
    # Each term added to a large running sum rounds it again, and these errors add as a random walk.
    growth = max(1.0, np.sqrt(len(right)) / 4)
    assert_close(actual, left @ right, tolerance * growth, np.abs(left) @ np.abs(right))


def assert_inverse_cholesky(trial, actual, matrix):
    assert_close(actual, reference.inverse_cholesky(matrix), trial.tolerance.factor)
    assert not np.triu(actual, 1).any()


def assert_kernel_product(trial, actual, kernel, left, right, vectors):
    scale = np.outer(prior_std(kernel, left), prior_std(kernel, right) @ np.abs(vectors))
    expected = kernel_matrix(kernel, left, right) @ vectors
    assert_close(actual, expected, trial.tolerance.kernel, scale)


def matmul(trial, rows, inner, columns):
    left, right = trial.normal(rows, inner), trial.normal(inner, columns)
    actual = trial.get(trial.backend.matmul(trial.put(left), trial.put(right)))
    assert_product(actual, left, right, trial.tolerance.product)
    return actual


def column_dots(trial, rows, count):
    left, right = trial.normal(2, rows, count)
    actual = trial.get(trial.backend.column_dots(trial.put(left), trial.put(right)), np.float64)
    terms = left.astype(np.float64) * right
    assert_close(actual, terms.sum(axis=0), trial.tolerance.product, np.abs(terms).sum(axis=0))
    return actual


def inverse_cholesky(trial, size):
    matrix = random_positive_definite(trial.rng, size, trial.dtype)
    actual = trial.get(trial.backend.inverse_cholesky(trial.put(matrix, writable=True)))
    assert_inverse_cholesky(trial, actual, matrix)
    return actual


def two_point_sets(trial, kernel, rows, others):
    """Drawn together, so that some rows of one set are repeated in the other."""
    return np.split(random_points(trial.rng, kernel, rows + others, trial.dtype), [rows])


def covariance(trial, kernel, rows, others):
    left, right = two_point_sets(trial, kernel, rows, others)
    actual = trial.get(trial.backend.covariance(kernel, trial.put(left), trial.put(right)))
    scale = np.outer(prior_std(kernel, left), prior_std(kernel, right))
    assert_close(actual, kernel_matrix(kernel, left, right), trial.tolerance.kernel, scale)
    return actual


def kernel_product(trial, kernel, rows, others, count):
    left, right = two_point_sets(trial, kernel, rows, others)
    vectors = trial.normal(others, count, dtype=np.float64)
    operands = map(trial.put, (left, right, vectors))
    actual = trial.get(trial.backend.kernel_product(kernel, *operands), np.float64)
    assert_kernel_product(trial, actual, kernel, left, right, vectors)
    return actual


def symmetric_product(trial, kernel, rows, count, parts=1):
    """Returns the shares, stacked."""
    points = random_points(trial.rng, kernel, rows, trial.dtype)
    vectors = trial.normal(rows, count, dtype=np.float64)
    operands = kernel, trial.put(points), trial.put(vectors)
    choices = [()] if parts == 1 else [(part, parts) for part in range(parts)]
    shares = [trial.backend.symmetric_product(*operands, *choice) for choice in choices]
    shares = np.stack([trial.get(share, np.float64) for share in shares])
    assert_kernel_product(trial, shares.sum(axis=0), kernel, points, points, vectors)
    return shares


def input_gradient(trial, kernel, rows, others, width=None, shared_weights=False):
    """With a ``width``, each query sums over that many indexed points."""
    queries, points = two_point_sets(trial, kernel, rows, others)
    weights = trial.normal(1 if shared_weights else rows, width or others)
    operands, dense_weights = [queries, points, weights], weights
    if width:
        index = random_index(trial.rng, rows, width, others)
        operands.append(index)
        dense_weights = np.zeros((rows, others + 1))  # Padding lands in the extra column.
        np.put_along_axis(dense_weights, index, weights, axis=1)
        dense_weights = dense_weights[:, :-1]
    actual = trial.get(trial.backend.input_gradient(kernel, *map(trial.put, operands)))

    def slope(axis):
        change = derivative(lambda step: kernel_matrix(kernel, queries + step * axis, points))
        return (dense_weights * change).sum(axis=1)

    expected = np.column_stack([slope(axis) for axis in np.eye(queries.shape[1])])
    scale = prior_std(kernel, queries) * (np.abs(dense_weights) @ prior_std(kernel, points))
    assert_close(actual, expected, trial.tolerance.gradient, scale[:, None])
    return actual


def make_blocks(trial, kernel, sizes):
    """Well-conditioned covariance blocks, with the points and the diagonal they were made of."""
    points = random_points(trial.rng, kernel, sum(sizes), trial.dtype)
    matrices = [kernel_matrix(kernel, part) for part in split(points, sizes)]
    diagonal = np.concatenate([conditioning_diagonal(trial.rng, matrix) for matrix in matrices])
    diagonal = diagonal.astype(trial.dtype)
    operands = trial.put(points), trial.put(diagonal), trial.layout(sizes)
    return trial.backend.covariance_blocks(kernel, *operands), points, diagonal


def covariance_blocks(trial, kernel, sizes):
    blocks, points, diagonal = make_blocks(trial, kernel, sizes)
    matrices = trial.read_blocks(blocks, sizes)
    for actual, part, noise in zip(
        matrices, split(points, sizes), split(diagonal, sizes), strict=True
    ):
        expected = kernel_matrix(kernel, part) + np.diag(noise)
        std = prior_std(kernel, part)
        assert_close(actual, expected, trial.tolerance.kernel, np.outer(std, std) + np.diag(noise))
    return np.concatenate(matrices, axis=None)


def assert_acts_as(trial, blocks, matrices, count):
    """The products and the diagonal of ``blocks`` are those of the dense matrices."""
    sizes = [len(matrix) for matrix in matrices]
    vectors = trial.normal(sum(sizes), count)
    for transpose in (False, True):
        actual = trial.get(trial.backend.block_product(blocks, trial.put(vectors), transpose))
        parts = zip(split(actual, sizes), matrices, split(vectors, sizes), strict=True)
        for result, matrix, part in parts:
            assert_product(result, matrix.T if transpose else matrix, part, trial.tolerance.product)
    diagonal = trial.get(trial.backend.block_diagonal(blocks))
    expected = np.concatenate([np.diag(matrix) for matrix in matrices])
    assert_close(diagonal, expected, trial.tolerance.product)


def block_algebra(trial, blocks, sizes, count, masked):
    """Follows symmetric blocks to their factors and on to the Gram matrices of those.

    Each step is judged on what the last one really gave, so that errors do not add up.
    """
    matrices = trial.read_blocks(blocks, sizes)
    assert_acts_as(trial, blocks, matrices, count)

    factor = trial.backend.invert_cholesky_blocks(blocks)
    triangles = trial.read_blocks(factor, sizes)
    for triangle, matrix in zip(triangles, matrices, strict=True):
        assert_inverse_cholesky(trial, triangle, matrix)
    assert_acts_as(trial, factor, triangles, count)

    keep = trial.rng.random(sum(sizes)) < (0.6 if masked else 1.0)
    gram = trial.backend.gram_blocks(factor, *([trial.put(keep)] if masked else []))
    grams = trial.read_blocks(gram, sizes)
    for actual, triangle, kept in zip(grams, triangles, split(keep, sizes), strict=True):
        assert_product(actual, triangle[kept].T, triangle[kept], trial.tolerance.product)
    assert_acts_as(trial, gram, grams, count)
    return np.concatenate(grams, axis=None)


def cluster_sums(trial, sizes, count):
    weights, vectors = trial.normal(sum(sizes)), trial.normal(sum(sizes), count)
    actual = trial.backend.cluster_sums(trial.layout(sizes), trial.put(weights), trial.put(vectors))
    actual = trial.get(actual, np.float64)
    summing = reference.indicator(labels_of(sizes)).T * weights
    assert_product(actual, summing, vectors, trial.tolerance.product)
    return actual


def add_off_diagonal(trial, sizes, count):
    weights, (vectors, start) = trial.normal(sum(sizes)), trial.normal(2, sum(sizes), count)
    coupling = trial.normal(len(sizes), len(sizes), dtype=np.float64)
    out = trial.backend.to_device(start.copy())
    operands = map(trial.put, (weights, coupling, vectors))
    trial.backend.add_off_diagonal(trial.layout(sizes), *operands, out)
    actual = trial.get(out)

    members = reference.indicator(labels_of(sizes)) * weights[:, None]
    expected = start + members @ coupling @ (members.T @ vectors)
    scale = np.abs(start) + np.abs(members) @ np.abs(coupling) @ (np.abs(members.T) @ abs(vectors))
    assert_close(actual, expected, trial.tolerance.product, scale)
    return actual


def hyperparameter_gradient(kernel, points, coefficients):
    """Of ``sum(coefficients * k(points, points))``, in the log of each weight, shape and scale."""
    factors, columns = kernel.weights.shape

    def slope(direction):
        def moved(step):
            growth = np.exp(step * direction)
            shapes, scales = kernel.shapes * growth[:, -2], kernel.scales * growth[:, -1]
            stretched = points * growth[:, :columns].ravel()
            return kernel_matrix(replace(kernel, shapes=shapes, scales=scales), stretched)

        return (coefficients * derivative(moved)).sum()

    directions = np.eye(factors * (columns + 2)).reshape(-1, factors, columns + 2)
    gradient = np.reshape([slope(direction) for direction in directions], (factors, columns + 2))
    gradient[kernel.families == DOT_PRODUCT, :columns] = 0.0
    return gradient


def contract_gradient(trial, kernel, sizes, count, inverted=True):
    backend = trial.backend
    blocks, points, _ = make_blocks(trial, kernel, sizes)
    if inverted:
        blocks = backend.gram_blocks(backend.invert_cholesky_blocks(blocks))
    matrices = trial.read_blocks(blocks, sizes)
    # Scaled like the blocks, so that neither part hides an error in the other.
    size = np.mean([np.abs(matrix).mean() for matrix in matrices])
    left = trial.normal(sum(sizes), count) * float(np.sqrt(size / max(count, 1)))
    right = left[:, ::-1]  # Not equal to left, yet their product is symmetric.
    operands = trial.put(points), blocks, trial.put(left), trial.put(right)
    actual = trial.get(backend.contract_gradient(kernel, *operands), np.float64)

    expected, scale = 0.0, 0.0
    parts = (split(array.astype(np.float64), sizes) for array in (points, left, right))
    for matrix, part, a, b in zip(matrices, *parts, strict=True):
        expected += hyperparameter_gradient(kernel, part, matrix - a @ b.T)
        std = prior_std(kernel, part)
        scale += std @ (np.abs(matrix) + np.abs(a) @ np.abs(b.T)) @ std
    assert_close(actual, expected, trial.tolerance.gradient, scale)
    for before, after in zip(matrices, trial.read_blocks(blocks, sizes), strict=True):
        np.testing.assert_array_equal(after, before, "the blocks changed")
    return actual


def vecchia_factors(trial, kernel, rows, rank, batch, width, tail, poison=None):
    """A ``poison`` replaces one entry of the diagonal, and must fail just the lines that use it."""
    points = random_points(trial.rng, kernel, rows, trial.dtype)
    features = trial.normal(rows, rank) / (2 * max(rank, 1)) ** 0.5
    remainder = kernel_matrix(kernel, points) - features @ features.T
    diagonal = conditioning_diagonal(trial.rng, remainder)
    remainder += np.diag(diagonal)
    index = random_index(trial.rng, batch, width, rows)
    spoiled = np.zeros(batch, bool)
    if poison is not None:
        row = trial.rng.integers(rows)
        diagonal[row] = poison
        if row not in index:
            index[trial.rng.integers(batch), trial.rng.integers(width)] = row
        spoiled = (index == row).any(axis=1)

    operands = map(trial.put, (points, diagonal, features, index))
    out = trial.backend.to_device(np.full((batch, tail, width), np.nan, trial.dtype))
    out = out if trial.rng.random() < 0.5 else None
    factors, failed = trial.backend.vecchia_factors(kernel, *operands, tail, out)
    assert out is None or factors is out
    factors = trial.get(factors)
    assert trial.get(failed, np.bool_).tolist() == spoiled.tolist()
    assert factors.shape == (batch, tail, width)
    for actual, line in zip(factors[~spoiled], index[~spoiled], strict=True):
        real = np.outer(line >= 0, line >= 0)
        matrix = np.where(real, remainder[np.ix_(line, line)], np.eye(width))
        # The kernel and the features may cancel, which magnifies the round-off of both.
        tolerance = 10 * trial.tolerance.factor
        assert_close(actual, reference.inverse_cholesky(matrix)[-tail:], tolerance)
    return factors[~spoiled]


def gather_and_scatter(trial, rows, batch, width, tail, count):
    factors, vectors = trial.normal(batch, tail, width), trial.normal(rows, count)
    values = trial.normal(batch, tail, count)
    index = random_index(trial.rng, batch, width, rows)
    dense = np.zeros((batch, tail, rows + 1))  # Padding lands in the extra column.
    np.put_along_axis(dense, index[:, None, :], factors, axis=2)
    dense = dense[:, :, :-1]

    operands = trial.put(factors), trial.put(index)
    gathered = trial.get(trial.backend.gathered_product(*operands, trial.put(vectors)))
    assert_product(gathered, dense, vectors, trial.tolerance.product)
    scattered = trial.get(trial.backend.scattered_product(*operands, trial.put(values), rows))
    transposed = dense.reshape(-1, rows).T
    assert_product(scattered, transposed, values.reshape(-1, count), trial.tolerance.product)
    return np.vstack([gathered.reshape(-1, count), scattered])

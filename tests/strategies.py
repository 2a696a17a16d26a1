"""Test inputs. Hypothesis draws shapes and a seed, and NumPy fills in the numbers.

That keeps large examples cheap, and lets a failure shrink to the smallest shape that shows it.
"""

import numpy as np
from hypothesis import strategies as st

from nugpr_numba.backends.flat_kernel import FlatKernel
from tests.reference import (
    DOT_PRODUCT,
    MATERN12,
    MATERN32,
    MATERN52,
    PERIODIC,
    RATIONAL_QUADRATIC,
    RBF,
)

# A structure is a sum of terms, each a product of families.
SINGLE_FAMILIES = {
    "rbf": [[RBF]],
    "matern12": [[MATERN12]],
    "matern32": [[MATERN32]],
    "matern52": [[MATERN52]],
    "rational_quadratic": [[RATIONAL_QUADRATIC]],
    "periodic": [[PERIODIC]],
    "dot_product": [[DOT_PRODUCT]],
}
STRUCTURES = SINGLE_FAMILIES | {
    "sum": [[MATERN32], [DOT_PRODUCT], [RATIONAL_QUADRATIC]],
    "product": [[MATERN12, DOT_PRODUCT, PERIODIC]],
    "sum_of_products": [[RBF, PERIODIC], [MATERN12], [RATIONAL_QUADRATIC, MATERN52]],
}

# On and beside the widths of SIMD vectors, warps and tiles.
EDGE_SIZES = (1, 2, 3, 7, 8, 9, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 130)

seeds = st.integers(0, 2**32 - 1)
dtypes = st.sampled_from([np.float64, np.float32])
column_counts = st.sampled_from([1, 2, 3, 4, 5, 9])
vector_counts = st.integers(1, 11)
structures = st.lists(
    st.lists(st.integers(RBF, DOT_PRODUCT), min_size=1, max_size=3), min_size=1, max_size=3
)


def sizes(largest=EDGE_SIZES[-1]):
    return st.sampled_from([size for size in EDGE_SIZES if size <= largest])


def cluster_sizes(largest=EDGE_SIZES[-1]):
    """Ragged clusters, in which single rows are common; or equal ones, which may be batched."""
    ragged = st.lists(st.just(1) | sizes(largest) | sizes(largest), min_size=1, max_size=5)
    equal = st.builds(lambda size, count: [size] * count, sizes(largest), st.integers(1, 3))
    return st.one_of(ragged, equal)


def offsets_of(cluster_sizes):
    return np.concatenate([[0], np.cumsum(cluster_sizes)])


def labels_of(cluster_sizes):
    return np.repeat(np.arange(len(cluster_sizes)), cluster_sizes)


def random_kernel(rng, structure, columns):
    """Every factor gets a shape, so that a family which has none is seen to ignore it."""
    families = np.concatenate(structure)
    ends_term = np.array([i == len(term) - 1 for term in structure for i in range(len(term))])
    weights = rng.uniform(0.5, 2.0, (len(families), columns))
    weights[families == DOT_PRODUCT] = 1.0
    shapes, scales = rng.uniform(0.4, 2.5, (2, len(families)))
    return FlatKernel(families, ends_term, weights, shapes, scales)


def random_points(rng, kernel, rows, dtype=np.float64):
    """Points about a lengthscale apart, so that every pair counts. A fifth are repeats."""
    columns = kernel.weights.shape[1]
    # On a grid, so that no finite difference steps across the kink of a Matern 1/2 kernel.
    points = np.round(rng.normal(0.0, 0.8 / np.sqrt(columns), (rows, kernel.weights.size)), 2)
    repeats = rng.random(rows) < 0.2
    points[repeats] = points[rng.integers(rows, size=repeats.sum())]
    return points.astype(dtype)


def random_index(rng, batch, width, rows):
    """Distinct rows in each line, with none, some or all of them replaced by padding."""
    index = np.array([rng.permutation(max(rows, width))[:width] for _ in range(batch)], np.int32)
    padded_share = rng.choice([0.0, 0.3, 1.0], (batch, 1), p=[0.4, 0.5, 0.1])
    index[(index >= rows) | (rng.random(index.shape) < padded_share)] = -1
    return index


def conditioning_diagonal(rng, matrix):
    """A diagonal that makes a symmetric matrix positive definite, of condition under 100.

    A fixed noise would not do: the periodic kernel is indefinite in more than one column.
    """
    eigenvalues = np.linalg.eigvalsh(matrix)
    floor = 0.025 * np.abs(eigenvalues).max() + 0.01
    return floor * rng.uniform(1.0, 2.0, len(matrix)) - min(eigenvalues[0], 0.0)


def random_positive_definite(rng, size, dtype=np.float64):
    root = rng.normal(size=(size, size))
    matrix = root @ root.T / size
    return (matrix + np.diag(conditioning_diagonal(rng, matrix))).astype(dtype)

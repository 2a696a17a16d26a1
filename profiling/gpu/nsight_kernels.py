"""Each CUDA kernel launched in each precision that it is used in, on the paper's shapes."""

from itertools import islice

import numpy as np

from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.formulas import RBF
from nugpr_numba.backends.interface import Backend, BlockRows
from nugpr_numba.gp.linalg import cg
from nugpr_numba.gp.posterior.refinement import blend

CLUSTERS, COLUMNS = 10, 4
VECTORS = 9  # These are the targets and the eight probes of Algorithm 1.
_NEIGHBOURS, _SAMPLED_ROWS, _SETS = 64, 192, 256
_ONE = np.ones(1)
_KERNEL = FlatKernel(np.array([RBF]), np.array([True]), np.ones((1, COLUMNS)), _ONE, _ONE)


def _train(backend: Backend, rng: np.random.Generator, rows: int, dtype: type) -> None:
    rows = min(rows, CLUSTERS * _SAMPLED_ROWS)
    layout = backend.layout(np.arange(CLUSTERS + 1) * rows // CLUSTERS)
    X = backend.to_device(rng.normal(size=(rows, COLUMNS)))
    y = backend.to_device(rng.normal(size=(rows, 1)))
    known_noise, is_own = backend.to_device(np.zeros(rows)), np.ones(rows, bool)
    likelihood = backend.fused_likelihood(BlockRows(layout, X, y, known_noise, None, is_own))
    assert likelihood is not None
    likelihood(_KERNEL, np.zeros(COLUMNS), 1.0, dtype)


def _random_sets(rng: np.random.Generator, rows: int) -> np.ndarray:
    width = min(_NEIGHBOURS, rows // 2)
    return np.array(
        [rng.choice(rows, width, replace=False) for _ in range(min(rows, _SETS))], np.int32
    )


def launch_every_kernel(backend: Backend, rows: int) -> None:
    rng = np.random.default_rng(0)
    layout = backend.layout(np.arange(CLUSTERS + 1) * rows // CLUSTERS)
    coupling, sets = backend.to_device(np.eye(CLUSTERS)), _random_sets(rng, rows)
    queries, index = rows // CLUSTERS, backend.to_device(sets)

    for dtype in (np.float32, np.float64):
        points = backend.to_device(rng.normal(size=(rows, COLUMNS)), dtype)
        vectors = backend.to_device(rng.normal(size=(rows, VECTORS)), dtype)
        ones = backend.to_device(np.ones(rows), dtype)
        weights = vectors[:, :1].astype(np.float64)
        backend.covariance(_KERNEL, points[:queries], points)
        backend.symmetric_product(_KERNEL, points, weights)
        backend.kernel_product(_KERNEL, points[:queries], points, weights)
        blocks = backend.covariance_blocks(_KERNEL, points, ones, layout)
        backend.contract_gradient(_KERNEL, points, blocks, vectors[:, :2], vectors[:, :2])
        backend.add_off_diagonal(layout, ones, coupling, vectors, vectors.copy())
        list(islice(cg.iterates(backend, lambda each: each, None, vectors, 0.0), 2))
        _train(backend, rng, rows, dtype)
        factors, _ = backend.vecchia_factors(_KERNEL, points, ones, vectors / 99, index, 1)
        filtered = backend.gathered_product(factors, index, vectors)

    # The rest work in float64 only, as the arrays of the last pass do.
    backend.input_gradient(_KERNEL, points[:queries], points, weights.T)
    backend.scattered_product(factors, index, filtered, rows)
    backend.columnwise(blend, (vectors, vectors), (ones[:VECTORS], ones[:VECTORS]))
    on_host = backend.fetch(points, ones, weights)
    backend.vecchia_loss(_KERNEL, *on_host, sets, lambda mean, variance: (0.0, mean, variance))

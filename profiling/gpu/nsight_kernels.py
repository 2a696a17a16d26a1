"""Each CUDA kernel launched once in each precision that it is used in, on the paper's shapes."""

import numpy as np

from nugpr_numba.backends.interface import Backend
from nugpr_numba.kernels.flat import FlatKernel
from nugpr_numba.kernels.formulas import RBF

CLUSTERS, COLUMNS = 10, 4
VECTORS = 9  # The targets and the eight probes of Algorithm 1.
_NEIGHBOURS = 64


def launch_every_kernel(backend: Backend, rows: int) -> None:
    rng = np.random.default_rng(0)
    one = np.ones(1)
    kernel = FlatKernel(np.array([RBF]), np.array([True]), np.ones((1, COLUMNS)), one, one)
    layout = backend.layout(np.arange(CLUSTERS + 1) * rows // CLUSTERS)
    coupling = backend.to_device(np.eye(CLUSTERS))
    queries = rows // CLUSTERS

    for dtype in (np.float32, np.float64):
        points = backend.to_device(rng.normal(size=(rows, COLUMNS)), dtype)
        vectors = backend.to_device(rng.normal(size=(rows, VECTORS)), dtype)
        ones = backend.to_device(np.ones(rows), dtype)
        weights = vectors[:, :1].astype(np.float64)
        backend.covariance(kernel, points[:queries], points)
        backend.symmetric_product(kernel, points, weights)
        blocks = backend.covariance_blocks(kernel, points, ones, layout)
        backend.contract_gradient(kernel, points, blocks, vectors[:, :2], vectors[:, :2])
        backend.column_dots(vectors, vectors)
        backend.add_off_diagonal(layout, ones, coupling, vectors, vectors.copy())

    # The rest work in float64 only, as the arrays of the last pass do.
    backend.input_gradient(kernel, points[:queries], points, weights.T)
    index = backend.to_device(rng.integers(rows, size=(rows, _NEIGHBOURS)), np.int32)
    factors = backend.to_device(rng.normal(size=(rows, 1, _NEIGHBOURS)))
    backend.scattered_product(
        factors, index, backend.gathered_product(factors, index, vectors), rows
    )

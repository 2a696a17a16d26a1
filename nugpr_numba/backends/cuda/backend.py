"""The `Backend` of a GPU: each method shapes its operands and queues kernels or library calls.

Nothing here waits for the device, except `to_host` and the check of a Cholesky factorisation.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from nugpr_numba.backends.cuda import blocks as stacked
from nugpr_numba.backends.cuda import neighbourhoods
from nugpr_numba.backends.cuda.blocks import GroupedLayout, StackedBlocks
from nugpr_numba.backends.cuda.cholesky import Factoriser
from nugpr_numba.backends.cuda.jit import covariance as covariance_kernels
from nugpr_numba.backends.cuda.jit import gradients as gradient_kernels
from nugpr_numba.backends.cuda.jit import vectors as vector_kernels
from nugpr_numba.backends.cuda.jit.covariance import FUSED_VECTORS
from nugpr_numba.backends.cuda.jit.tiles import BLOCK, TILE
from nugpr_numba.backends.cuda.launch import MAX_GRID_HEIGHT, Launcher, ceil_div, lane_block
from nugpr_numba.backends.cuda.libraries import Libraries
from nugpr_numba.backends.interface import Array
from nugpr_numba.errors import MemoryLimitError, NotPositiveDefiniteError
from nugpr_numba.kernels.flat import FlatKernel
from nugpr_numba.runtime.slicing import fixed_spans

try:
    import nvtx
except ImportError:
    nvtx = None

NVTX_DOMAIN = "nugpr"
MAX_CHUNK_BYTES = 1 << 30
FULL_GRID = 1024  # Blocks that keep any GPU busy. Sums are split until there are about this many.
MIN_TERMS = 8  # ...but never so far that a thread has fewer than this many terms to add.
MAX_FUSED_VECTORS = 2 * FUSED_VECTORS  # With more, it pays to store tiles and reuse them in GEMM.


class CudaBackend:
    name = "cuda"
    check_interval = 4

    def __init__(self, libraries: Libraries) -> None:
        self.xp = libraries.cupy
        self._launch = Launcher(self.xp)
        self._factoriser = Factoriser(libraries)

    # Housekeeping

    @contextmanager
    def session(self) -> Iterator[None]:
        # The current device belongs to the thread, and the caller may have chosen another.
        with self.xp.cuda.Device(0):
            try:
                yield
            except self.xp.cuda.memory.OutOfMemoryError as error:
                raise MemoryLimitError(
                    f'The GPU is full: {error} Free some of it, or pass device="cpu".'
                ) from error

    def annotate(self, label: str) -> AbstractContextManager[Any]:
        return nullcontext() if nvtx is None else nvtx.annotate(label, domain=NVTX_DOMAIN)

    def to_device(self, array: np.ndarray, dtype: DTypeLike | None = None) -> Array:
        return self.xp.asarray(array, dtype=dtype, order="C")

    def to_host(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array)

    def free_bytes(self) -> int:
        unclaimed, _ = self.xp.cuda.runtime.memGetInfo()
        pool = self.xp.get_default_memory_pool()
        free = unclaimed + pool.free_bytes()
        limit = pool.get_limit()  # Zero, unless set by CUPY_GPU_MEMORY_LIMIT.
        return min(free, max(limit - pool.used_bytes(), 0)) if limit else free

    def chunk_bytes(self) -> int:
        # A power of two, so that small changes in the free memory do not change the round-off.
        return min(1 << (self.free_bytes() // 16).bit_length(), MAX_CHUNK_BYTES)

    def _contiguous(self, dtype: DTypeLike, *arrays: Array) -> list[Array]:
        return [self.xp.ascontiguousarray(array, dtype) for array in arrays]

    def _describe(self, kernel: FlatKernel, dtype: DTypeLike) -> tuple[Array, int]:
        """The first two arguments of every launch that evaluates the kernel."""
        return self._launch.table(kernel, dtype), kernel.weights.shape[1]

    # Dense algebra

    def matmul(self, left: Array, right: Array) -> Array:
        return self.xp.matmul(left, right)

    def column_dots(self, left: Array, right: Array) -> Array:
        left, right = self._contiguous(np.promote_types(left.dtype, right.dtype), left, right)
        rows, columns = left.shape
        block = lane_block(columns)
        shares = min(ceil_div(rows, block[1] * MIN_TERMS), FULL_GRID)
        out = self.xp.empty((shares, columns), np.float64)
        grid = shares, ceil_div(columns, block[0])
        self._launch(vector_kernels.column_dots, grid, block, left, right, out)
        return out[0] if shares == 1 else out.sum(axis=0)

    def inverse_cholesky(self, matrix: Array) -> Array:
        if matrix.size == 0:
            return matrix
        return self._invert([self.xp.ascontiguousarray(matrix)[None]])[0][0]

    def _invert(self, stacks: list[Array]) -> list[Array]:
        results = [self._factoriser.inverse_rows(stack, stack.shape[1]) for stack in stacks]
        failures = int(self.to_host(self.xp.concatenate([failed for _, failed in results]).sum()))
        if failures:
            raise NotPositiveDefiniteError(
                f"{failures} of {sum(map(len, stacks))} matrices are not positive definite."
            )
        return [factors for factors, _ in results]

    # Kernel tiles

    def covariance(self, kernel: FlatKernel, left: Array, right: Array) -> Array:
        left, right = self._contiguous(left.dtype, left, right)
        out = self.xp.empty((len(left), len(right)), left.dtype)
        for rows in fixed_spans(len(left), MAX_GRID_HEIGHT * TILE):
            grid = ceil_div(len(right), TILE), ceil_div(rows.stop - rows.start, TILE)
            arguments = *self._describe(kernel, left.dtype), left[rows], right, out[rows]
            self._launch(covariance_kernels.dense_covariance, grid, BLOCK, *arguments)
        return out

    def kernel_product(
        self, kernel: FlatKernel, left: Array, right: Array, vectors: Array
    ) -> Array:
        left, right = self._contiguous(left.dtype, left, right)
        vectors = self.xp.ascontiguousarray(vectors, np.float64)
        shape = len(left), vectors.shape[1]
        if 0 in (*shape, len(right)):
            return self.xp.zeros(shape, np.float64)
        if shape[1] > MAX_FUSED_VECTORS:
            out = self.xp.empty(shape, np.float64)
            for rows in fixed_spans(len(left), self.chunk_bytes() // (12 * len(right))):
                tiles = self.covariance(kernel, left[rows], right).astype(np.float64, copy=False)
                self.xp.matmul(tiles, vectors, out=out[rows])
            return out

        tiles_across = ceil_div(len(left), TILE)
        shares = min(ceil_div(FULL_GRID, tiles_across), ceil_div(len(right), TILE * MIN_TERMS))
        out = self.xp.empty((shares, *shape), np.float64)
        grid = tiles_across, shares, ceil_div(shape[1], FUSED_VECTORS)
        arguments = *self._describe(kernel, left.dtype), left, right, vectors, out
        self._launch(covariance_kernels.fused_product, grid, BLOCK, *arguments)
        return out[0] if shares == 1 else out.sum(axis=0)

    def symmetric_product(
        self, kernel: FlatKernel, points: Array, vectors: Array, part: int = 0, parts: int = 1
    ) -> Array:
        # Using each tile twice would take atomic adds, so a share is simply a band of rows.
        rows = slice(len(points) * part // parts, len(points) * (part + 1) // parts)
        band = self.kernel_product(kernel, points[rows], points, vectors)
        if parts == 1:
            return band
        out = self.xp.zeros(vectors.shape, np.float64)
        out[rows] = band
        return out

    def input_gradient(
        self, kernel: FlatKernel, queries: Array, points: Array, weights: Array, index: Array = None
    ) -> Array:
        if index is None:
            index = self.xp.arange(len(points), dtype=np.int32)[None]
        out = self.xp.zeros(queries.shape, np.float64)
        if index.size:
            operands = self._contiguous(np.float64, queries, points, weights)
            index = self.xp.ascontiguousarray(index, np.int32)
            arguments = *self._describe(kernel, np.float64), *operands, index, out
            self._launch(gradient_kernels.query_gradient, (len(queries),), BLOCK, *arguments)
        return out

    # Block-diagonal matrices

    def layout(self, offsets: np.ndarray) -> GroupedLayout:
        return GroupedLayout(self.xp, offsets)

    def _indexed_covariance(
        self, kernel: FlatKernel, points: Array, diagonal: Array, index: Array
    ) -> Array:
        count, width = index.shape
        out = self.xp.empty((count, width, width), points.dtype)
        grid = count, ceil_div(width, TILE), ceil_div(width, TILE)
        arguments = *self._describe(kernel, points.dtype), points, diagonal, index, out
        self._launch(covariance_kernels.indexed_covariance, grid, BLOCK, *arguments)
        return out

    def covariance_blocks(
        self, kernel: FlatKernel, points: Array, diagonal: Array, layout: Any
    ) -> StackedBlocks:
        points, diagonal = self._contiguous(points.dtype, points, diagonal)
        stacks = [
            self._indexed_covariance(kernel, points, diagonal, g.index) for g in layout.groups
        ]
        return StackedBlocks(layout, stacks)

    def single_block(self, matrix: Array) -> StackedBlocks:
        layout = GroupedLayout(self.xp, np.array([0, len(matrix)]), multiple=1)
        return StackedBlocks(layout, [matrix.copy(order="C")[None]])

    def invert_cholesky_blocks(self, blocks: StackedBlocks) -> StackedBlocks:
        return StackedBlocks(blocks.layout, self._invert(blocks.stacks))

    def gram_blocks(self, factor: StackedBlocks, keep: Array = None) -> StackedBlocks:
        return stacked.gram(self.xp, factor, keep, self.chunk_bytes())

    def block_diagonal(self, blocks: StackedBlocks) -> Array:
        return stacked.diagonal(self.xp, blocks)

    def block_product(
        self, blocks: StackedBlocks, vectors: Array, transpose: bool = False
    ) -> Array:
        return stacked.product(self.xp, blocks, vectors, transpose)

    def _launch_on_clusters(self, kernel: Any, layout: Any, *arguments: Array) -> None:
        """Launch a block for each cluster and set of columns of the last argument."""
        columns = arguments[-1].shape[1]
        block = lane_block(columns)
        grid = len(layout.offsets) - 1, ceil_div(columns, block[0])
        self._launch(kernel, grid, block, layout.device_offsets, *arguments)

    def cluster_sums(self, layout: Any, weights: Array, vectors: Array) -> Array:
        dtype = np.promote_types(weights.dtype, vectors.dtype)
        operands = self._contiguous(dtype, weights, vectors)
        out = self.xp.empty((len(layout.offsets) - 1, vectors.shape[1]), np.float64)
        self._launch_on_clusters(vector_kernels.cluster_sums, layout, *operands, out)
        return out

    def add_off_diagonal(
        self, layout: Any, weights: Array, coupling: Array, vectors: Array, out: Array
    ) -> None:
        sums = self.cluster_sums(layout, weights, vectors)
        weights = self.xp.ascontiguousarray(weights, out.dtype)
        coupling = self.xp.ascontiguousarray(coupling, np.float64)
        self._launch_on_clusters(vector_kernels.add_rank_one, layout, weights, coupling, sums, out)

    def contract_gradient(
        self, kernel: FlatKernel, points: Array, blocks: StackedBlocks, left: Array, right: Array
    ) -> Array:
        dtype = points.dtype
        if left.shape[1] == 0:  # An empty array has no address to pass to a kernel.
            left = right = self.xp.zeros((len(points), 1), dtype)
        points, left, right = self._contiguous(dtype, points, left, right)
        table, columns = self._describe(kernel, dtype)
        total = self.xp.zeros((len(table), columns + 2), np.float64)
        for group, stack in blocks:
            count, tiles = len(stack), ceil_div(stack.shape[1], TILE)
            shares = self.xp.zeros((count * tiles * tiles, *total.shape), dtype)
            stack = stack.astype(dtype, copy=False)
            arguments = table, columns, points, group.index, stack, left, right, shares
            grid = count, tiles, tiles
            self._launch(gradient_kernels.gradient_contraction, grid, BLOCK, *arguments)
            total += shares.sum(axis=0, dtype=np.float64)
        return total

    # Overlapping neighbourhoods

    def conditional_factors(
        self,
        kernel: FlatKernel,
        points: Array,
        diagonal: Array,
        features: Array,
        index: Array,
        tail: int,
    ) -> tuple[Array, Array]:
        points, diagonal, features = self._contiguous(np.float64, points, diagonal, features)
        index = self.xp.ascontiguousarray(index, np.int32)
        (batch, width), rank = index.shape, features.shape[1]
        factors = self.xp.empty((batch, tail, width), np.float64)
        failed = self.xp.empty(batch, np.bool_)
        # A neighbourhood holds its features, its matrix and its result, and a copy of each.
        step = self.chunk_bytes() // (16 * width * (rank + width + tail))
        for part in fixed_spans(batch, step):
            stack = self._indexed_covariance(kernel, points, diagonal, index[part])
            if rank:
                gathered = neighbourhoods.gather(self._launch, features, index[part])
                stack -= self.xp.matmul(gathered, gathered.transpose(0, 2, 1))
            factors[part], failed[part] = self._factoriser.inverse_rows(stack, tail)
        return factors, failed

    def gathered_product(self, factors: Array, index: Array, vectors: Array) -> Array:
        return neighbourhoods.gathered_product(
            self._launch, factors, index, vectors, self.chunk_bytes()
        )

    def scattered_product(self, factors: Array, index: Array, values: Array, rows: int) -> Array:
        return neighbourhoods.scattered_product(
            self._launch, factors, index, values, rows, self.chunk_bytes()
        )

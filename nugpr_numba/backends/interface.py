"""What a device must provide. Every algorithm in the package is written against this alone.

Conventions:

- An ``Array`` lives on the backend's device. Algorithms use ``backend.xp`` (NumPy or CuPy) for
  element-wise work, indexing and small dense algebra, and these methods for all that is heavy.
- Arrays may be views with any strides; a backend copies those it cannot read. No input is
  changed, unless the method says so.
- ``points`` come from `FlatKernel.embed`. Their dtype, float32 or float64, is the precision that
  the kernel is evaluated in. Other operands and the result share it, unless the method says so.
- An ``index`` is int32, and -1 in it is padding.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from nugpr_numba.backends.columnwise import Formula, Operands
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.vecchia_loss import Score, VecchiaLoss

Array = Any


class Layout(Protocol):
    """Consecutive rows grouped into clusters of any sizes, none of them empty."""

    @property
    def offsets(self) -> np.ndarray:
        """On the host: cluster ``i`` is the rows ``offsets[i]`` to ``offsets[i + 1]``."""

    @property
    def owner(self) -> Array:
        """On the device: the cluster of each row."""


# A block-diagonal matrix over a layout, symmetric or lower triangular, stored as the backend likes.
Blocks = Any


@dataclass(frozen=True, eq=False)
class BlockRows:
    """Independent blocks of rows, on the device. Counted rows are conditioned on earlier ones."""

    layout: Layout
    X: Array
    y: Array
    known_noise: Array
    weights: Array  # They divide the kernel's noise. None means that all are 1.
    counted: np.ndarray  # On the host: whether each row's likelihood is wanted


@dataclass(frozen=True, eq=False)
class Neg2LogLikelihood:
    """Twice the negative log likelihood of one output, less its constant, with its derivatives."""

    value: float
    gradients: np.ndarray  # These come through the blocks, in the layout of `contract_gradient`.
    diagonal_gradient: float  # In a noise that is added to every row alike
    noise_gradient: float  # In the kernel's own noise, which each row's weight divides
    precision_trace: float = math.inf  # Of the counted rows, if the backend finds it on the way


class FusedLikelihood(Protocol):
    """Does in a few calls what `likelihood.closed_form` does step by step."""

    def __call__(
        self, kernel: FlatKernel, centre: np.ndarray, jitter: float, dtype: DTypeLike
    ) -> Neg2LogLikelihood | None:
        """Operands and results are on the host. It returns None if a factorisation fails."""


class Backend(Protocol):
    name: str  # "cpu" or "cuda"
    xp: Any
    # How many steps CG takes between two reads of its residual. A GPU idles during each read.
    check_interval: int
    # Whether the device has memory of its own, so that `to_device` costs a transfer.
    has_own_memory: bool
    # Whether float64 is so slow that the full-scale approximation should work in float32 where it
    # can.
    has_slow_float64: bool
    # How many arrays of a matrix's size are held while it is factorised, the matrix included.
    factor_copies: int
    # The most rows of a matrix that it can factorise, however much memory there is.
    widest_factor: int

    # Housekeeping

    def session(self) -> AbstractContextManager[Any]:
        """Wraps all work on the backend. May be nested, and entered by several threads."""

    def annotate(self, label: str) -> AbstractContextManager[Any]:
        """Names a range of work for a profiler."""

    def to_device(self, array: np.ndarray, dtype: DTypeLike | None = None) -> Array:
        """A C-contiguous array on the device. It may share memory with ``array``."""

    def to_host(self, array: Array) -> np.ndarray: ...

    def fetch(self, *arrays: Array) -> list[np.ndarray]:
        """`to_host` of each array, with one wait for the device between them."""

    def release_memory(self) -> None:
        """Give the device back the memory that arrays have used and no longer need."""

    def free_bytes(self) -> int:
        """The memory that can still be allocated on the device."""

    def chunk_bytes(self) -> int:
        """How large the temporary arrays of one chunk of work should be."""

    def extra_budget(self, dtype: DTypeLike) -> float:
        """How many kernel evaluations refinement may spend here, beyond those of a CPU.

        It follows from the device's properties and never from a timing, so that results repeat.
        """

    def side_by_side(
        self, work: Callable[["Backend", Any], Any], tasks: Iterable[Any]
    ) -> Iterator[Any]:
        """Yield ``work(backend, task)`` for each task, in order. The tasks must be independent.

        Tasks may run at the same time, each on a copy of this backend that has one thread.
        """

    # Dense algebra

    def columnwise(
        self, formula: Formula, vectors: Operands, columns: Operands
    ) -> tuple[Operands, Operands]:
        """``formula(vectors, columns)`` in one pass. The `columnwise` module has the rules."""

    def matmul(self, left: Array, right: Array) -> Array:
        """The product of two matrices."""

    def column_dots(self, left: Array, right: Array) -> Array:
        """The dot product of each pair of columns of two (n, k) arrays, summed in float64."""

    def inverse_cholesky(self, matrix: Array) -> Array:
        """The lower triangular ``W`` with ``W matrix W^T = I``. May overwrite ``matrix``.

        Raises `NotPositiveDefiniteError` if there is none, or it is not finite.
        """

    # Kernel tiles

    def covariance(self, kernel: FlatKernel, left: Array, right: Array) -> Array:
        """``k(left, right)``, of shape (len(left), len(right))."""

    def kernel_product(
        self, kernel: FlatKernel, left: Array, right: Array, vectors: Array
    ) -> Array:
        """``k(left, right) @ vectors`` without the matrix. Vectors and result are float64, 2-D."""

    def symmetric_product(
        self, kernel: FlatKernel, points: Array, vectors: Array, part: int = 0, parts: int = 1
    ) -> Array:
        """One of ``parts`` equal terms of ``k(points, points) @ vectors``, float64 and 2-D.

        The terms have the shape of the product, and sum to it.
        """

    def input_gradient(
        self, kernel: FlatKernel, queries: Array, points: Array, weights: Array, index: Array = None
    ) -> Array:
        """``sum_j weights[i, j] * dk(queries[i], points[index[i, j]]) / dqueries[i]``.

        Everything is float64, and the result has the shape of ``queries``. Without an index, ``j``
        runs over all points. ``weights`` may have a single row, which then serves every query.
        """

    # Block-diagonal matrices

    def layout(self, offsets: np.ndarray) -> Layout: ...

    def covariance_blocks(
        self, kernel: FlatKernel, points: Array, diagonal: Array, layout: Layout
    ) -> Blocks:
        """The symmetric diagonal blocks of ``k(points, points) + diag(diagonal)``."""

    def single_block(self, matrix: Array) -> Blocks:
        """A symmetric matrix as the one block of a block-diagonal matrix."""

    def invert_cholesky_blocks(self, blocks: Blocks) -> Blocks:
        """`inverse_cholesky` of each block, with the same error. Uses up ``blocks``."""

    def gram_blocks(self, factor: Blocks, keep: Array = None) -> Blocks:
        """The symmetric ``factor^T diag(keep) factor``, for a boolean ``keep`` of each row.

        Keeps every row by default. Uses up ``factor``.
        """

    def block_diagonal(self, blocks: Blocks) -> Array:
        """The main diagonal, of shape (n,)."""

    def block_product(self, blocks: Blocks, vectors: Array, transpose: bool = False) -> Array:
        """The block-diagonal matrix, or its transpose, times (n, k) vectors."""

    def cluster_sums(self, layout: Layout, weights: Array, vectors: Array) -> Array:
        """``E^T diag(weights) vectors`` in float64, with ``E`` the (n, clusters) indicator."""

    def add_off_diagonal(
        self, layout: Layout, weights: Array, coupling: Array, vectors: Array, out: Array
    ) -> None:
        """Add the rank-1 blocks, ``diag(weights) E coupling E^T diag(weights) vectors``, to out.

        ``coupling`` is float64, of shape (clusters, clusters). ``out`` is C-contiguous.
        """

    def contract_gradient(
        self, kernel: FlatKernel, points: Array, blocks: Blocks, left: Array, right: Array
    ) -> Array:
        """``sum_ij (blocks - left right^T)_ij dk(points_i, points_j)``, over pairs in one block.

        ``blocks`` and ``left right^T`` are symmetric; ``left`` and ``right`` are (n, k), and k may
        be zero. The result is float64, of shape (factors, columns + 2): the derivatives in the log
        of each weight (zero for a dot product), of the shape, and of the scale.
        """

    def fused_likelihood(self, rows: BlockRows) -> FusedLikelihood | None:
        """A shortcut for the likelihood of these rows, if the backend has one for them."""

    # Overlapping neighbourhoods

    def vecchia_factors(
        self,
        kernel: FlatKernel,
        points: Array,
        diagonal: Array,
        features: Array,
        index: Array,
        tail: int,
        out: Array = None,
    ) -> tuple[Array, Array]:
        """The last ``tail`` rows of the inverse Cholesky factor of each ``T[rows][:, rows]``.

        ``T = k(points, points) + diag(diagonal) - features features^T``, where the features are
        (n, r) and r may be zero, and ``rows`` is each row of the (batch, width) index. Padding may
        stand anywhere, and acts as an independent row of variance one. Everything is float64.

        Returns the factors, (batch, tail, width), and a boolean (batch,) that is true wherever the
        factorisation failed. The factors of those hold anything. They are written to ``out``, if
        that is given.

        With float32 features it works in float32, and returns float32 factors.
        """

    def gathered_product(self, factors: Array, index: Array, vectors: Array) -> Array:
        """``factors[b] @ vectors[index[b]]`` in float64, of shape (batch, tail, k).

        Padding reads a row of zeros. Float32 factors from `vecchia_factors` give float32.
        """

    def scattered_product(self, factors: Array, index: Array, values: Array, rows: int) -> Array:
        """The transpose of `gathered_product`: from (batch, tail, k) values to (rows, k).

        The values have the dtype of the factors, and the result is float64.
        A backend may remember how an index transposes, so the index must not be changed later.
        """

    def vecchia_loss(
        self,
        kernel: FlatKernel,
        features: np.ndarray,
        diagonal: np.ndarray,
        values: np.ndarray,
        index: np.ndarray,
        score: Score | None = None,
        dtype: Any = np.float64,
    ) -> VecchiaLoss:
        """Predict the last row of each set from the others, and differentiate a loss of that.

        Each row of the (batch, width) ``index`` is a set, without padding and of width 2 to 64.
        ``values`` is (n, outputs), and ``diagonal`` is each row's noise. The kernel is a sum of
        stationary terms of one factor each. Without a ``score`` there is no loss and no gradient.
        The ``features`` are not points: every term scales the same columns by its own weights.
        Operands and results are float64 and on the host. The work between them may be done in
        ``dtype``, which only the CPU does. A set that is not positive definite gives NaN.
        """

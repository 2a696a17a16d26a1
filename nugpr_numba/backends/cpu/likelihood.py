"""The likelihood of small blocks and its gradient, one block at a time.

`training.closed_form` makes six passes over all the blocks, which do not fit in the cache. Here a
block is built, factorised and contracted before the next one is touched. With ``W`` the own rows of
the inverse factor, ``b`` the solution on the earlier rows and ``z = b + W^T W y`` that on all of
them, the derivative of a block's energy in its entries is ``W^T W - z z^T + b b^T``.

Coupled blocks have no earlier rows, and take two passes, since ``z`` depends on all of them. Their
formulas are those of `training.closed_form.clustered_evaluation`.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg.lapack import dpotrf, dtrtri

from nugpr_numba.backends.cpu.blocks import FIRST, SIZE
from nugpr_numba.backends.cpu.compiler import compiled, inlined, subroutine
from nugpr_numba.backends.cpu.layout import CpuLayout
from nugpr_numba.backends.cpu.simd import (
    flush_subnormals,
    lanes,
    load,
    restore_subnormals,
    splat,
    store,
    total,
)
from nugpr_numba.backends.cpu.small import (
    MOST_ROWS,
    cholesky,
    fill_upper,
    gather_points,
    last_columns,
    new_matrix,
    row_sums,
    shift_of,
    solve_leading,
)
from nugpr_numba.backends.cpu.strips import add_slopes, new_slope_sums, new_strip
from nugpr_numba.backends.cpu.threads import split
from nugpr_numba.backends.interface import Energy
from nugpr_numba.kernels.flat import FlatKernel

_MOST_COUPLED = 64  # Their inverses are all kept between the two passes.
# The rows of a block's vectors. `_contract` reads the first two.
_SOLVED, _OTHER, _TARGET, _SCALES = range(4)
# The sums of a task. Half of the slopes in the kernel follow.
_ENERGY, _PRECISION, _NOISE_SLOPE, _SLOPES = range(4)


@subroutine
def _invert(
    table: np.ndarray,
    operands: tuple[np.ndarray, ...],
    rows: np.ndarray,
    first_own: int,
    scratch: tuple[np.ndarray, ...],
    own: np.ndarray,
    vectors: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Write ``W`` to ``own`` and y to ``vectors``. Add up the log pivots and the precision."""
    (points, diagonal, y), (near, strip, factor, inverse) = operands, scratch[:4]
    size, scales, width = len(rows), vectors[_SCALES], lanes(own)
    shift, squares = shift_of(own, size), splat(own, 0.0)
    fill_upper(table, points, diagonal, rows, near, strip, factor)
    if not cholesky(factor, 0, size, scales):
        out[_ENERGY] = math.nan
        return False
    last_columns(factor, size, size - first_own, scales, inverse)
    for band in range(0, shift + size, width):
        store(vectors[_TARGET], band, splat(own, 0.0))
    for slot in range(size):
        vectors[_TARGET, shift + slot] = y[rows[slot]] if rows[slot] >= 0 else 0.0
    for slot in range(first_own, size):
        line = own[slot - first_own]
        for band in range(0, shift + size, width):
            store(line, band, splat(own, 0.0))
        for other in range(slot + 1):
            line[np.uintp(shift + other)] = inverse[np.uintp(other), np.uintp(shift + slot)]
        for band in range(0, shift + slot + 1, width):
            squares = squares + load(line, band) * load(line, band)
        out[_ENERGY] -= 2.0 * math.log(np.float64(scales[slot]))
    out[_PRECISION] += total(squares)
    return True


@subroutine
def _add_solution(
    own: np.ndarray, size: int, first_own: int, target: np.ndarray, solved: np.ndarray
) -> float:
    """Add ``W^T W target`` to ``solved``, and return the squared norm of ``W target``."""
    width, shift, energy = lanes(own), shift_of(own, size), 0.0
    for slot in range(first_own, size):
        line, dot = own[slot - first_own], splat(own, 0.0)
        for band in range(0, shift + slot + 1, width):
            dot = dot + load(line, band) * load(target, band)
        whitened = total(dot)
        energy += np.float64(whitened) ** 2
        for band in range(0, shift + slot + 1, width):
            store(solved, band, load(solved, band) + splat(own, whitened) * load(line, band))
    return energy


@subroutine
def _contract(
    table: np.ndarray,
    size: int,
    first_own: int,
    scratch: tuple[np.ndarray, ...],
    own: np.ndarray,
    vectors: np.ndarray,
    amount: float,
    out: np.ndarray,
) -> None:
    """Add the slopes through ``W^T W - z z^T + amount b b^T``. The points must be in the strips."""
    (near, strip), (weights, parts, sums) = scratch[:2], scratch[4:]
    width, stride, shift = lanes(own), own.shape[1], shift_of(own, size)
    for row in range(0, size, 2):
        column, skipped = shift + row, max(row - first_own, 0)
        top, depth = skipped * stride, size - first_own - skipped
        for band in range(0, column + 2, width):
            one, other = row_sums(own, top + column, 1, stride, own, top + band, depth)
            z, b = load(vectors, band), splat(own, amount) * load(vectors, stride + band)
            one = one - splat(z, vectors[0, column]) * z + splat(z, vectors[1, column]) * b
            other = other - splat(z, vectors[0, column + 1]) * z
            store(weights, band, one)
            store(weights, stride + band, other + splat(z, vectors[1, column + 1]) * b)
        for line in range(2):
            end, amounts = column + line + 1, weights[line]
            out[_NOISE_SLOPE] += amounts[end - 1]
            amounts[end - 1] *= 0.5  # The caller doubles the sum, but the diagonal counts once.
            store(amounts, end, splat(amounts, 0.0))
            add_slopes(table, near[end - 1], strip, end, amounts, False, parts, sums)
    for entry in range(len(out) - _SLOPES):
        out[_SLOPES + entry] += total(load(sums, entry * width))
        store(sums, entry * width, splat(sums, 0.0))


@inlined
def _list_rows(piece: np.ndarray, rows: np.ndarray) -> int:
    """Write a block's rows, and return their number. An odd block gets an independent row in front."""
    extra, rows[0] = piece[SIZE] % 2, -1
    for at in range(piece[SIZE]):
        rows[extra + at] = piece[FIRST] + at
    return extra + piece[SIZE]


@compiled
def _add_blocks(
    table: np.ndarray,
    operands: tuple[np.ndarray, ...],
    pieces: np.ndarray,
    own_counts: np.ndarray,
    spare_rows: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    own: np.ndarray,
    vectors: np.ndarray,
    out: np.ndarray,
) -> None:
    saved, (solved, earlier, y) = flush_subnormals(), (vectors[0], vectors[1], vectors[2])
    for at in range(len(pieces)):
        rows = spare_rows[: _list_rows(pieces[at], spare_rows)]
        size, first_own = len(rows), len(rows) - own_counts[at]
        if not _invert(table, operands, rows, first_own, scratch, own, vectors, out):
            break
        solve_leading(scratch[2], size, first_own, vectors[_SCALES], y, earlier)
        for band in range(0, shift_of(own, size) + size, lanes(own)):
            store(solved, band, load(earlier, band))
        out[_ENERGY] += _add_solution(own, size, first_own, y, solved)
        _contract(table, size, first_own, scratch, own, vectors, 1.0, out)
    restore_subnormals(saved)


@compiled
def _solve_coupled(
    table: np.ndarray,
    operands: tuple[np.ndarray, ...],
    pieces: np.ndarray,
    spare_rows: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    inverses: np.ndarray,
    solutions: np.ndarray,
    out: np.ndarray,
) -> None:
    """Keep each block's ``W``. Its ``solutions``, which must be zero, get those of y and of ones."""
    saved = flush_subnormals()
    for at in range(len(pieces)):
        rows, own, vectors = (
            spare_rows[: _list_rows(pieces[at], spare_rows)],
            inverses[at],
            solutions[at],
        )
        size, extra, target = len(rows), pieces[at, SIZE] % 2, vectors[_TARGET]
        if not _invert(table, operands, rows, extra, scratch, own, vectors, out):
            break
        out[_ENERGY] += _add_solution(own, size, extra, target, vectors[_SOLVED])
        for slot in range(extra, size):
            target[shift_of(own, size) + slot] = 1.0
        _add_solution(own, size, extra, target, vectors[_OTHER])
    restore_subnormals(saved)


@compiled
def _contract_coupled(
    table: np.ndarray,
    points: np.ndarray,
    pieces: np.ndarray,
    spare_rows: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    inverses: np.ndarray,
    solutions: np.ndarray,
    amounts: np.ndarray,
    out: np.ndarray,
) -> None:
    saved = flush_subnormals()
    for at in range(len(pieces)):
        rows, extra = spare_rows[: _list_rows(pieces[at], spare_rows)], pieces[at, SIZE] % 2
        gather_points(points, rows, scratch[0], scratch[1])
        _contract(table, len(rows), extra, scratch, inverses[at], solutions[at], amounts[at], out)
    restore_subnormals(saved)


def can_fuse(layout: CpuLayout, y: np.ndarray, counted: np.ndarray | None) -> bool:
    """Whether these are several small blocks, each of which ends in its counted rows."""
    if y.shape[1] > 1 or len(layout.sizes) < 2 or layout.sizes.max() > MOST_ROWS:
        return False
    if counted is None:
        return len(layout.sizes) <= _MOST_COUPLED
    last_counted = np.flatnonzero(counted[:-1] & ~counted[1:]) + 1
    return bool(np.isin(last_counted, layout.offsets).all())


class BlockLikelihood:
    """The `FusedLikelihood` of rows for which `can_fuse` holds."""

    def __init__(
        self,
        run: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]],
        layout: CpuLayout,
        X: np.ndarray,
        y: np.ndarray,
        known_noise: np.ndarray,
        counted: np.ndarray | None,
    ) -> None:
        self._run, self._X, self._y, self._known_noise = run, X, y[:, 0], known_noise
        self._pieces, self._size = layout.whole_blocks, int(layout.sizes.max())
        self._tasks = split(layout.sizes**2 * (layout.sizes + 200.0))
        counted = np.ones(len(X), bool) if counted is None else counted
        self._own_counts = np.add.reduceat(counted, layout.offsets[:-1], dtype=np.intp)
        # Fresh memory costs a page fault for every few rows, so evaluations share theirs.
        self._spares: dict[Any, list[Any]] = defaultdict(list)

    def _matrix(self, rows: int, dtype: np.dtype) -> np.ndarray:
        """A row has room for one vector past its end, which `_contract` clears."""
        return new_matrix(rows, self._size + 1, dtype, 1)

    @contextmanager
    def _borrowed(self, key: Any, make: Callable[[], Any]) -> Iterator[Any]:
        try:
            item = self._spares[key].pop()
        except IndexError:
            item = make()
        yield item
        self._spares[key].append(item)

    def _summed(self, kernel: FlatKernel, points: np.ndarray, work: Callable[..., None]) -> Any:
        """Add up the sums that ``work(blocks, rows, scratch, own, vectors, out)`` gives each task."""
        size, dtype, (factors, columns) = self._size, points.dtype, kernel.weights.shape

        def make() -> tuple[Any, ...]:
            *matrices, own, vectors = (self._matrix(h, dtype) for h in (size, size, 2, size, 4))
            strips = new_strip(points, size + 1), new_strip(points, size + 1)
            scratch = *strips, *matrices, *new_slope_sums(kernel, dtype)
            return np.empty(size + 1, np.int32), scratch, own, vectors

        def add(blocks: slice) -> np.ndarray:
            out = np.zeros(_SLOPES + factors * (columns + 2))
            with self._borrowed((dtype, factors), make) as buffers:
                work(blocks, *buffers, out)
            return out

        return np.sum(self._run(add, self._tasks), axis=0)

    def _coupled(
        self, kernel: FlatKernel, operands: tuple[np.ndarray, ...], coupling: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        count, height, dtype = len(self._pieces), self._size + self._size % 2, operands[0].dtype
        solutions = self._matrix(4 * count, dtype).reshape(count, 4, -1)

        def solve(some: slice, rows: Any, scratch: Any, *rest: np.ndarray) -> None:
            kept = inverses[some], solutions[some]
            _solve_coupled(
                kernel.table, operands, self._pieces[some], rows, scratch, *kept, rest[-1]
            )

        def contract(some: slice, rows: Any, scratch: Any, *rest: np.ndarray) -> None:
            kept, pieces = (inverses[some], solutions[some], amounts[some]), self._pieces[some]
            _contract_coupled(kernel.table, operands[0], pieces, rows, scratch, *kept, rest[-1])

        with self._borrowed(dtype, lambda: self._matrix(count * height, dtype)) as matrix:
            inverses = matrix.reshape(count, height, -1)
            totals = self._summed(kernel, operands[0], solve)
            t, D = solutions[:, :2].sum(axis=2, dtype=np.float64).T
            if not (np.isfinite(totals).all() and (D > 0).all()):
                return np.nan * totals, None
            root = np.sqrt(D)
            small, failure = dpotrf(np.eye(count) + root[:, None] * coupling * root, lower=True)
            if failure:
                return np.nan * totals, None
            half = dtrtri(small, lower=True)[0] * root
            P = half.T @ half
            c = coupling @ (e := P @ (t / D))
            totals[_ENERGY] += 2.0 * np.log(small.diagonal()).sum() - t @ c
            solutions[:, _SOLVED] -= c[:, None] * solutions[:, _OTHER]
            amounts = (P.diagonal() - D) / D / D
            return totals + self._summed(kernel, operands[0], contract), P - np.outer(e, e)

    def __call__(
        self,
        kernel: FlatKernel,
        centre: np.ndarray,
        shared_noise: float,
        dtype: DTypeLike,
        coupling: np.ndarray | None,
    ) -> Energy | None:
        points = np.ascontiguousarray(kernel.embed(self._X, centre), dtype)
        operands = points, (self._known_noise + shared_noise).astype(dtype), self._y.astype(dtype)

        def add(some: slice, *rest: Any) -> None:
            _add_blocks(kernel.table, operands, self._pieces[some], self._own_counts[some], *rest)

        if coupling is None:
            totals, in_coupling = self._summed(kernel, points, add), None
        else:
            totals, in_coupling = self._coupled(kernel, operands, coupling)
        if not np.isfinite(totals).all():
            self._spares.clear()  # A NaN that is left in them would spoil the next evaluation.
            return None
        slopes = 2.0 * totals[_SLOPES:].reshape(len(kernel.weights), -1)
        return Energy(
            totals[_ENERGY], slopes, totals[_NOISE_SLOPE], in_coupling, totals[_PRECISION]
        )

"""Small sets of rows under ``T = K + D - U U^T``, the part that the inducing points leave."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from nugpr_numba._utils.slicing import spans
from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.errors import NotPositiveDefiniteError
from nugpr_numba.gp.linalg.precision import NOISE_FLOOR, with_jitter
from nugpr_numba.gp.posterior.inducing_points import InducingPoints
from nugpr_numba.gp.posterior.system import KernelSystem

_SPARSE = 64  # With this many rows for each entry of an index, a sort beats a pass over the rows.
_KEPT_BYTES = 48 << 20


@dataclass(frozen=True, eq=False)
class ConditioningSets:
    """The points that some sets use, on the device: training rows first, then new points."""

    backend: Backend
    system: KernelSystem
    inducing: InducingPoints
    sets: slice  # This says which of the caller's sets the batch covers.
    rows: Array  # These are the training rows that it uses.
    index: Array  # These are the sets, with their points numbered within the batch.
    points: Array
    diagonal: Array
    features: Array  # If these are float32, so are the factors.

    def _attempt(
        self, features: Array, diagonal: Array, index: Array, tail: int, out: Array = None
    ) -> tuple[Array, Array]:
        kernel = self.system.kernel
        return self.backend.vecchia_factors(
            kernel, self.points, diagonal, features, index, tail, out
        )

    def _mended(self, factors: Array, failed: np.ndarray) -> Array:
        """Factorise the sets that failed again, in float64 and with more and more jitter."""
        backend, features, again = self.backend, self.features, np.flatnonzero(failed)
        if not len(again):
            return factors
        if features.dtype != np.float64:
            features = self.inducing.features(backend, self.system, self.points)

        def attempt(fraction: float) -> Array:
            nonlocal again
            sets, tail = backend.to_device(again), factors.shape[1]
            diagonal = self.diagonal + fraction * self.system.signal
            factors[sets], still_failed = self._attempt(features, diagonal, self.index[sets], tail)
            again = again[backend.to_host(still_failed)]
            if len(again):
                raise NotPositiveDefiniteError
            return factors

        return with_jitter(attempt)

    def factors(self, tail: int, out: Array = None) -> Array:
        """Return `Backend.vecchia_factors` of the sets, with any failure mended."""
        factors, failed = self._attempt(self.features, self.diagonal, self.index, tail, out)
        return self._mended(factors, self.backend.to_host(failed))

    def read(self, answer: Callable[["Innovations"], list[Array]]) -> list[np.ndarray]:
        """Return on the host what ``answer`` makes of the innovations.

        A set hardly ever fails, so the answers are made before that is known, which saves a wait.
        """
        factors, failed = self._attempt(self.features, self.diagonal, self.index, 1)
        with np.errstate(all="ignore"):
            failed, *answers = self.backend.fetch(failed, *answer(Innovations.of(self, factors)))
        if not failed.any():
            return answers
        return self.backend.fetch(*answer(Innovations.of(self, self._mended(factors, failed))))

    def values(self, vectors: Array) -> Array:
        """Cut vectors over all the training rows down to the batch. New points get zeros."""
        if len(self.points) == len(self.rows):
            return vectors[self.rows]
        padding = self.backend.xp.zeros((len(self.points) - len(self.rows), vectors.shape[1]))
        return self.backend.xp.concatenate([vectors[self.rows], padding])


def renumber(index: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return which of ``count`` rows an index uses, and the same index into just those rows."""
    if count > _SPARSE * index.size:
        used, numbers = np.unique(np.append(index, -1), return_inverse=True)
        return used[1:], (numbers[:-1] - 1).astype(np.int32).reshape(index.shape)
    is_used = np.zeros(count + 1, bool)  # Padding lands in the last slot.
    is_used[index] = True
    used, numbers = np.flatnonzero(is_used[:-1]), np.empty(count + 1, np.int32)
    numbers[used], numbers[-1] = np.arange(len(used)), -1
    return used, numbers[index]


def most_points(backend: Backend, inducing: InducingPoints) -> int:
    """How many points of a batch fit in memory with their features."""
    return backend.chunk_bytes() // (4 * len(inducing.rows))


def _features(
    backend: Backend,
    system: KernelSystem,
    inducing: InducingPoints,
    rows: Array,
    points: Array,
    dtype: Any,
) -> Array:
    """Return the features of a batch's points, of which the first are these training rows.

    In many columns every batch reaches much of the data. The features of all rows are then kept, if
    they are small.
    """
    if 3 * len(rows) < len(system) or 8 * len(system) * inducing.rank > _KEPT_BYTES:
        return inducing.features(backend, system, points, dtype)
    make = partial(inducing.features, backend, system, system.points(backend), dtype)
    features = system.remember_on(backend, (inducing, dtype), make)[rows]
    if len(points) == len(rows):
        return features
    new = inducing.features(backend, system, points[len(rows) :], dtype)
    return backend.xp.concatenate([features, new])


def conditioning_sets(
    backend: Backend,
    system: KernelSystem,
    inducing: InducingPoints,
    index: np.ndarray,
    X: np.ndarray | None = None,
    nugget: float = 0.0,
    most_sets: int | None = None,
    dtype: Any = np.float64,
) -> Iterator[ConditioningSets]:
    """Cover the sets of ``index``, in which ``len(system) + i`` stands for the new point ``X[i]``.

    New points get a ``nugget`` on their diagonal, to keep the factorisation from failing.
    """
    X = system.data.X[:0] if X is None else X
    pending = spans(len(index), most_sets or len(index))[::-1]
    while pending:
        sets = pending.pop()
        used, own_index = renumber(index[sets], len(system) + len(X))
        if len(used) > most_points(backend, inducing) and len(own_index) > 1:
            middle = (sets.start + sets.stop) // 2
            pending += [slice(middle, sets.stop), slice(sets.start, middle)]
            continue
        rows, new = np.split(used, [np.searchsorted(used, len(system))])
        new_X = X[new - len(system)]
        nuggets = nugget + NOISE_FLOOR * system.kernel.prior_variance(new_X)
        device_rows, sets_index = backend.to_device(rows), backend.to_device(own_index)
        if backend.has_own_memory:  # The training rows are already there, so they are not sent.
            points = system.points(backend)[device_rows]
            diagonal = system.on_device(backend, "diagonal")[device_rows]
            if len(new):
                points = backend.xp.concatenate([points, system.embed(backend, new_X)])
                diagonal = backend.xp.concatenate([diagonal, backend.to_device(nuggets)])
        else:
            points = system.embed(backend, np.concatenate([system.data.X[rows], new_X]))
            diagonal = np.concatenate([system.diagonal[rows], nuggets])
        features = _features(backend, system, inducing, device_rows, points, dtype)
        yield ConditioningSets(
            backend, system, inducing, sets, device_rows, sets_index, points, diagonal, features
        )


@dataclass(frozen=True, eq=False)
class Innovations:
    """What is left of the last point of each set, given the others, under ``T``."""

    batch: ConditioningSets
    # Each line of the (sets, 1, width) filter holds the negated kriging weights, and then a one.
    filter: Array
    variance: Array  # This has a value for each set, which includes the last point's own noise.

    @classmethod
    def of(cls, batch: ConditioningSets, last_rows: Array = None) -> "Innovations":
        last_rows = batch.factors(1) if last_rows is None else last_rows
        pivots = last_rows[:, :, -1:]
        return cls(batch, last_rows / pivots, pivots[:, 0, 0] ** -2.0)

    def filtered(self, values: Array) -> Array:
        """Return the value at each set's last point, less its prediction from the others."""
        return self.batch.backend.gathered_product(self.filter, self.batch.index, values)[:, 0]

    @property
    def latent_variance(self) -> Array:
        own = self.batch.diagonal[self.batch.index[:, -1]]
        return self.batch.backend.xp.maximum(self.variance - own, 0.0)

"""Small sets of rows under ``T = K + D - U U^T``, the part that the landmarks leave."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nugpr_numba.backends.interface import Array, Backend
from nugpr_numba.errors import NotPositiveDefiniteError
from nugpr_numba.linalg.precision import JITTER_LADDER, NOISE_FLOOR
from nugpr_numba.posterior.landmarks import Landmarks
from nugpr_numba.posterior.system import KernelSystem
from nugpr_numba.runtime.slicing import spans


@dataclass(frozen=True, eq=False)
class Patch:
    """The points that some sets use, on the device: training rows first, then new points."""

    backend: Backend
    system: KernelSystem
    sets: slice  # Which of the caller's sets these are
    rows: Array  # The training rows
    index: Array  # The sets, numbered within the patch
    points: Array
    diagonal: Array
    features: Array

    def factors(self, tail: int) -> Array:
        """`Backend.conditional_factors`. A set that fails is tried again with jitter."""
        backend, kernel = self.backend, self.system.kernel

        def attempt(index: Array, jitter: float) -> tuple[Array, Array]:
            operands = (self.points, self.diagonal + jitter, self.features, index)
            return backend.conditional_factors(kernel, *operands, tail)

        factors, failed = attempt(self.index, 0.0)
        again = np.flatnonzero(backend.to_host(failed))
        for share in JITTER_LADDER:
            if len(again):
                sets = backend.to_device(again)
                factors[sets], failed = attempt(self.index[sets], share * self.system.signal)
                again = again[backend.to_host(failed)]
        if len(again):
            raise NotPositiveDefiniteError.beyond_jitter(JITTER_LADDER[-1])
        return factors

    def values(self, vectors: Array) -> Array:
        """From vectors over all the training rows, those over the patch. New points get zeros."""
        padding = self.backend.xp.zeros((len(self.points) - len(self.rows), vectors.shape[1]))
        return self.backend.xp.concatenate([vectors[self.rows], padding])


def renumber(index: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of ``count`` rows an index uses, and the index into just those."""
    used = np.zeros(count + 1, bool)  # Padding lands in the last slot.
    used[index] = True
    numbers = np.cumsum(used, dtype=np.int32) - 1
    numbers[-1] = -1
    return np.flatnonzero(used[:-1]), numbers[index]


def most_points(backend: Backend, landmarks: Landmarks) -> int:
    """How many points of a patch fit in memory with their features."""
    return backend.chunk_bytes() // (4 * len(landmarks.rows))


def patches(
    backend: Backend,
    system: KernelSystem,
    landmarks: Landmarks,
    index: np.ndarray,
    X: np.ndarray | None = None,
    nugget: float = 0.0,
    most_sets: int | None = None,
) -> Iterator[Patch]:
    """Cover the sets of ``index``, in which ``len(system) + i`` stands for the new point ``X[i]``.

    New points get a ``nugget`` on their diagonal, to keep the factorisation from failing.
    """
    X = system.data.X[:0] if X is None else X
    pending = spans(len(index), most_sets or len(index))[::-1]
    while pending:
        sets = pending.pop()
        used, own_index = renumber(index[sets], len(system) + len(X))
        if len(used) > most_points(backend, landmarks) and len(own_index) > 1:
            middle = (sets.start + sets.stop) // 2
            pending += [slice(middle, sets.stop), slice(sets.start, middle)]
            continue
        rows, new = np.split(used, [np.searchsorted(used, len(system))])
        new_X = X[new - len(system)]
        nuggets = nugget + NOISE_FLOOR * system.kernel.prior_variance(new_X)
        points = system.embed(backend, np.concatenate([system.data.X[rows], new_X]))
        yield Patch(
            backend,
            system,
            sets,
            backend.to_device(rows),
            backend.to_device(own_index),
            points,
            backend.to_device(np.concatenate([system.diagonal[rows], nuggets])),
            landmarks.features(backend, system, points),
        )


@dataclass(frozen=True, eq=False)
class Innovations:
    """What is left of the last point of each set, given the others, under ``T``."""

    patch: Patch
    filter: Array  # (sets, 1, width): minus the kriging weights, then one
    variance: Array  # (sets,), with the last point's own diagonal

    @classmethod
    def of(cls, patch: Patch, last_rows: Array = None) -> "Innovations":
        last_rows = patch.factors(1) if last_rows is None else last_rows
        pivots = last_rows[:, :, -1:]
        return cls(patch, last_rows / pivots, pivots[:, 0, 0] ** -2.0)

    def filtered(self, values: Array) -> Array:
        """Values over the patch, at each last point, less their prediction from the others."""
        return self.patch.backend.gathered_product(self.filter, self.patch.index, values)[:, 0]

    @property
    def latent_variance(self) -> Array:
        own = self.patch.diagonal[self.patch.index[:, -1]]
        return self.patch.backend.xp.maximum(self.variance - own, 0.0)

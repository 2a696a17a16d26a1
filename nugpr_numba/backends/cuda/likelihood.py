"""The likelihood of a sample of small clusters and its gradient, in ten launches and one wait.

Training evaluates it some seventy times, and each is too small to fill a GPU. Its time is therefore
that of starting the work, which takes over a hundred launches in `training.closed_form`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from nugpr_numba.backends.cuda import covariances
from nugpr_numba.backends.cuda.blocks import GroupedLayout
from nugpr_numba.backends.cuda.cholesky import Factoriser
from nugpr_numba.backends.cuda.jit import likelihood as likelihood_jit
from nugpr_numba.backends.cuda.jit.likelihood import (
    MOST_COUPLED,
    MOST_ROWS,
    NEG2_LOG_LIKELIHOOD,
    SUMS,
)
from nugpr_numba.backends.cuda.jit.tiles import BLOCK
from nugpr_numba.backends.cuda.launch import Launcher
from nugpr_numba.backends.cuda.memory import DeviceMemory
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.interface import Array, Neg2LogLikelihood


def can_fuse(layout: GroupedLayout, is_coupled: bool) -> bool:
    clusters, width = layout.groups[0].index.shape
    is_small = width <= MOST_ROWS and not (is_coupled and clusters > MOST_COUPLED)
    return is_small and len(layout.groups) == 1


@dataclass(frozen=True, eq=False)
class BlockLikelihood:
    """The `FusedLikelihood` of a layout for which `can_fuse` holds."""

    launch: Launcher
    factoriser: Factoriser
    memory: DeviceMemory
    layout: GroupedLayout
    X: Array
    known_noise: Array
    counted: Array  # It is an int32 for each row.
    targets: Array  # For coupled clusters, a column of ones comes before y.
    outputs: int

    def _embed(
        self, kernel: FlatKernel, centre: np.ndarray, shared_noise: float, dtype: DTypeLike
    ) -> tuple[Array, Array]:
        xp, rows = self.launch.xp, len(self.X)
        numbers = np.broadcast_arrays(kernel.origins(centre), kernel.weights, shared_noise)
        points, noise = xp.empty((rows, kernel.weights.size), dtype), xp.empty(rows, dtype)
        arguments = self.X, self.known_noise, xp.asarray(np.array(numbers)), points, noise
        self.launch.over(self.X.shape, likelihood_jit.embed_rows, *arguments)
        return points, noise

    def __call__(
        self,
        kernel: FlatKernel,
        centre: np.ndarray,
        shared_noise: float,
        dtype: DTypeLike,
        coupling: np.ndarray | None,
    ) -> Neg2LogLikelihood | None:
        launch, xp, offsets = self.launch, self.launch.xp, self.layout.device_offsets
        index, (rows, count) = self.layout.groups[0].index, self.targets.shape
        clusters, width = index.shape
        points, noise = self._embed(kernel, centre, shared_noise, dtype)
        stack = covariances.indexed(launch, kernel, points, noise, index)
        factors, status = self.factoriser.inverse_rows(stack, width, checks=False)

        left, right = xp.empty((2, rows, 2 * count), dtype)
        figures = [xp.empty((clusters, SUMS + count), np.float64)]
        arguments = factors, offsets, self.counted, self.targets, self.outputs, left, right
        launch(likelihood_jit.solve_blocks, (clusters,), BLOCK, *arguments, figures[0])
        if coupling is not None:
            solved, (left, right) = right, xp.empty((2, rows, count), dtype)
            figures.append(xp.empty((clusters, clusters + count), np.float64))
            operands = xp.asarray(coupling, order="C"), offsets, figures[0], solved, left, right
            launch(likelihood_jit.couple_blocks, (clusters,), BLOCK, *operands, figures[1])
        precision = xp.matmul(factors.transpose(0, 2, 1), factors, out=stack)
        gradients = covariances.contraction(launch, kernel, points, index, precision, left, right)

        status, gradients, *figures = self.memory.fetch(status, gradients, *figures)
        if status.any() or not all(np.isfinite(each).all() for each in (gradients, *figures)):
            return None
        coupling_gradients = None
        if coupling is not None:
            P, e = np.hsplit(figures[1][:, 1:], [clusters])
            coupling_gradients = (P + P.T) / 2 - e @ e.T / self.outputs
        value = sum(float(each[:, NEG2_LOG_LIKELIHOOD].sum()) for each in figures)
        return Neg2LogLikelihood(
            value, gradients[:, :-1], float(gradients[0, -1]), coupling_gradients
        )

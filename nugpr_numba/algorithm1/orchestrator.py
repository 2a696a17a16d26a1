"""Algorithm 1 of Zhao and Sarin (2025): Adam on finite differences of a loss estimated by PCG."""

from dataclasses import replace
from functools import partial

import numpy as np

from nugpr_numba.algorithm1.block_preconditioner import BlockPreconditioner
from nugpr_numba.algorithm1.descent import FIRST_STEP, Adam, Softplus, forward_difference
from nugpr_numba.algorithm1.loss import CG_TOLERANCE, estimate_loss
from nugpr_numba.backends.interface import Array
from nugpr_numba.kernels.parameters import Parametrisation
from nugpr_numba.learning.covariance import DeviceRows
from nugpr_numba.learning.history import History, Optimum

PROBES = 8


def algorithm1(
    rows: DeviceRows, start: Optimum, softplus: Softplus, history: History, seed: int
) -> Optimum:
    backend, parametrisation = rows.backend, start.parametrisation
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (len(rows.y), PROBES))
    probes = backend.to_device(signs, np.float32)
    raw = softplus.raw(parametrisation.clip(start.theta))
    adam, steps, gradient = Adam(len(raw)), np.full(len(raw), FIRST_STEP), np.zeros(len(raw))
    best = replace(start, loss=np.inf, rows=rows.partition.rows)

    while history.epochs_left:
        with backend.annotate("epoch"):
            epoch = _Epoch(rows, parametrisation, softplus, raw, probes)
            for which in range(len(raw)):
                rise = partial(epoch.rise, which)
                gradient[which], steps[which] = forward_difference(rise, steps[which])
        theta, loss, shortfall = softplus.theta(raw), epoch.base.loss, epoch.shortfall
        history.record("algorithm1", loss, parametrisation.describe(theta), epoch.iterations)
        del epoch  # Frees the factor before the next is made.

        if loss < best.loss:
            best = replace(best, theta=theta, loss=loss)
        if not (shortfall <= 1 and np.isfinite(gradient).all()):
            return replace(best, shortfall=_stalled(len(history.records), shortfall))
        raw = softplus.capped(raw + adam.step(gradient))
    return replace(best, theta=parametrisation.clip(softplus.theta(raw)), loss=loss)


class _Epoch:
    """One factorisation and the loss there, from which each perturbed solve starts."""

    def __init__(
        self,
        rows: DeviceRows,
        parametrisation: Parametrisation,
        softplus: Softplus,
        raw: np.ndarray,
        probes: Array,
    ) -> None:
        self._parametrisation, self._softplus = parametrisation, softplus
        self._raw, self._probes = raw, probes
        kernel = parametrisation.flat(softplus.theta(raw))
        self._preconditioner = BlockPreconditioner(rows, kernel)
        self.base = estimate_loss(self._preconditioner, kernel, probes)
        self.iterations, self.shortfall = [self.base.solve.iterations], self.base.solve.shortfall

    def rise(self, which: int, step: float) -> float:
        """How much the loss grows when one raw parameter does."""
        raw = self._raw.copy()
        raw[which] += step
        kernel = self._parametrisation.flat(self._softplus.theta(raw))
        with self._preconditioner.backend.annotate(f"perturb {self._parametrisation.names[which]}"):
            moved = estimate_loss(
                self._preconditioner, kernel, self._probes, self.base.solve.solution
            )
        self.iterations.append(moved.solve.iterations)
        self.shortfall = max(self.shortfall, moved.solve.shortfall)
        return moved.loss - self.base.loss


def _stalled(epoch: int, shortfall: float) -> str:
    return (
        f"Algorithm 1 stopped at epoch {epoch}: CG ended with a residual of "
        f"{shortfall * CG_TOLERANCE:.3g}, against {CG_TOLERANCE}. The best epoch is kept. "
        "Standardise X and y, or use dtype='float64' or optimizer='lbfgs'."
    )

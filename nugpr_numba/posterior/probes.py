"""Stand-ins for test points, on which the fit sees how much more work would change its answers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba.backends.interface import Array
from nugpr_numba.posterior.local import LocalPosterior
from nugpr_numba.posterior.patches import Innovations
from nugpr_numba.posterior.system import KernelSystem
from nugpr_numba.teams.team import LocalTeam

_PROBES = 192
USUAL_NEIGHBOURS = 64
_NEIGHBOUR_COUNTS = (USUAL_NEIGHBOURS // 2, USUAL_NEIGHBOURS, 2 * USUAL_NEIGHBOURS)
_WORTHWHILE = 0.02  # Twice the neighbours must remove this share of the predictive variance.
_SLOWEST_FALL = 0.9  # Past this ratio, the gains of about ten more doublings are counted.


def probe_points(team: LocalTeam, system: KernelSystem, seed: int) -> np.ndarray:
    """Move random rows by the gap between two of their neighbours, so they lie as new rows do."""
    X, rng = system.data.X, np.random.default_rng(seed)
    rows = rng.integers(len(X), size=_PROBES)
    nearest = system.nearest(X[rows], 8, team.threads)
    one, other = rng.permuted(nearest, axis=1)[:, [0, -1]].T
    return X[rows] + 0.7 * (X[one] - X[other])


def with_enough_neighbours(
    team: LocalTeam, system: KernelSystem, posterior: LocalPosterior, probes: np.ndarray
) -> tuple[LocalPosterior, float]:
    """Double the neighbours while that pays. Also returns the mean predictive variance."""
    noise, previous = float(np.median(system.diagonal)), None
    for count in _NEIGHBOUR_COUNTS:
        posterior = replace(posterior, neighbours=count)
        variance = noise + posterior.moments(team, system, True, probes)[1]
        if previous is not None and np.mean(1.0 - variance / previous) < _WORTHWHILE:
            break
        previous = variance
    return posterior, float(variance.mean())


def neighbours_for_no_refinement(
    team: LocalTeam,
    system: KernelSystem,
    posterior: LocalPosterior,
    probes: np.ndarray,
    tolerance: Callable[[float], float],
) -> int | None:
    """Return a number of neighbours with which refinement would gain under 1% of the RMSE, if any.

    The squared distance from the exact mean is the predictor's variance less the exact one. That is
    estimated from what doubling the neighbours gains, since those gains fall by a steady ratio.
    ``tolerance`` gives the distance that refinement would leave, from the predictive variance.
    """
    noise = float(np.median(system.diagonal))
    few, usual, many = (
        noise + replace(posterior, neighbours=count).moments(team, system, True, probes)[1].mean()
        for count in _NEIGHBOUR_COUNTS
    )
    gain = abs(usual - many)
    ratio = min(gain / max(few - usual, 1e-300), _SLOWEST_FALL)
    exact = many - gain * ratio / (1.0 - ratio)
    allowed = (1.0 + _WORTHWHILE) * exact + tolerance(usual) ** 2
    pairs = zip(_NEIGHBOUR_COUNTS[1:], (usual, many), strict=True)
    return next((count for count, variance in pairs if variance < allowed), None)


def features_share(
    team: LocalTeam, system: KernelSystem, posterior: LocalPosterior, probes: np.ndarray
) -> float:
    """Return the mean share of the function's variance that comes from not knowing ``b``."""
    backend, total = team.backend, 0.0
    for _, patch in posterior.around(team, system, probes):
        innovations = Innovations.of(patch)
        whole = posterior.variance(backend, innovations, innovations.filtered(patch.features))
        whole, local = backend.fetch(whole, innovations.latent_variance)
        total += float(np.sum((whole - local) / (whole + 1e-300)))
    return total / len(probes)


@dataclass(frozen=True, eq=False)
class Monitor:
    """Gives the mean at the probes under any solution, for next to no work."""

    team: LocalTeam
    system: KernelSystem
    # Each part holds a patch's probes, its filters, the training rows that they read, and its h.
    parts: list[tuple[Array, Array, Array, Array]]

    @classmethod
    def of(
        cls, team: LocalTeam, system: KernelSystem, posterior: LocalPosterior, probes: np.ndarray
    ) -> "Monitor":
        parts = []
        for _, patch in posterior.around(team, system, probes):
            innovations, queries = Innovations.of(patch), patch.points[patch.index[:, -1]]
            weights = team.backend.xp.ascontiguousarray(innovations.filter[:, :, :-1])
            rows = patch.rows[patch.index[:, :-1]].astype(np.int32)
            parts.append((queries, weights, rows, innovations.filtered(patch.features)))
        return cls(team, system, parts)

    def mean(self, alpha: Array, residual: Array, coefficients: Array) -> Array:
        backend, system, means = self.team.backend, self.system, []
        for queries, weights, rows, h in self.parts:
            mean = backend.kernel_product(system.kernel, queries, system.points(backend), alpha)
            near = backend.gathered_product(weights, rows, residual)[:, 0]
            means.append(mean + (backend.matmul(h, coefficients) - near))
        return means[0] if len(means) == 1 else backend.xp.concatenate(means)

"""Stand-ins for test points, on which the fit sees how much more work would change its answers."""

from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba.backends.interface import Array
from nugpr_numba.gp.posterior import mixed
from nugpr_numba.gp.posterior.conditioning import Innovations
from nugpr_numba.gp.posterior.full_scale import FullScalePosterior
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.parallel.executors import LocalExecutor

_PROBES = 192
_CHORDS, _MOST_GAP_PROBES = 512, 64
_GAP_DOUBT = 2.0  # In a gap, the predictive variance is at least this many times the usual one.
USUAL_NEIGHBOURS = 64
_NEIGHBOUR_COUNTS = (USUAL_NEIGHBOURS // 2, USUAL_NEIGHBOURS, 2 * USUAL_NEIGHBOURS)
# The outlook does not show a map's gaps, where more neighbours still help. They cost little there,
# since near points share most of theirs.
_MAP_NEIGHBOURS = 71
# Fewer than these lose too much in gaps. With more, a usual test set costs as much as refinement.
_RIVAL_NEIGHBOURS = np.arange(80, 161, 8)
_WORTHWHILE = 0.02  # Twice the neighbours must remove this fraction of the predictive variance.
# Refinement stops on a cautious estimate. So it leaves about this fraction of its squared
# tolerance.
_LEFT_BY_REFINEMENT = 1 / 3
_SLOWEST_FALL = 0.9  # Past this ratio, the gains of about ten more doublings are counted.


def probe_points(executor: LocalExecutor, system: KernelSystem, seed: int) -> np.ndarray:
    """Move random rows by the gap between two of their neighbours, so they lie as new rows do."""
    X, rng = system.data.X, np.random.default_rng(seed)
    rows = rng.integers(len(X), size=_PROBES)
    nearest = system.nearest(X[rows], 8, executor.threads)
    one, other = rng.permuted(nearest, axis=1)[:, [0, -1]].T
    return X[rows] + 0.7 * (X[one] - X[other])


def _gap_probes(
    executor: LocalExecutor,
    system: KernelSystem,
    posterior: FullScalePosterior,
    variance: float,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Points in the gaps between the rows, if there are any, and their predictive stds.

    They are the loneliest of some points on lines between two rows. ``variance`` is the usual one.
    """
    X, rng = system.data.X, np.random.default_rng(seed)
    one, other = X[rng.integers(len(X), size=(2, _CHORDS))]
    points = one + rng.random((_CHORDS, 1)) * (other - one)
    nearest = system.search.coords[system.nearest(points, 1, executor.threads)[:, 0]]
    distances = np.linalg.norm(system.space.transform(points) - nearest, axis=1)
    points = points[np.argsort(-distances, kind="stable")[:_MOST_GAP_PROBES]]
    variances = posterior.moments(executor, system, True, points)[1] + np.median(system.diagonal)
    is_gap = variances > _GAP_DOUBT * variance
    return points[is_gap], np.sqrt(variances[is_gap])


@dataclass(frozen=True, eq=False)
class Outlook:
    """The parts of the variance at the probes, a row for each of three counts of neighbours."""

    noise: float
    of_remainder: np.ndarray
    of_features: np.ndarray  # This part comes from not knowing ``b``.
    is_map: bool

    @classmethod
    def of(
        cls,
        executor: LocalExecutor,
        system: KernelSystem,
        posterior: FullScalePosterior,
        probes: np.ndarray,
    ) -> "Outlook":
        backend, parts, dtype = executor.backend, [], posterior.precision(executor.backend, system)
        widest = replace(posterior, neighbours=_NEIGHBOUR_COUNTS[-1])
        for _, batch in widest.around(executor, system, probes, dtype=dtype):
            nearest, own, answers = batch.index[:, :-1], batch.index[:, -1:], []
            for count in _NEIGHBOUR_COUNTS:
                index = backend.xp.concatenate([nearest[:, :count], own], axis=1)
                innovations = Innovations.of(replace(batch, index=index))
                if dtype == np.float32:
                    innovations, h = mixed.corrected(innovations)
                else:
                    h = innovations.filtered(batch.features)
                whitened = posterior.whitened(backend, h)
                answers += [innovations.latent_variance, (whitened * whitened).sum(axis=1)]
            parts.append(backend.fetch(*answers))
        joined, is_map = np.concatenate(parts, axis=1), probes.shape[1] == 2
        return cls(float(np.median(system.diagonal)), joined[::2], joined[1::2], is_map)

    @property
    def _variances(self) -> np.ndarray:
        return self.noise + self.of_remainder + self.of_features

    @property
    def far_rows_tell(self) -> bool:
        """Whether the last doubling of the neighbours paid."""
        few, usual, _ = self._variances
        return not np.mean(1.0 - usual / few) < _WORTHWHILE

    @property
    def _choice(self) -> int:
        return 2 if self.far_rows_tell else 1

    @property
    def neighbours(self) -> int:
        return max(_NEIGHBOUR_COUNTS[self._choice], _MAP_NEIGHBOURS * self.is_map)

    @property
    def variance(self) -> float:
        """The mean predictive variance with that many."""
        return float(self._variances[self._choice].mean())

    @property
    def features_fraction(self) -> float:
        """The mean fraction of the function's variance that comes from not knowing ``b``."""
        own, rest = self.of_features[self._choice], self.of_remainder[self._choice]
        return float(np.mean(own / (own + rest + 1e-300)))

    def _fall(self) -> tuple[float, float]:
        """How far the variance with the usual neighbours is above the exact one, and the ratio by
        which each doubling of them shrinks that excess. Three counts reveal the ratio.

        The excess is also the squared distance from the exact mean.
        """
        few, usual, many = self._variances.mean(axis=1)
        gain = abs(usual - many)
        ratio = min(gain / max(few - usual, 1e-300), _SLOWEST_FALL)
        return gain / (1.0 - ratio), ratio

    @property
    def is_near_exact(self) -> bool:
        """Whether the exact GP would predict a new y with an error that is within 1% of ours."""
        return bool(self._fall()[0] < _WORTHWHILE * self._variances[1].mean())

    def neighbours_to_rival(self, tolerance: float) -> int | None:
        """The fewest, if any, whose error in the function is within 1% of a refinement's.

        ``tolerance`` is the distance that refinement would be asked for.
        """
        (excess, ratio), usual = self._fall(), self._variances[1].mean()
        allowed = _WORTHWHILE * (usual - excess - self.noise) + _LEFT_BY_REFINEMENT * tolerance**2
        doublings = np.log2(_RIVAL_NEIGHBOURS / USUAL_NEIGHBOURS)
        enough = _RIVAL_NEIGHBOURS[excess * ratio**doublings < allowed]
        return int(enough[0]) if len(enough) else None


@dataclass(frozen=True, eq=False)
class Monitor:
    """Gives the mean at the probes under any solution, for next to no work."""

    executor: LocalExecutor
    system: KernelSystem
    # Each part holds a batch's probes, its filters, the training rows that they read, and its h.
    parts: list[tuple[Array, Array, Array, Array]]
    order: np.ndarray  # Where each probe is among the means. Those in gaps come last.
    gap_stds: np.ndarray

    @classmethod
    def of(
        cls,
        executor: LocalExecutor,
        system: KernelSystem,
        posterior: FullScalePosterior,
        probes: np.ndarray,
        variance: float,
        seed: int,
    ) -> "Monitor":
        """``variance`` is the predictive one at the probes. More are added in any gaps."""
        in_gaps, gap_stds = _gap_probes(executor, system, posterior, variance, seed)
        parts, covered = [], []
        for own, batch in posterior.around(executor, system, np.concatenate([probes, in_gaps])):
            covered.append(own)
            innovations, queries = Innovations.of(batch), batch.points[batch.index[:, -1]]
            weights = executor.backend.xp.ascontiguousarray(innovations.filter[:, :, :-1])
            rows = batch.rows[batch.index[:, :-1]].astype(np.int32)
            parts.append((queries, weights, rows, innovations.filtered(batch.features)))
        return cls(executor, system, parts, np.argsort(np.concatenate(covered)), gap_stds)

    def sizes(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each output, the RMS of a change in the means: among the rows, and in the gaps.

        The second is in units of the predictive std there.
        """
        usual, in_gaps = np.split(change[self.order], [len(change) - len(self.gap_stds)])
        squares = np.sum((in_gaps / self.gap_stds[:, None]) ** 2, axis=0)
        return np.sqrt(np.mean(usual**2, axis=0)), np.sqrt(squares / max(len(in_gaps), 1))

    def mean(self, alpha: Array, residual: Array, coefficients: Array) -> Array:
        backend, system, means = self.executor.backend, self.system, []
        for queries, weights, rows, h in self.parts:
            mean = backend.kernel_product(system.kernel, queries, system.points(backend), alpha)
            near = backend.gathered_product(weights, rows, residual)[:, 0]
            means.append(mean + (backend.matmul(h, coefficients) - near))
        return means[0] if len(means) == 1 else backend.xp.concatenate(means)

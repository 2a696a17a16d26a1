"""From training rows and a kernel to a posterior: which method, and how much jitter."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from nugpr_numba.errors import JitterWarning, NotPositiveDefiniteError, warn
from nugpr_numba.kernels.flat import FlatKernel
from nugpr_numba.linalg.precision import JITTER_LADDER, NOISE_FLOOR, float32_is_enough, top_up
from nugpr_numba.posterior import mixed
from nugpr_numba.posterior.exact import DensePosterior, IterativePosterior, solve_to_tolerance
from nugpr_numba.posterior.interface import Posterior, Refinement
from nugpr_numba.posterior.landmarks import Landmarks
from nugpr_numba.posterior.local import LocalPosterior
from nugpr_numba.posterior.preconditioner import Preconditioner, build_preconditioner
from nugpr_numba.posterior.probes import (
    USUAL_NEIGHBOURS,
    Monitor,
    probe_points,
    with_enough_neighbours,
)
from nugpr_numba.posterior.refinement import Plan, product_cost, refine
from nugpr_numba.posterior.system import KernelSystem
from nugpr_numba.problem.data import ScaledData
from nugpr_numba.problem.settings import REFINEMENT_BUDGET, Settings
from nugpr_numba.runtime.progress import Progress
from nugpr_numba.teams.team import LocalTeam, Team

_FEWEST_PRODUCTS = 6  # Fewer products gain too little, unless the user has set the budget.
# A mean that is within this share of the predictive std of the exact one adds 0.1% to its error.
_NEGLIGIBLE = 0.05
_FLOAT32_ROWS = 10_000  # Below this, products are too quick for their precision to matter.


@dataclass(frozen=True, eq=False)
class Solution:
    system: KernelSystem
    posterior: Posterior
    refinement: Refinement


def build_posterior(
    team: Team,
    data: ScaledData,
    kernel: FlatKernel,
    settings: Settings,
    progress: Progress,
    earlier: Solution | None = None,
) -> Solution:
    """``earlier`` is the result for the first rows of ``data``, under the same kernel."""
    signal, noise = data.signal(kernel), kernel.noise_variance + float(data.known_noise.min())
    for share in (NOISE_FLOOR, *JITTER_LADDER):
        # The first try only tops the noise up to the floor. The later ones add to it.
        jitter = top_up(noise, share * signal) if share == NOISE_FLOOR else share * signal
        system = KernelSystem(data, kernel, jitter)
        try:
            with team.backend.annotate("condition"):
                posterior, refinement = _solve(team, system, settings, progress, earlier)
        except NotPositiveDefiniteError:
            continue
        _warn_of_jitter(system, share)
        return Solution(system, posterior, refinement)
    raise NotPositiveDefiniteError.beyond_jitter(JITTER_LADDER[-1])


def _warn_of_jitter(system: KernelSystem, share: float) -> None:
    floor, spread = share * system.signal, float(system.data.y.var(axis=0).max())
    # A large prior variance is natural for a smooth stationary kernel. For a dot product it only
    # says that X is far from zero, which the user can mend.
    notable, margin = (1e-3, 100) if system.kernel.is_stationary else (1e-6, 3)
    is_floored = system.least_noise < margin * floor
    if share > 100 * NOISE_FLOOR:
        warn(
            JitterWarning,
            f"The covariance could only be factorised with jitter of {share:g} times the signal "
            "variance, which acts as noise. Add a WhiteKernel, or check that the kernel is valid "
            "on this many columns.",
        )
    elif is_floored and floor > notable * spread and spread > 1e-27 * system.data.variance:
        warn(
            JitterWarning,
            f"The signal variance is {system.signal / spread:.2g} times that of y, so the jitter "
            "that round-off calls for hides part of y. Use normalize_y=True, and centre X for a "
            "DotProduct.",
        )


def _solve(
    team: Team,
    system: KernelSystem,
    settings: Settings,
    progress: Progress,
    earlier: Solution | None,
) -> tuple[Posterior, Refinement]:
    backend = team.backend
    if len(system) <= settings.dense_limit:
        dense = DensePosterior.fit(backend, system, _known_factor(system, earlier))
        return dense, Refinement("dense")

    dtype = _product_dtype(system, settings)
    products, products_on_cpus = _affordable_products(team, len(system), settings, dtype)
    if settings.posterior != "exact" and not system.data.y.any():
        products = 0.0
    # The local predictor takes float32 only where it is all that there is to compute.
    wants_float32 = not products and settings.prefers_float32(len(system) > _FLOAT32_ROWS)
    local_dtype = mixed.precision(backend, system) if wants_float32 else np.float64
    landmarks = Landmarks.choose(backend, system)
    preconditioner = build_preconditioner(
        team, system, landmarks, settings.seed, products > 0, progress, local_dtype
    )
    start = None if earlier is None or not products else _warm_start(team, system, earlier)
    if settings.posterior == "exact":
        began, y = time.perf_counter(), system.y(backend)
        solve, residual = solve_to_tolerance(team, preconditioner, y, start, progress=progress)
        evaluations = (solve.iterations + (start is not None)) * product_cost(len(system))
        report = Refinement(
            "exact", solve.iterations, residual, evaluations, time.perf_counter() - began
        )
        return IterativePosterior(backend.to_host(solve.solution), landmarks, settings.seed), report

    here = LocalTeam(backend, team.threads)
    probes = probe_points(here, system, settings.seed)
    local = replace(_unrefined(preconditioner), allows_float32=local_dtype == np.float32)
    local, variance = with_enough_neighbours(here, system, local, probes)
    if not products:
        return local, Refinement("local", residual=1.0)
    plan = Plan(products, _tolerance(system, variance, products, products_on_cpus), dtype)
    with backend.annotate("refine"):
        monitor = Monitor.of(here, system, local, probes)
        return refine(team, local, preconditioner, monitor, plan, start, progress)


def _unrefined(preconditioner: Preconditioner) -> LocalPosterior:
    y = preconditioner.system.data.y
    root, b = preconditioner.backend.fetch(preconditioner.root, preconditioner.y_coefficients)
    return LocalPosterior(
        preconditioner.landmarks, root, USUAL_NEIGHBOURS, b, np.zeros(y.shape), y, b
    )


def local_posterior(team: Team, system: KernelSystem, seed: int) -> LocalPosterior:
    """The unrefined predictor, for a model that was solved in another way."""
    landmarks = Landmarks.choose(team.backend, system)
    return _unrefined(build_preconditioner(team, system, landmarks, seed, False, Progress()))


def _affordable_products(
    team: Team, rows: int, settings: Settings, dtype: type
) -> tuple[float, float]:
    """Return how many products the budget pays for, with a GPU's extra budget and without it."""
    if settings.posterior == "exact":
        return math.inf, math.inf
    if settings.posterior == "local":
        return 0.0, 0.0
    budget, extra, fewest = settings.refinement_budget, 0.0, 2
    if budget is None:
        budget, fewest = REFINEMENT_BUDGET * team.size, _FEWEST_PRODUCTS
        extra = team.backend.extra_budget(dtype) * team.size
    products = (budget + extra) / product_cost(rows)
    return (products if products >= fewest else 0.0), budget / product_cost(rows)


def is_refined(team: Team, rows: int, settings: Settings) -> bool:
    """Whether so many rows are past ``dense_limit``, and are sure to be refined under the budget.

    A GPU can afford more if the products turn out to be safe in float32, which this cannot know.
    """
    products = _affordable_products(team, rows, settings, np.float64)[0]
    return rows > settings.dense_limit and products > 0


def _tolerance(
    system: KernelSystem, predictive_variance: float, products: float, products_on_cpus: float
) -> float:
    """The cheaper an iteration is beside the budget, the more digits are worth having.

    At its loosest, this adds 3% to the error of a prediction. A GPU's extra budget is spent on
    better predictions, and not on further digits that no prediction would show.
    """
    std = math.sqrt(predictive_variance)

    def worthwhile(products: float) -> float:
        share = min(max(50.0 / products**2, 5e-4), 0.06)
        of_prediction = min(max(10.0 * share, _NEGLIGIBLE), 0.25) * std
        return min(share * math.sqrt(system.data.variance), of_prediction)

    return min(worthwhile(products_on_cpus), max(worthwhile(products), _NEGLIGIBLE * std))


def _product_dtype(system: KernelSystem, settings: Settings) -> type:
    is_wanted = settings.prefers_float32(len(system) > _FLOAT32_ROWS)
    is_safe = float32_is_enough(
        system.data, system.kernel, system.least_noise, math.sqrt(len(system))
    )
    return np.float32 if is_wanted and is_safe else np.float64


def _known_factor(system: KernelSystem, earlier: Solution | None) -> np.ndarray:
    if earlier is not None and isinstance(earlier.posterior, DensePosterior):
        old = earlier.system.diagonal
        # Appending magnifies round-off by the condition number, so a large one starts anew.
        is_stable = system.least_noise > 1e4 * NOISE_FLOOR * system.signal
        if is_stable and np.array_equal(old, system.diagonal[: len(old)]):
            return earlier.posterior.factor
    return np.empty((0, 0))


def _warm_start(team: Team, system: KernelSystem, earlier: Solution) -> np.ndarray | None:
    """The earlier solution, in the units that y has now, with zeros for the new rows."""
    old, alpha = earlier.system.data.y, earlier.posterior.alpha
    if not alpha.any():
        return None
    ratio = system.data.y[: len(old)].std(axis=0) / np.maximum(old.std(axis=0), 1e-300)
    return team.backend.to_device(np.pad(alpha * ratio, ((0, len(system) - len(old)), (0, 0))))

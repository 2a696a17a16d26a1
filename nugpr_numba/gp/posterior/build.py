"""From training rows and a kernel to a posterior: which method, and how much jitter."""

import time
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from nugpr_numba._utils.progress import Progress
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.formulas import MATERN12
from nugpr_numba.errors import JitterWarning, NotPositiveDefiniteError, warn
from nugpr_numba.gp.data import ScaledData
from nugpr_numba.gp.linalg.precision import JITTER_LADDER, NOISE_FLOOR, top_up
from nugpr_numba.gp.posterior import mixed
from nugpr_numba.gp.posterior.budget import Budget, affords_refinement, product_dtype, wants_float32
from nugpr_numba.gp.posterior.exact import DensePosterior, IterativePosterior, solve_to_tolerance
from nugpr_numba.gp.posterior.full_scale import FullScalePosterior
from nugpr_numba.gp.posterior.inducing_points import InducingPoints
from nugpr_numba.gp.posterior.interface import Posterior, Refinement
from nugpr_numba.gp.posterior.monitoring import Monitor, Outlook, probe_points
from nugpr_numba.gp.posterior.preconditioner import Preconditioner, build_preconditioner
from nugpr_numba.gp.posterior.refinement import Plan, product_cost, refine
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.gp.posterior.unrefined import enough_rows, first_rows, from_sample, unrefined
from nugpr_numba.gp.settings import Settings
from nugpr_numba.parallel.executors import Executor, LocalExecutor

_UNREFINED = Refinement("local", residual=1.0)
_FEWEST_COLUMNS_UNREFINED = 4
_COLUMN_THAT_MATTERS = 0.1  # It spans this fraction of the lengthscales that the widest one spans.


@dataclass(frozen=True, eq=False)
class Solution:
    system: KernelSystem
    posterior: Posterior
    refinement: Refinement


def build_posterior(
    executor: Executor,
    data: ScaledData,
    kernel: FlatKernel,
    settings: Settings,
    progress: Progress,
    earlier: Solution | None = None,
) -> Solution:
    """``earlier`` is the result for the first rows of ``data``, under the same kernel."""
    signal, noise = data.signal(kernel), kernel.noise_variance + float(data.known_noise.min())
    for fraction in (NOISE_FLOOR, *JITTER_LADDER):
        # The first try only tops the noise up to the floor. The later ones add to it.
        jitter = top_up(noise, fraction * signal) if fraction == NOISE_FLOOR else fraction * signal
        system = KernelSystem(data, kernel, jitter)
        try:
            with executor.backend.annotate("condition"):
                posterior, refinement = _solve(executor, system, settings, progress, earlier)
        except NotPositiveDefiniteError:
            continue
        _warn_of_jitter(system, fraction)
        return Solution(system, posterior, refinement)
    raise NotPositiveDefiniteError.beyond_jitter(JITTER_LADDER[-1])


def _warn_of_jitter(system: KernelSystem, fraction: float) -> None:
    floor, spread = fraction * system.signal, float(system.data.y.var(axis=0).max())
    # A large prior variance is natural for a smooth stationary kernel. For a dot product it only
    # says that X is far from zero, which the user can mend.
    notable, margin = (1e-3, 100) if system.kernel.is_stationary else (1e-6, 3)
    is_floored = system.least_noise < margin * floor
    if fraction > 100 * NOISE_FLOOR:
        warn(
            JitterWarning,
            f"The covariance could only be factorised with jitter of {fraction:g} times the signal "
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
    executor: Executor,
    system: KernelSystem,
    settings: Settings,
    progress: Progress,
    earlier: Solution | None,
) -> tuple[Posterior, Refinement]:
    backend = executor.backend
    if len(system) <= settings.dense_limit:
        dense = DensePosterior.fit(backend, system, _known_factor(system, earlier))
        return dense, Refinement("dense")

    seed, method = settings.seed, settings.posterior
    if method == "quick":
        inducing, rows = InducingPoints.few(backend, system), first_rows(system, settings)
        return from_sample(executor, system, inducing, rows, seed, progress), _UNREFINED
    is_unrefined = not affords_refinement(executor, len(system), settings)
    inducing = InducingPoints.choose(backend, system, is_unrefined)
    if method == "exact":
        return _solve_exactly(executor, system, inducing, seed, progress, earlier)
    return _solve_within_budget(executor, system, inducing, settings, progress, earlier)


def _solve_within_budget(
    executor: Executor,
    system: KernelSystem,
    inducing: InducingPoints,
    settings: Settings,
    progress: Progress,
    earlier: Solution | None,
) -> tuple[Posterior, Refinement]:
    backend, seed, here = (
        executor.backend,
        settings.seed,
        LocalExecutor(executor.backend, executor.threads),
    )
    dtype = product_dtype(system, settings, system.least_noise)
    budget = Budget.of(executor, len(system), settings, dtype)
    probes, outlook = probe_points(here, system, seed), None
    may_refine = budget.products > 0 and system.data.y.any()
    # They are made only once, so that refinement finds the features that the probes have kept.
    few_inducing = cache(partial(InducingPoints.few, backend, system))
    if budget.may_be_saved or not may_refine:
        # The full-scale approximation takes float32 only where it is all that there is to compute.
        is_wanted = wants_float32(len(system), settings)
        own_dtype = mixed.precision(backend, system) if is_wanted else np.float64
        may_rival = may_refine and _near_rows_hide_far_ones(system)
        # Under such a kernel, time that is spent on neighbours buys more than on features.
        own = few_inducing() if may_rival and inducing.gain_little else inducing
        sampled = partial(from_sample, executor, system, own, seed=seed, dtype=own_dtype)
        full_scale = sampled(rows := first_rows(system, settings), progress=progress)
        outlook = Outlook.of(here, system, full_scale, probes)
        rival = _neighbours_instead(system, budget, outlook) if may_rival else None
        if rival or not may_refine:
            if rows < min(wanted := enough_rows(rows, outlook), len(system)):
                full_scale = sampled(wanted, progress=progress)
                outlook = Outlook.of(here, system, full_scale, probes)
            return replace(full_scale, neighbours=rival or outlook.neighbours), _UNREFINED

    # No typical eigenvalue is above the predictive variance, which may thus rule float32 out.
    tried = dtype if outlook is None else product_dtype(system, settings, outlook.variance)
    is_widest = outlook is not None and outlook.far_rows_tell and tried == np.float32
    if is_widest and inducing.gain_little:
        # Refinement will carry the long range, and so many neighbours do the features' other work.
        inducing = few_inducing()
    build = partial(build_preconditioner, executor, system, inducing, seed, progress)
    preconditioner = build(tried, is_widest)
    full_scale = _unrefined(preconditioner)
    outlook = outlook or Outlook.of(here, system, full_scale, probes)
    if dtype != product_dtype(system, settings, outlook.variance):
        dtype = product_dtype(system, settings, preconditioner.typical_eigenvalue(seed))
        budget = Budget.of(executor, len(system), settings, dtype)
    if tried == np.float32 and dtype == np.float64:
        del preconditioner
        full_scale = _unrefined(preconditioner := build(dtype))
    full_scale = replace(full_scale, neighbours=outlook.neighbours)
    start = None if earlier is None else _warm_start(executor, system, earlier)
    plan = Plan(budget.products, budget.tolerance(system, outlook.variance), dtype)
    with backend.annotate("refine"):
        monitor = Monitor.of(here, system, full_scale, probes, outlook.variance, seed)
        return refine(executor, full_scale, preconditioner, monitor, plan, start, progress)


def _near_rows_hide_far_ones(system: KernelSystem) -> bool:
    """Whether they do so in a gap too, which the outlook does not show.

    That takes the roughest kernel, and enough columns that matter for near rows to lie all around.
    """
    spreads = system.search.coords.std(axis=0)
    columns = np.sum(spreads > _COLUMN_THAT_MATTERS * spreads.max())
    return bool(MATERN12 in system.kernel.families and columns >= _FEWEST_COLUMNS_UNREFINED)


def _neighbours_instead(system: KernelSystem, budget: Budget, outlook: Outlook) -> int | None:
    """How many neighbours, if any, would do as well as the refinement that the budget buys."""
    return outlook.neighbours_to_rival(budget.tolerance(system, outlook.variance))


def _outlook(
    executor: Executor, system: KernelSystem, full_scale: FullScalePosterior, seed: int
) -> Outlook:
    here = LocalExecutor(executor.backend, executor.threads)
    return Outlook.of(here, system, full_scale, probe_points(here, system, seed))


def would_refine(executor: Executor, solution: Solution, settings: Settings) -> bool:
    """Whether a fit with these settings would refine what this one has left unrefined."""
    system, full_scale = solution.system, solution.posterior
    budget = Budget.of(executor, len(system), settings, np.float64)
    if not (isinstance(full_scale, FullScalePosterior) and budget.may_be_saved):
        return budget.products > 0
    if not _near_rows_hide_far_ones(system):
        return True
    return not _neighbours_instead(
        system, budget, _outlook(executor, system, full_scale, settings.seed)
    )


def is_near_exact(executor: Executor, solution: Solution, seed: int) -> bool:
    """Whether refining this full-scale approximation would leave its errors much the same size."""
    system, full_scale = solution.system, solution.posterior
    return (
        isinstance(full_scale, FullScalePosterior)
        and _outlook(executor, system, full_scale, seed).is_near_exact
    )


def _unrefined(preconditioner: Preconditioner) -> FullScalePosterior:
    parts = preconditioner.root, preconditioner.y_coefficients
    return unrefined(preconditioner.backend, preconditioner.system, preconditioner.inducing, *parts)


def _solve_exactly(
    executor: Executor,
    system: KernelSystem,
    inducing: InducingPoints,
    seed: int,
    progress: Progress,
    earlier: Solution | None,
) -> tuple[Posterior, Refinement]:
    preconditioner = build_preconditioner(executor, system, inducing, seed, progress)
    start = None if earlier is None else _warm_start(executor, system, earlier)
    began, y = time.perf_counter(), system.y(executor.backend)
    solve, residual = solve_to_tolerance(executor, preconditioner, y, start, progress=progress)
    evaluations = (solve.iterations + (start is not None)) * product_cost(len(system))
    report = Refinement(
        "exact", solve.iterations, residual, evaluations, time.perf_counter() - began
    )
    return IterativePosterior(executor.backend.to_host(solve.solution), inducing, seed), report


def _known_factor(system: KernelSystem, earlier: Solution | None) -> np.ndarray:
    if earlier is not None and isinstance(earlier.posterior, DensePosterior):
        old = earlier.system.diagonal
        # Appending magnifies round-off by the condition number, so a large one starts anew.
        is_stable = system.least_noise > 1e4 * NOISE_FLOOR * system.signal
        if is_stable and np.array_equal(old, system.diagonal[: len(old)]):
            return earlier.posterior.factor
    return np.empty((0, 0))


def _warm_start(executor: Executor, system: KernelSystem, earlier: Solution) -> np.ndarray | None:
    """The earlier solution, in the units that y has now, with zeros for the new rows."""
    old, alpha = earlier.system.data.y, earlier.posterior.alpha
    if not alpha.any():
        return None
    ratio = system.data.y[: len(old)].std(axis=0) / np.maximum(old.std(axis=0), 1e-300)
    return executor.backend.to_device(np.pad(alpha * ratio, ((0, len(system) - len(old)), (0, 0))))

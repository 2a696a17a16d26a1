"""Each benchmark case: who runs, and the targets that the results are held to."""

import math
from dataclasses import dataclass, replace

from nugpr_numba.gp.tuning import Tuning
from profiling.harness.problems import SYNTHETIC_NOISE_STD
from profiling.harness.runs import FINISHED, STOPPED, Result, Run, algorithm1_and_gpytorch

PAPER_EPOCHS = 50
_SGPR_EPOCHS = 100
_FLOPS_PER_PAIR = 44
# The RMSE and the NLL to reach, in standard deviations of y.
_ACCURACY = {
    "kin40k": (0.074, -1.15),
    "pol": (0.080, -1.20),
    "elevators": (0.365, 0.40),
    "protein": (0.495, 0.60),
    "satellite": (1.60, 1.75),  # In degrees
}
_SPEED_OVER_MUYGPYS = {"kin40k": 0.5, "protein": 1.0, "satellite": 1.5}
_REPEATS = 5
_WORKERS = ((1, "one Dask worker"), (2, "two Dask workers"))

# A run, and the name of one of its figures.
Figure = tuple[Run, str]


@dataclass(frozen=True)
class Check:
    """``scale * figure / over`` should lie between ``low`` and ``high``."""

    what: str
    figure: Figure
    over: Figure | None = None
    low: float = -math.inf
    high: float = math.inf
    scale: float = 1.0

    def value(self, results: dict[str, Result]) -> float:
        """Return the measured value, or NaN if a run that it needs is missing."""
        divisor = 1.0 if self.over is None else _read(results, self.over, (FINISHED,))
        top = _read(results, self.figure, (FINISHED, STOPPED))
        return self.scale * top / divisor if divisor else math.nan

    def is_lower_bound(self, results: dict[str, Result]) -> bool:
        return results.get(self.figure[0].key, {}).get("status") == STOPPED

    def verdict(self, results: dict[str, Result]) -> str:
        value = self.value(results)
        if math.isnan(value):
            return "not measured"
        if self.low <= value <= self.high:
            return "met"
        return "undecided" if self.is_lower_bound(results) else "missed"


@dataclass(frozen=True)
class Case:
    name: str
    runs: tuple[Run, ...]
    checks: tuple[Check, ...]
    shortened: bool = False  # True if it runs fewer epochs than its targets assume.


def all_cases(epochs: int | None = None, max_rows: int | None = None) -> list[Case]:
    """List every case. ``epochs`` shortens the runs that train by Adam."""
    return [
        _product(min(40_000, max_rows or 40_000)),
        _start_up(),
        _hundred_rows(),
        _small(),
        _mauna_loa(),
        _millions(),
        _dask(),
        _dask_prediction(),
        *_against_gpytorch(epochs),
        *(_field(name, "", epochs) for name in ("kin40k", "pol", "elevators", "protein")),
        _field("satellite", '"matern12"', epochs, kernel="matern12"),
    ]


def _read(results: dict[str, Result], figure: Figure, statuses: tuple[str, ...]) -> float:
    run, name = figure
    result = results.get(run.key, {})
    return result.get(name, math.nan) if result.get("status") in statuses else math.nan


def _faster(ours: Run, peer: Run, times: float) -> Check:
    return Check(f"times faster than {peer.label}", (peer, "seconds"), (ours, "seconds"), low=times)


def _rmse_ratio(ours: Run, peer: Run, most: float) -> Check:
    return Check(f"RMSE over that of {peer.label}", (ours, "rmse"), (peer, "rmse"), high=most)


def _coverage(ours: Run) -> Check:
    return Check("coverage of the 95% interval", (ours, "coverage"), low=0.92, high=0.99)


def _process_memory(ours: Run, most: float) -> Check:
    return Check("peak MB of the whole process", (ours, "process_mb"), high=most)


def _default(problem: str) -> Run:
    return Run(problem, "NuGPR()", "nugpr")


def _against_gpytorch(epochs: int | None) -> tuple[Case, Case]:
    paper, peer = algorithm1_and_gpytorch("kin40k-paper", epochs or PAPER_EPOCHS)
    default = _default("kin40k-paper")
    less_memory = Check("times less memory", (peer, "memory_mb"), (paper, "memory_mb"), low=15)
    paper_checks = (_faster(paper, peer, 8), less_memory, _rmse_ratio(paper, peer, 1.02))
    default_checks = (_faster(default, peer, 200), _rmse_ratio(default, peer, 1))
    return (
        Case("algorithm1", (paper, peer), paper_checks, shortened=bool(epochs)),
        Case("default", (default, peer), default_checks, shortened=bool(epochs)),
    )


def _field(problem: str, label: str, epochs: int | None, **settings: str) -> Case:
    """Return our two presets and every peer that can finish this problem."""
    ours = Run(problem, f"NuGPR({label})", "nugpr", settings, repeats=_REPEATS)
    quick = Run(problem, f"NuGPR.quick({label})", "quick", settings, repeats=_REPEATS)
    released = Run(problem, "The release", "release", settings)
    # MuyGPyS learns no smoothness quickly, so it is given the family that we chose.
    muygpys = Run(problem, "MuyGPyS", "muygpys", family_of=ours, repeats=_REPEATS)
    # On a map both columns are degrees, and one lengthscale for the two is far quicker for GPBoost.
    vecchia = {"family": settings.get("kernel", "matern32"), "one_lengthscale": bool(settings)}
    epochs = epochs or _SGPR_EPOCHS
    peers = (
        Run(problem, "GPBoost on a sample", "gpboost-sample", vecchia | {"sample": 2000}),
        Run(problem, "LightGBM", "lightgbm"),
        Run(problem, "GPBoost", "gpboost", vecchia),
        Run(problem, f"GPyTorch SGPR, {epochs} epochs", "sgpr", {"epochs": epochs}),
    )
    rmse, nll = _ACCURACY[problem]
    checks = [
        Check("RMSE", (ours, "rmse"), high=rmse),
        Check("NLL", (ours, "nll"), high=nll),
        _rmse_ratio(ours, released, 1.01),
        _coverage(ours),
        _process_memory(ours, 1500),
    ]
    if problem in _SPEED_OVER_MUYGPYS:
        checks += [
            _faster(ours, muygpys, _SPEED_OVER_MUYGPYS[problem]),
            _of_quick(_faster(quick, muygpys, 2)),
            _of_quick(_rmse_ratio(quick, muygpys, 1)),
        ]
    return Case(problem, (ours, muygpys, quick, released, *peers), tuple(checks))


def _of_quick(check: Check) -> Check:
    return replace(check, what=f"NuGPR.quick(): {check.what}")


def _small() -> Case:
    ours = _default("kin40k/2000")
    peer = Run(ours.problem, "scikit-learn", "sklearn", family_of=ours)
    return Case("small", (ours, peer), (_faster(ours, peer, 10), _rmse_ratio(ours, peer, 1)))


def _mauna_loa() -> Case:
    ours = Run("co2", "NuGPR(kernel)", "nugpr", {"kernel": "mauna-loa"})
    peer = Run("co2", "scikit-learn", "sklearn", {"family": "mauna-loa"})
    return Case("co2", (ours, peer), (_faster(ours, peer, 10), _rmse_ratio(ours, peer, 1.05)))


def _product(rows: int) -> Case:
    one, two = (
        Run("product", label, "product", {"threads": threads, "rows": rows})
        for threads, label in ((1, "one thread"), (2, "two threads"))
    )
    shares = (
        Check(
            f"share of the sgemm limit, {run.label}",
            (run, "pairs_per_second"),
            (run, "sgemm_flops"),
            low=0.5,
            scale=_FLOPS_PER_PAIR,
        )
        for run in (one, two)
    )
    return Case("product", (one, two), (*shares, _faster(two, one, 1.7)))


def _millions() -> Case:
    one, ten = _default("smooth/1000000"), _default("smooth/10000000")
    released = Run(one.problem, "The release", "release")
    checks = (
        _faster(one, released, 2),
        _rmse_ratio(one, released, 1.01),
        Check("time of 10 million rows over one", (ten, "seconds"), (one, "seconds"), high=11),
        Check("MB above imports and data, 10 million rows", (ten, "memory_mb"), high=2000),
        Check("their RMSE over the noise", (ten, "rmse"), high=1.01, scale=1 / SYNTHETIC_NOISE_STD),
    )
    return Case("million", (one, released, ten), checks)


def _hundred_rows() -> Case:
    labels = {"nugpr": "NuGPR()", "swap": "NuGPR(kernel)", "sklearn": "scikit-learn"}
    *ours, peer = (Run("100-rows", labels[name], "small", {"library": name}) for name in labels)
    checks = (
        Check(f"{run.label}: {work} time over scikit-learn's", (run, key), (peer, key), high=1)
        for run in ours
        for work, key in (("fit", "fit_seconds"), ("prediction", "predict_seconds"))
    )
    return Case(
        "100-rows", (*ours, peer), (*checks, *(_rmse_ratio(run, peer, 1.02) for run in ours))
    )


def _start_up() -> Case:
    ours = Run("start-up", "NuGPR()", "start-up", {"library": "nugpr"})
    peer = Run("start-up", "scikit-learn", "start-up", {"library": "sklearn"})
    first = Run("start-up", "NuGPR(), first run", "start-up", {**ours.settings, "first_run": True})
    check = Check("time over that of scikit-learn", (ours, "seconds"), (peer, "seconds"), high=1.2)
    return Case("start-up", (ours, peer, first), (check,))


def _dask_prediction() -> Case:
    one, two = (
        Run("dask-prediction", label, "dask-prediction", {"workers": workers}, repeats=_REPEATS)
        for workers, label in _WORKERS
    )
    return Case("dask-prediction", (one, two), (_faster(two, one, 1.6),))


def _dask() -> Case:
    # Both runs get the budget that two workers have by default, so that they do the same work.
    settings = {"refinement_budget": 2 * Tuning().refinement_budget}
    one, two = (
        Run("wavy/100000", label, "dask", {"workers": workers, **settings})
        for workers, label in _WORKERS
    )
    seconds, work = "refinement_seconds", "refinement_evaluations"
    checks = (
        Check("times faster refinement on two workers", (one, seconds), (two, seconds), low=1.6),
        Check("work on two workers over that on one", (two, work), (one, work), low=1, high=1),
    )
    return Case("dask", (one, two), checks)

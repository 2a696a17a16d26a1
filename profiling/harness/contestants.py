"""The interface of a contestant, and our library behind it. The others are in `peers`.

Each constructor does the imports, so that a process loads one library only, and its memory can be
counted from there. Every predicted std is that of a new observation: it includes the noise.
"""

import math
import sys
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from profiling.harness.runs import Problem, Result

Prediction = tuple[np.ndarray, np.ndarray]

# Each family is given by its Matern smoothness. The RBF is the limit of infinite smoothness.
SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "rbf": math.inf}


def mauna_loa_kernel() -> Any:
    """The kernel of Rasmussen and Williams (2006, section 5.4.3), at scikit-learn's start."""
    from sklearn.gaussian_process import kernels

    yearly = kernels.ExpSineSquared(1.0, 1.0, periodicity_bounds="fixed")
    trend, season = 50.0**2 * kernels.RBF(50.0), 2.0**2 * kernels.RBF(100.0) * yearly
    irregular = 0.5**2 * kernels.RationalQuadratic(1.0, 1.0)
    return trend + season + irregular + 0.1**2 * kernels.RBF(0.1) + kernels.WhiteKernel(0.1**2)


class Contestant(ABC):
    warm_up_rows = 200
    model: Any

    @abstractmethod
    def fit(self, problem: Problem, brief: bool = False) -> None:
        """Fit the model. ``brief`` asks for a warm-up: the same code, with the fewest epochs."""

    @abstractmethod
    def predict(self, X: np.ndarray) -> Prediction: ...

    def details(self) -> Result:
        """Return any further figures of the last fit that should be recorded."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Release whatever outlives a fit."""


class Ours(Contestant):
    """``NuGPR`` at its defaults."""

    # This is too many rows to solve densely, so the iterative posterior is warmed up too.
    warm_up_rows = 6000

    def __init__(self, **settings: Any) -> None:
        from nugpr_numba import NuGPR

        self.estimator = NuGPR
        self.settings = {"device": "cpu", "verbose": False, **settings}
        if settings.get("kernel") == "mauna-loa":
            self.settings |= {"kernel": mauna_loa_kernel(), "normalize_y": False}
            self.warm_up_rows = 300

    def fit(self, problem: Problem, brief: bool = False) -> None:
        # The warm-up is too small to choose float32 by itself, so that code is run explicitly,
        # under a noise that allows it everywhere.
        if brief:
            noisy = np.random.default_rng(0).normal(problem.y, 0.3 * problem.y.std())
            self.estimator(**self.settings, dtype="float32").fit(problem.X, noisy)
        self.model = self.estimator(**self.settings).fit(problem.X, problem.y)

    def predict(self, X: np.ndarray) -> Prediction:
        return self.model.predict(X, return_std=True)

    def details(self) -> Result:
        refinement = self.model.refinement_
        parameters = self.model.kernel_.get_params()
        nu = next((value for name, value in parameters.items() if name.endswith("nu")), math.inf)
        is_exact = refinement.method == "dense"
        return {
            "kernel": str(self.model.kernel_),
            "log_likelihood": float(self.model.log_marginal_likelihood()) if is_exact else math.nan,
            "family": next(name for name, value in SMOOTHNESS.items() if value == nu),
            "noise_variance": float(self.model.noise_variance_),
            "posterior": refinement.method,
            "refinement_iterations": int(refinement.iterations),
            "refinement_evaluations": float(refinement.kernel_evaluations),
            "refinement_seconds": float(refinement.seconds),
        }


class Quick(Ours):
    """``NuGPR.quick()``."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.estimator = self.estimator.quick  # type: ignore[assignment]


class Release(Ours):
    """``NuGPR`` as it is in another checkout."""

    def __init__(self, checkout: str, **settings: Any) -> None:
        if "nugpr_numba" in sys.modules:
            raise ImportError("This checkout's nugpr_numba was imported before the other one.")
        sys.path.insert(0, checkout)
        super().__init__(**settings)


class Algorithm1(Ours):
    """``NuGPR.paper()``, given the problem's clusters and representatives."""

    def __init__(self, epochs: int) -> None:
        super().__init__()
        self.epochs = epochs

    def fit(self, problem: Problem, brief: bool = False) -> None:
        self.model = self.estimator.paper(max_iter=1 if brief else self.epochs, **self.settings)
        self.model.fit(
            problem.X, problem.y, clusters=problem.clusters, representatives=problem.representatives
        )

    def details(self) -> Result:
        counts = np.concatenate([record["cg_iterations"] for record in self.model.history_])
        return {**super().details(), "cg_mean": float(counts.mean()), "cg_most": int(counts.max())}


class OursOnDask(Ours):
    """``NuGPR`` on a local cluster of one-thread workers, whose memory is not counted.

    The caller has all the cores, as by default. It computes only while the workers are idle.
    """

    def __init__(self, workers: int, **settings: Any) -> None:
        import dask
        from dask.distributed import Client

        # Dask's profiler and its frequent ticks take a tenth of a core, which two workers on two
        # cores cannot spare.
        dask.config.set(
            {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}
        )
        # Without a dashboard the scheduler still serves health checks, by default to any address.
        scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        address = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": scheduler}
        self.client = Client(n_workers=workers, threads_per_worker=1, **address)
        super().__init__(client=self.client, **settings)

    def close(self) -> None:
        self.client.close()

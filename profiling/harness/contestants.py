"""Our library and its peers behind one interface.

Each constructor does the imports, so that a process loads one library only, and its memory can be
counted from there. Every predicted std is that of a new observation: it includes the noise.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from profiling.harness.runs import Problem, Result

Prediction = tuple[np.ndarray, np.ndarray]

# Each family is given by its Matern smoothness. The RBF is the limit of infinite smoothness.
_SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "rbf": math.inf}
_PAPER_RATE = 0.05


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
        # The warm-up is too small to choose float32 by itself, so that code is run explicitly.
        if brief:
            self.estimator(**self.settings, dtype="float32").fit(problem.X, problem.y)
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
            "family": next(name for name, value in _SMOOTHNESS.items() if value == nu),
            "noise_variance": float(self.model.noise_variance_),
            "posterior": refinement.method,
            "refinement_iterations": int(refinement.iterations),
            "refinement_evaluations": float(refinement.kernel_evaluations),
            "refinement_seconds": float(refinement.seconds),
        }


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


class ScikitLearn(Contestant):
    """``GaussianProcessRegressor``, with a lengthscale a column."""

    def __init__(self, family: str) -> None:
        from sklearn import gaussian_process

        self.library = gaussian_process
        self.family = family

    def kernel(self, columns: int) -> Any:
        if self.family == "mauna-loa":
            return mauna_loa_kernel()
        kernels, ones, nu = self.library.kernels, np.ones(columns), _SMOOTHNESS[self.family]
        shape = kernels.RBF(ones) if nu == math.inf else kernels.Matern(ones, nu=nu)
        return kernels.ConstantKernel() * shape + kernels.WhiteKernel()

    def fit(self, problem: Problem, brief: bool = False) -> None:
        kernel = self.kernel(problem.X.shape[1])
        self.model = self.library.GaussianProcessRegressor(kernel).fit(problem.X, problem.y)

    def predict(self, X: np.ndarray) -> Prediction:
        return self.model.predict(X, return_std=True)

    def details(self) -> Result:
        likelihood = float(self.model.log_marginal_likelihood_value_)
        return {"kernel": str(self.model.kernel_), "log_likelihood": likelihood}


class GPBoost(Contestant):
    """GPBoost's Vecchia approximation, with a Matern kernel."""

    def __init__(self, family: str, one_lengthscale: bool = False) -> None:
        import gpboost

        self.library = gpboost
        self.nu, self.function = _SMOOTHNESS[family], "matern" if one_lengthscale else "matern_ard"

    def fit(self, problem: Problem, brief: bool = False) -> None:
        self.varies = np.ptp(problem.X, axis=0) > 0  # GPBoost refuses a constant column.
        self.model = self.library.GPModel(
            gp_coords=problem.X[:, self.varies],
            cov_function=self.function,
            cov_fct_shape=self.nu,
            gp_approx="vecchia",
        )
        self.model.fit(y=problem.y, params={"maxit": 2} if brief else None)

    def predict(self, X: np.ndarray) -> Prediction:
        X = X[:, self.varies]
        answer = self.model.predict(gp_coords_pred=X, predict_var=True, predict_response=True)
        return answer["mu"], np.sqrt(answer["var"])

    def details(self) -> Result:
        return {"noise_variance": float(np.ravel(self.model.get_cov_pars())[0])}


class GPyTorchExact(Contestant):
    """GPyTorch's exact GP on the model of Algorithm 1, in float32.

    Its own defaults are the starting values of Algorithm 1: softplus(0), and a noise floor of 1e-4.
    """

    # GPyTorch factorises up to 800 rows, so the warm-up needs more than that to reach its CG.
    warm_up_rows = 1000
    rate = _PAPER_RATE

    def __init__(self, epochs: int) -> None:
        import gpytorch
        import torch

        self.library, self.torch, self.epochs = gpytorch, torch, epochs

    def kernel(self, X: Any, likelihood: Any) -> Any:
        return self.library.kernels.ScaleKernel(self.library.kernels.RBFKernel())

    def fit(self, problem: Problem, brief: bool = False) -> None:
        gpytorch, torch = self.library, self.torch

        class ZeroMeanGP(gpytorch.models.ExactGP):  # type: ignore[name-defined]
            def forward(self, X: Any) -> Any:
                return gpytorch.distributions.MultivariateNormal(
                    X.new_zeros(len(X)), self.covar_module(X)
                )

        torch.manual_seed(0)
        X, y = torch.tensor(problem.X).float(), torch.tensor(problem.y).float()
        likelihood = gpytorch.likelihoods.GaussianLikelihood()
        self.model = ZeroMeanGP(X, y, likelihood)
        self.model.covar_module = self.kernel(X, likelihood)
        evidence = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, self.model)
        adam = torch.optim.Adam(self.model.parameters(), lr=self.rate)
        for _ in range(1 if brief else self.epochs):
            adam.zero_grad()
            (-evidence(self.model(X), y)).backward()
            adam.step()

    def predict(self, X: np.ndarray) -> Prediction:
        self.model.eval()
        # We use GPyTorch's fast variances. Its default takes a CG solve for each test row, which is
        # slower than training.
        with self.torch.no_grad(), self.library.settings.fast_pred_var():
            answer = self.model.likelihood(self.model(self.torch.tensor(X).float()))
            return answer.mean.numpy(), answer.stddev.numpy()

    def details(self) -> Result:
        return {"noise_variance": self.model.likelihood.noise.item()}


class GPyTorchSparse(GPyTorchExact):
    """GPyTorch's SGPR: 512 learned inducing points, and an RBF with a lengthscale a column."""

    rate = 0.1

    def kernel(self, X: Any, likelihood: Any) -> Any:
        kernels = self.library.kernels
        exact = kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=X.shape[1]))
        inducing = X[self.torch.randperm(len(X))[:512]]
        return kernels.InducingPointKernel(exact, inducing, likelihood)


CONTESTANTS: dict[str, type[Contestant]] = {
    "nugpr": Ours,
    "algorithm1": Algorithm1,
    "dask": OursOnDask,
    "sklearn": ScikitLearn,
    "gpboost": GPBoost,
    "gpytorch": GPyTorchExact,
    "sgpr": GPyTorchSparse,
}

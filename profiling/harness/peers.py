"""The other libraries, each set up as its own docs advise, and the list of all contestants."""

import math
from typing import Any

import numpy as np

from profiling.harness import contestants
from profiling.harness.contestants import SMOOTHNESS, Contestant, Prediction, mauna_loa_kernel
from profiling.harness.runs import Problem, Result

_PAPER_RATE = 0.05
_MOST_TREES, _PATIENCE = 5000, 50


class ScikitLearn(Contestant):
    """``GaussianProcessRegressor``, with a lengthscale a column."""

    def __init__(self, family: str) -> None:
        from sklearn import gaussian_process

        self.library = gaussian_process
        self.family = family

    def kernel(self, columns: int) -> Any:
        if self.family == "mauna-loa":
            return mauna_loa_kernel()
        kernels, ones, nu = self.library.kernels, np.ones(columns), SMOOTHNESS[self.family]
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
    """GPBoost's Vecchia approximation, with a Matern kernel.

    Given ``sample``, it learns the kernel on that many random rows, and predicts from all of them.
    """

    def __init__(self, family: str, one_lengthscale: bool = False, sample: int = 0) -> None:
        import gpboost

        self.library, self.sample = gpboost, sample
        self.nu, self.function = SMOOTHNESS[family], "matern" if one_lengthscale else "matern_ard"

    def _model(self, X: np.ndarray) -> Any:
        kernel = {"cov_function": self.function, "cov_fct_shape": self.nu}
        return self.library.GPModel(gp_coords=X[:, self.varies], gp_approx="vecchia", **kernel)

    def fit(self, problem: Problem, brief: bool = False) -> None:
        rows: Any = slice(None)
        if self.sample:
            rows = np.random.default_rng(0).permutation(len(problem.X))[: self.sample]
        self.varies = np.ptp(problem.X[rows], axis=0) > 0  # GPBoost refuses a constant column.
        self.problem, self.model = problem, self._model(problem.X[rows])
        self.model.fit(y=problem.y[rows], params={"maxit": 2} if brief else None)

    def predict(self, X: np.ndarray) -> Prediction:
        model, given = self.model, {}
        if self.sample:
            given = {"y": self.problem.y, "cov_pars": np.ravel(model.get_cov_pars())}
            model = self._model(self.problem.X)
        answer = model.predict(
            gp_coords_pred=X[:, self.varies], predict_var=True, predict_response=True, **given
        )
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


class MuyGPyS(Contestant):
    """MuyGPyS at its quickest: one lengthscale, 30 neighbours, and 15 steps on a batch of 500."""

    warm_up_rows = 1000

    def __init__(self, family: str) -> None:
        from MuyGPyS import gp, neighbors, optimize
        from MuyGPyS.gp import deformation, hyperparameter, kernels, noise

        self.neighbors, self.optimize = neighbors, optimize
        lengthscale = hyperparameter.Parameter(1.0, (0.01, 100.0))
        self.start = gp.MuyGPS(
            kernel=kernels.Matern(
                smoothness=hyperparameter.Parameter(SMOOTHNESS[family]),
                deformation=deformation.Isotropy(deformation.l2, length_scale=lengthscale),
            ),
            noise=noise.HomoscedasticNoise(1e-3, (1e-6, 1.0)),
            scale=hyperparameter.AnalyticScale(),
        )

    def fit(self, problem: Problem, brief: bool = False) -> None:
        self.spread = np.where(np.ptp(problem.X, axis=0) > 0, problem.X.std(axis=0), 1.0)
        self.X, self.y = problem.X / self.spread, problem.y
        self.search = self.neighbors.NN_Wrapper(self.X, 30, algorithm="kd_tree")
        batch = np.random.default_rng(0).permutation(len(self.X))[:500]
        nearest = self.search.get_batch_nns(batch)[0]
        across, among, y, near_y = self.start.make_train_tensors(batch, nearest, self.X, self.y)
        options = {"loss_fn": self.optimize.loss.mse_fn, "options": {"maxiter": 15}}
        learned = self.optimize.L_BFGS_B_optimize(self.start, y, near_y, across, among, **options)
        self.model = learned.optimize_scale(among, near_y)

    def predict(self, X: np.ndarray) -> Prediction:
        """In batches, whose tensors stay in the cache."""
        model, X, parts = self.model, X / self.spread, []
        nearest = self.search.get_nns(X)[0]
        for some in np.array_split(np.arange(len(X)), len(X) // 256 + 1):
            tensors = model.make_predict_tensors(some, nearest[some], X, self.X, self.y)
            across, among, near_y = model.kernel(tensors[0]), model.kernel(tensors[1]), tensors[2]
            variance = model.posterior_variance(among, across) + model.scale() * model.noise()
            parts.append((model.posterior_mean(among, across, near_y), np.sqrt(variance)))
        mean, std = np.concatenate(parts, axis=1)
        return mean, std


def boost(model: Any, X: Any, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit with early stopping on a tenth of the rows, as LightGBM's docs advise. Returns those."""
    import lightgbm

    is_held = np.random.default_rng(0).permutation(len(y)) < 0.1 * len(y)
    model.set_params(n_estimators=_MOST_TREES, learning_rate=0.05, num_leaves=63, verbose=-1)
    model.fit(
        X[~is_held],
        y[~is_held],
        weights[~is_held],
        eval_set=[(X[is_held], y[is_held])],
        eval_sample_weight=[weights[is_held]],
        callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)],
    )
    return is_held


class LightGBM(Contestant):
    """Boosted trees. Their std is one number: the RMSE on the rows that stopped the boosting."""

    def __init__(self) -> None:
        import lightgbm

        self.library = lightgbm

    def fit(self, problem: Problem, brief: bool = False) -> None:
        X, y, self.model = problem.X, problem.y, self.library.LGBMRegressor()
        is_held = boost(self.model, X, y, np.ones(len(y)))
        self.std = np.std(y[is_held] - self.model.predict(X[is_held]))

    def predict(self, X: np.ndarray) -> Prediction:
        return self.model.predict(X), np.full(len(X), self.std)


CONTESTANTS: dict[str, type[Contestant]] = {
    "nugpr": contestants.Ours,
    "quick": contestants.Quick,
    "algorithm1": contestants.Algorithm1,
    "dask": contestants.OursOnDask,
    "release": contestants.Release,
    "sklearn": ScikitLearn,
    "gpboost": GPBoost,
    "gpboost-sample": GPBoost,
    "gpytorch": GPyTorchExact,
    "sgpr": GPyTorchSparse,
    "muygpys": MuyGPyS,
    "lightgbm": LightGBM,
}

"""`NuGPR`: the scikit-learn estimator. It checks arguments and shapes results."""

import copy
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin, clone
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils.validation import check_is_fitted

from nugpr_numba import storage
from nugpr_numba.backends import select_backend
from nugpr_numba.engine.model import Model, require_room_to_fit
from nugpr_numba.estimators import validation
from nugpr_numba.kernels.named import paper_kernel
from nugpr_numba.learning.grouping import ClusterRequest
from nugpr_numba.problem.data import RawData
from nugpr_numba.problem.settings import (
    DENSE_LIMIT,
    Settings,
    check_count,
    check_device,
    check_threads,
    draw_seed,
)
from nugpr_numba.runtime.progress import Progress
from nugpr_numba.teams.team import LocalTeam, Team
from nugpr_numba.training.likelihood import LogLikelihood, log_likelihood

Result = np.ndarray | tuple[np.ndarray, np.ndarray]


def _read_only(array: np.ndarray) -> np.ndarray:
    """A view of what the model predicts from, which a write would silently spoil."""
    view = array.view()
    view.flags.writeable = False
    return view


class NuGPR(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Gaussian process regression in linear memory.

    Parameters
    ----------
    kernel : "auto", "rbf", "matern12", "matern32", "matern52" or a scikit-learn kernel
        A name means one lengthscale a column, started from the data; "auto" takes the likeliest.
        An object's values and bounds are honoured, and its ``WhiteKernel`` is the noise. Without
        one, a noise term is added and learned, unless ``optimizer`` is None.
    optimizer : "lbfgs", "algorithm1" or None
        L-BFGS on closed-form gradients, the paper's trainer, or no training.
    max_iter : int or None
        Epochs in all. By default 500 for L-BFGS, which stops long before, and 50 for Algorithm 1.
    cluster_size, n_clusters : int or None
        Train on balanced clusters of at most this many rows, or on this many k-means clusters.
        With labels or ``n_clusters``, ``cluster_size`` is the size at which a cluster is split.
    posterior : "auto", "exact" or "local"
        Past ``dense_limit``: refine the local predictor within a budget; solve for means and
        variances to a tolerance, whatever it costs; or do not refine.
    dense_limit : int
        Up to this many rows, the posterior is exact, by a dense Cholesky factor.
    refinement_budget : float or None
        Kernel evaluations for "auto"; an iteration takes ``rows**2 / 2``. Default: 2e10 a worker.
    normalize_y : bool
        Whether the kernel describes y less its mean, over its standard deviation.
    device : "auto", "cpu" or "cuda"
    dtype : "auto", "float32" or "float64"
        Float32 is only ever used where it leaves the noise intact. Results are float64.
    n_jobs : int or None
        CPU threads. By default all cores, or ``OMP_NUM_THREADS`` if that was set at import.
    random_state : int, Generator, RandomState or None
    verbose : bool or None
        A progress bar. By default, only on a long fit in a terminal or a notebook.
    client : dask.distributed.Client or None
        Its workers share the work of the posterior.

    Attributes
    ----------
    kernel_ : scikit-learn kernel, noise included, in the units of X and of normalised y
    noise_variance_, jitter_ : float, or (outputs,), in the units of y squared
    labels_ : (rows,), each row's cluster, as a row of ``representatives_``
    representatives_ : (clusters, columns)
    history_ : a dict an epoch, of "stage", "loss", "hyperparameters" and "cg_iterations"
    refinement_ : the posterior's method, iterations, residual, kernel_evaluations and seconds
    device_ : "cpu" or "cuda", where the fit ran
    X_train_, y_train_, n_iter_, n_features_in_, feature_names_in_ : as in scikit-learn

    Examples
    --------
    >>> X = np.linspace(0, 6, 200)[:, None]
    >>> mean, std = NuGPR().fit(X, np.sin(X[:, 0])).predict([[1.5]], return_std=True)
    >>> mean.round(3), bool(std[0] < 0.01)
    (array([0.997]), True)
    """

    __module__ = "nugpr_numba"  # A pickle names the class by this, its only public path.

    def __init__(
        self,
        kernel: Kernel | str = "auto",
        *,
        optimizer: str | None = "lbfgs",
        max_iter: int | None = None,
        cluster_size: int | None = None,
        n_clusters: int | None = None,
        posterior: str = "auto",
        dense_limit: int = DENSE_LIMIT,
        refinement_budget: float | None = None,
        normalize_y: bool = True,
        device: str = "auto",
        dtype: Any = "auto",
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool | None = None,
        client: Any = None,
    ) -> None:
        self.kernel = kernel
        self.optimizer = optimizer
        self.max_iter = max_iter
        self.cluster_size = cluster_size
        self.n_clusters = n_clusters
        self.posterior = posterior
        self.dense_limit = dense_limit
        self.refinement_budget = refinement_budget
        self.normalize_y = normalize_y
        self.device = device
        self.dtype = dtype
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.client = client

    @classmethod
    def paper(cls, **overrides: Any) -> Self:
        """Algorithm 1 of Zhao and Sarin (2025), with their settings. X and y keep their units."""
        settings: dict[str, Any] = {
            "kernel": paper_kernel(),
            "optimizer": "algorithm1",
            "max_iter": 50,
            "n_clusters": 10 if overrides.get("cluster_size") is None else None,
            "normalize_y": False,
            "dtype": "float32",
        }
        return cls(**(settings | overrides))

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        clusters: ArrayLike | None = None,
        representatives: ArrayLike | str | None = None,
        noise_variance: ArrayLike | None = None,
    ) -> Self:
        """Learn the kernel, and condition on all rows. If this fails, the model is as it was.

        ``X`` is (rows, columns), and ``y`` is (rows,) or (rows, outputs). ``clusters`` holds a
        label of any kind for each row. ``representatives`` is "centroid", "medoid", or a point for
        each label, in sorted order; without labels, each row joins the nearest of those points.
        ``noise_variance`` is known noise for each row, in y's units squared, on top of the learned.
        Dates and durations count as seconds.
        """
        settings, scratch = Settings.check(self.__dict__), copy.copy(self)
        inputs = validation.check_X(scratch, X, reset=True)
        rows, columns = inputs.shape
        targets, noise = validation.check_y(y, rows), validation.check_noise(noise_variance, rows)
        labels = validation.check_labels(clusters, rows)
        points = validation.check_representatives(representatives, labels, columns)
        request = ClusterRequest(labels, points, settings.n_clusters, settings.cluster_size)
        require_room_to_fit(rows, columns, targets.shape[1], settings)
        raw = RawData.of(inputs.copy(), targets.copy(), noise.copy(), settings.normalize_y)
        with self._team(is_fitting=True) as team, Progress(self.verbose) as progress:
            scratch._adopt(Model.learn(team, raw, settings, request, progress), team.backend.name)
        self.__dict__ = scratch.__dict__  # One step, which Ctrl-C cannot cut in two.
        return self

    def update(self, X: ArrayLike, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Self:
        """Add rows and keep ``kernel_``: a fresh fit with that kernel, for less work."""
        inputs, scratch = self._check_queries(X), copy.copy(self)
        targets = validation.check_y(y, len(inputs))
        if targets.shape[1] != self._model.outputs:
            raise ValueError(
                f"y has {targets.shape[1]} outputs, and the model {self._model.outputs}."
            )
        noise = validation.check_noise(noise_variance, len(inputs))
        with self._team(is_fitting=True) as team, Progress(self.verbose) as progress:
            model = self._model.extended(team, inputs, targets, noise, progress)
            scratch._adopt(model, team.backend.name)
        self.__dict__ = scratch.__dict__
        return self

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = True,
    ) -> Result:
        """The mean, (rows,); with it, the std, (rows,), or the covariance, (rows, rows).

        Several outputs add a last axis. The spread is that of a new observation, with the learned
        noise; with ``include_noise=False``, that of the function.
        """
        if return_std and return_cov:
            raise ValueError("At most one of return_std and return_cov can be requested.")
        inputs = self._check_queries(X)
        with self._team() as team:
            matrix = [self._model.covariance(team, inputs, include_noise)] if return_cov else []
            return self._shaped(
                self._model.moments(team, inputs, return_std, include_noise) + matrix
            )

    def predict_gradient(
        self, X: ArrayLike, return_std: bool = False, include_noise: bool = True
    ) -> Result:
        """The gradient in X of the mean, (rows, columns); with ``return_std``, also of the std."""
        inputs = self._check_queries(X)
        with self._team() as team:
            return self._shaped(self._model.gradients(team, inputs, return_std, include_noise))

    def predict_loo(self, return_std: bool = False) -> Result:
        """Each training row's y as the others predict it. The std includes that row's noise."""
        check_is_fitted(self)
        with self._team() as team:
            return self._shaped(self._model.leave_one_out(team)[: 2 if return_std else 1])

    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0, include_noise: bool = True
    ) -> np.ndarray:
        """Joint draws from the posterior: (rows, n_samples), or (rows, outputs, n_samples)."""
        inputs, count = self._check_queries(X), check_count("n_samples", n_samples, 1)
        with self._team() as team:
            draws = self._model.samples(team, inputs, count, draw_seed(random_state), include_noise)
        return draws[:, 0] if self._model.outputs == 1 else draws

    def log_marginal_likelihood(
        self, theta: ArrayLike | None = None, eval_gradient: bool = False, covariance: str = "auto"
    ) -> LogLikelihood | tuple[LogLikelihood, np.ndarray]:
        """Of normalised y over all training rows, at ``theta``, by default ``kernel_.theta``.

        ``covariance`` is "exact"; "clustered", the paper's, on ``labels_``; "conditional", blocks
        of rows given their neighbours; or "auto": exact up to ``dense_limit``, then conditional.
        The result is a float whose ``covariance`` and ``n_rows`` say what it is of.
        """
        check_is_fitted(self)
        model = self._model
        point = None if theta is None else validation.check_theta(theta)
        with self._team() as team:
            operands = (model.solution.system.data, model.settings, model.clusters, model.kernel)
            value, gradient = log_likelihood(team.backend, *operands, point, covariance)
        return (value, gradient) if eval_gradient else value

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one ``.npz`` file, at exactly this path. If that fails, an old file stays whole."""
        check_is_fitted(self)
        storage.save(path, self._as_saved())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a file from `save`, of this or any earlier version. Runs no code from the file."""
        saved = storage.load(path)
        estimator = cls(**saved.parameters)
        estimator._adopt(saved.model, saved.device)
        if saved.feature_names is not None:
            estimator.feature_names_in_ = saved.feature_names
        return estimator

    @property
    def X_train_(self) -> np.ndarray:
        check_is_fitted(self)
        return _read_only(self._model.raw.X)

    @property
    def y_train_(self) -> np.ndarray:
        check_is_fitted(self)
        y = self._model.raw.y
        return _read_only(y[:, 0] if self._model.outputs == 1 else y)

    def _as_saved(self) -> storage.Saved:
        names = getattr(self, "feature_names_in_", None)
        parameters = self.get_params(deep=False) | {"client": None}
        return storage.Saved(parameters, self._model, self.device_, names)

    def _adopt(self, model: Model, device: str) -> None:
        system, raw, is_single = model.solution.system, model.raw, model.outputs == 1
        unit = float(raw.scale[0]) ** 2 if is_single else raw.scale**2
        self._model, self.device_ = model, device
        self.kernel_, self.history_ = copy.deepcopy((model.kernel, model.history))
        self.noise_variance_, self.jitter_ = (
            system.kernel.noise_variance * unit,
            system.jitter * unit,
        )
        self.labels_ = model.clusters.partition.labels()
        self.representatives_ = model.clusters.representatives.copy()
        self.refinement_, self.n_iter_ = model.solution.refinement, len(model.history)
        self.n_features_in_ = raw.X.shape[1]

    def _check_queries(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        return validation.check_X(self, X, reset=False)

    def _shaped(self, results: list[np.ndarray]) -> Result:
        first, *rest = (each[..., 0] if self._model.outputs == 1 else each for each in results)
        return (first, rest[0]) if rest else first

    @contextmanager
    def _team(self, is_fitting: bool = False) -> Iterator[Team]:
        """A fit insists on its device and its cluster. A fitted model runs wherever it can."""
        device = check_device(self.device)
        if not is_fitting and device == "cuda":
            device = "auto"
        local = LocalTeam(select_backend(device, self.n_jobs), check_threads(self.n_jobs))
        if self.client is None:
            with local.backend.session():
                yield local
            return
        from nugpr_numba.teams.dask import cluster_team

        with (
            local.backend.session(),
            cluster_team(self.client, local, device, self.n_jobs, is_fitting) as team,
        ):
            yield team

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """The model goes in its saved format. A client is a live connection, and stays behind."""
        state = super().__getstate__() | {"client": None}
        if state.pop("_model", None) is not None:
            del state["refinement_"]  # It is of an inner class, and comes back with the model.
            state |= storage.for_pickle(self._as_saved())
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = storage.from_pickle(state)
        # Parameters that are newer than the pickle take their defaults.
        super().__setstate__(NuGPR().get_params(deep=False) | state)
        if saved is not None:
            self._adopt(saved.model, saved.device)

    def __sklearn_clone__(self) -> Self:
        parameters = self.get_params(deep=False)
        client = parameters.pop("client", None)
        copies = {name: clone(value, safe=False) for name, value in parameters.items()}
        twin = type(self)(**copies)
        twin.client = client
        if hasattr(self, "_metadata_request"):
            twin._metadata_request = copy.deepcopy(self._metadata_request)
        return twin

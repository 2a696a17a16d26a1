"""The estimator's parameters, checked, with their defaults filled in."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process.kernels import CompoundKernel, Kernel

from nugpr_numba.backends import thread_count
from nugpr_numba.errors import UnsupportedKernelError
from nugpr_numba.gp.kernels.named import SMOOTHNESS, has_noise, scikit_learns_default
from nugpr_numba.gp.trend import DEGREES
from nugpr_numba.gp.tuning import Tuning

DENSE_LIMIT = 3000
OUTPUTS = ("shared", "separate", "correlated")
_DEFAULT_MAX_ITER = {"lbfgs": 500, "quick": 500, "fmin_l_bfgs_b": 500, "algorithm1": 50, None: 0}
# The paper's settings of Algorithm 1
LEARNING_RATE = 0.05
N_PROBES = 8
CG_TOLERANCE = 0.01
# The parameters that came after the first release. A record that lacks one means its default.
LATER_PARAMETERS: dict[str, Any] = {
    "trend": None,
    "alpha": None,
    "n_restarts_optimizer": 0,
    "copy_X_train": True,
    "n_targets": None,
    "learning_rate": LEARNING_RATE,
    "n_probes": N_PROBES,
    "cg_tolerance": CG_TOLERANCE,
    "off_diagonal_rank": 1,
    "outputs": "shared",
}


def check_choice(name: str, value: Any, choices: Sequence[str | None]) -> Any:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def check_count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


def draw_seed(random_state: Any) -> int:
    """Draw a seed without NumPy's global state. None takes fresh entropy from the system."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is not None and not isinstance(random_state, np.random.Generator):
        check_count("random_state", random_state, 0)
    return int(np.random.default_rng(random_state).integers(2**31))


def check_threads(n_jobs: Any) -> int:
    is_whole = isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (is_whole and n_jobs != 0):
        raise ValueError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}.")
    return thread_count(None if n_jobs is None else int(n_jobs))


def check_device(device: Any) -> str:
    return check_choice("device", device, ("auto", "cpu", "cuda"))


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _check_optimizer(optimizer: Any, restarts: int) -> Any:
    if callable(optimizer):
        return optimizer
    if not (optimizer is None or isinstance(optimizer, str)) or optimizer not in _DEFAULT_MAX_ITER:
        names = ", ".join(map(repr, _DEFAULT_MAX_ITER))
        raise ValueError(f"optimizer must be one of {names}, or a function, not {optimizer!r}.")
    if restarts and optimizer == "algorithm1":
        raise ValueError("n_restarts_optimizer must be 0 for Algorithm 1, which has one start.")
    return optimizer


def _check_alpha(alpha: Any) -> float | np.ndarray | None:
    if alpha is None:
        return None
    try:
        values = np.array(alpha)
    except ValueError:
        values = np.array(None)
    is_numeric = values.dtype.kind in "fiu" and values.ndim <= 1 and values.size > 0
    if not (is_numeric and values.min() >= 0 and float(values.max()) <= 1e100):
        raise ValueError(
            "alpha must be None, a finite number of at least 0, or one such number for each row, "
            f"not {alpha!r:.200}."
        )
    return float(values.item()) if values.size == 1 else values.astype(np.float64)


def check_kernel(kernel: Any) -> Kernel | str:
    names = ("auto", *SMOOTHNESS)
    if kernel is None:
        return scikit_learns_default()
    if isinstance(kernel, CompoundKernel):
        raise UnsupportedKernelError(
            "kernel must be one covariance, and a CompoundKernel is a stack of several. Add or "
            "multiply its parts, or fit a model for each."
        )
    if isinstance(kernel, Kernel):
        return clone(kernel)  # The user may go on to change theirs.
    if not (isinstance(kernel, str) and kernel in names):
        raise UnsupportedKernelError(
            f"kernel must be one of {', '.join(map(repr, names))}, or a kernel object from "
            f"sklearn.gaussian_process.kernels, not {kernel!r}."
        )
    return kernel


def _check_dtype(dtype: Any) -> str:
    is_type = isinstance(dtype, np.dtype) or dtype is np.float32 or dtype is np.float64
    name = np.dtype(dtype).name if is_type else dtype
    return check_choice("dtype", name, ("auto", "float32", "float64"))


@dataclass(frozen=True)
class Settings:
    """What decides the fitted model. Where it is computed is chosen again at each call."""

    kernel: Kernel | str
    optimizer: str | Callable[..., Any] | None
    max_iter: int
    cluster_size: int | None
    n_clusters: int | None
    posterior: str
    dense_limit: int
    refinement_budget: float | None
    normalize_y: bool
    dtype: str
    seed: int
    threads: int
    trend: str | None = None
    alpha: float | np.ndarray | None = None
    restarts: int = 0
    learning_rate: float = LEARNING_RATE
    n_probes: int = N_PROBES
    cg_tolerance: float = CG_TOLERANCE
    off_diagonal_rank: int = 1
    outputs: str = "shared"
    is_diagnosed: bool = True  # A fit that only gives another its start warns of nothing.
    tuning: Tuning = field(default_factory=Tuning)

    @property
    def shared_alpha(self) -> float:
        """That of a new row. An alpha for each row says nothing about new ones."""
        return self.alpha if isinstance(self.alpha, float) else 0.0

    @property
    def follows_scikit_learn(self) -> bool:
        """Whether the user asked for its optimiser, or for its way to state the noise."""
        return self.optimizer not in ("lbfgs", "quick") or self.alpha is not None

    @property
    def adds_noise(self) -> bool:
        """Whether the user's kernel object gets a noise term of ours to learn."""
        may_add = self.optimizer is not None and self.alpha is None
        return may_add and not isinstance(self.kernel, str) and not has_noise(self.kernel)

    @classmethod
    def check(cls, parameters: dict[str, Any], tuning: Tuning | None = None) -> "Settings":
        parameters = LATER_PARAMETERS | parameters

        def optional_count(name: str) -> int | None:
            return None if parameters[name] is None else check_count(name, parameters[name], 1)

        restarts = check_count("n_restarts_optimizer", parameters["n_restarts_optimizer"], 0)
        optimizer = _check_optimizer(parameters["optimizer"], restarts)
        max_iter = _DEFAULT_MAX_ITER["lbfgs" if callable(optimizer) else optimizer]
        budget = parameters["refinement_budget"]
        if budget is not None and not (isinstance(budget, Real) and float(budget) >= 0):
            raise ValueError(f"refinement_budget must be None or at least 0, not {budget!r}.")
        check_flag("copy_X_train", parameters["copy_X_train"])
        optional_count("n_targets")
        if not isinstance(parameters["verbose"], Integral | np.bool_ | None):
            raise ValueError(f"verbose must be None, True or False, not {parameters['verbose']!r}.")
        return cls(
            kernel=check_kernel(parameters["kernel"]),
            optimizer=optimizer,
            max_iter=optional_count("max_iter") or max_iter,
            cluster_size=optional_count("cluster_size"),
            n_clusters=optional_count("n_clusters"),
            posterior=check_choice(
                "posterior", parameters["posterior"], ("auto", "exact", "local", "quick")
            ),
            dense_limit=check_count("dense_limit", parameters["dense_limit"], 0),
            refinement_budget=None if budget is None else float(budget),
            normalize_y=check_flag("normalize_y", parameters["normalize_y"]),
            dtype=_check_dtype(parameters["dtype"]),
            seed=draw_seed(parameters["random_state"]),
            threads=check_threads(parameters["n_jobs"]),
            trend=check_choice("trend", parameters["trend"], (None, *DEGREES)),
            alpha=_check_alpha(parameters["alpha"]),
            restarts=restarts,
            tuning=tuning or Tuning(),
            learning_rate=check_positive("learning_rate", parameters["learning_rate"]),
            n_probes=check_count("n_probes", parameters["n_probes"], 1),
            cg_tolerance=check_positive("cg_tolerance", parameters["cg_tolerance"]),
            off_diagonal_rank=check_count("off_diagonal_rank", parameters["off_diagonal_rank"], 1),
            outputs=check_choice("outputs", parameters["outputs"], OUTPUTS),
        )

"""The estimator's parameters, checked, with their defaults filled in."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from nugpr_numba.backends import thread_count
from nugpr_numba.errors import UnsupportedKernelError
from nugpr_numba.kernels.named import SMOOTHNESS
from nugpr_numba.kernels.parameters import leaves

DENSE_LIMIT = 3000
REFINEMENT_BUDGET = 2e10  # Kernel evaluations, for each worker
_DEFAULT_EPOCHS = {"lbfgs": 500, "algorithm1": 50, None: 0}


def check_choice(name: str, value: Any, choices: Sequence[str | None]) -> Any:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def check_count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def draw_seed(random_state: Any) -> int:
    """Never from NumPy's global state: None takes fresh entropy from the system."""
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


def _check_kernel(kernel: Any) -> Kernel | str:
    names = ("auto", *SMOOTHNESS)
    if isinstance(kernel, Kernel):
        leaves(kernel)
        return deepcopy(kernel)  # The user may go on to change theirs.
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
    optimizer: str | None
    max_epochs: int
    cluster_size: int | None
    n_clusters: int | None
    posterior: str
    dense_limit: int
    refinement_budget: float | None
    normalize_y: bool
    dtype: str
    seed: int
    threads: int

    def prefers_float32(self, is_large: bool) -> bool:
        return self.dtype == "float32" or (self.dtype == "auto" and is_large)

    @classmethod
    def check(cls, parameters: dict[str, Any]) -> "Settings":
        def optional_count(name: str) -> int | None:
            return None if parameters[name] is None else check_count(name, parameters[name], 1)

        optimizer = check_choice("optimizer", parameters["optimizer"], list(_DEFAULT_EPOCHS))
        budget, normalize_y = parameters["refinement_budget"], parameters["normalize_y"]
        if budget is not None and not (isinstance(budget, Real) and float(budget) >= 0):
            raise ValueError(f"refinement_budget must be None or at least 0, not {budget!r}.")
        if not isinstance(normalize_y, bool | np.bool_):
            raise ValueError(f"normalize_y must be True or False, not {normalize_y!r}.")
        if not isinstance(parameters["verbose"], Integral | np.bool_ | None):
            raise ValueError(f"verbose must be None, True or False, not {parameters['verbose']!r}.")
        return cls(
            kernel=_check_kernel(parameters["kernel"]),
            optimizer=optimizer,
            max_epochs=optional_count("max_iter") or _DEFAULT_EPOCHS[optimizer],
            cluster_size=optional_count("cluster_size"),
            n_clusters=optional_count("n_clusters"),
            posterior=check_choice(
                "posterior", parameters["posterior"], ("auto", "exact", "local")
            ),
            dense_limit=check_count("dense_limit", parameters["dense_limit"], 0),
            refinement_budget=None if budget is None else float(budget),
            normalize_y=bool(normalize_y),
            dtype=_check_dtype(parameters["dtype"]),
            seed=draw_seed(parameters["random_state"]),
            threads=check_threads(parameters["n_jobs"]),
        )

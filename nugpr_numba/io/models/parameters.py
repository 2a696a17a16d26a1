"""The parameters of `NuGPR` as strict JSON."""

from typing import Any

import numpy as np

from nugpr_numba.gp.settings import LATER_PARAMETERS, Settings, check_device
from nugpr_numba.io.models.values import decode_kernel, encode_kernel, encode_numbers

Record = dict[str, Any]

_PLAIN = (
    *("max_iter", "cluster_size", "n_clusters", "posterior", "dense_limit", "normalize_y"),
    *("trend", "n_restarts_optimizer", "copy_X_train", "n_targets"),
    *("n_probes", "off_diagonal_rank"),
    *("device", "n_jobs", "random_state", "verbose"),
)


def encode_parameters(parameters: Record) -> Record:
    """A file holds no code, so the user's own optimiser is replaced by scikit-learn's."""
    parameters = LATER_PARAMETERS | parameters
    check_device(parameters["device"])
    settings = Settings.check(parameters)  # What could not be loaded must not replace a good file.
    plain, budget = {name: parameters[name] for name in _PLAIN}, settings.refinement_budget
    return {
        "kernel": None if parameters["kernel"] is None else encode_kernel(settings.kernel),
        "optimizer": "fmin_l_bfgs_b" if callable(settings.optimizer) else settings.optimizer,
        "dtype": settings.dtype,
        "refinement_budget": None if budget is None else encode_numbers(budget),
        "alpha": np.asarray(settings.alpha).tolist(),
        "learning_rate": settings.learning_rate,
        "cg_tolerance": settings.cg_tolerance,
        "outputs": settings.outputs,
    } | {
        name: each.item() if isinstance(each, np.generic) else each for name, each in plain.items()
    }


def decode_parameters(record: Record) -> Record:
    kernel, budget, alpha = record["kernel"], record["refinement_budget"], record["alpha"]
    parameters = {
        "kernel": kernel if isinstance(kernel, str | None) else decode_kernel(kernel),
        "optimizer": record["optimizer"],
        "dtype": record["dtype"],
        "refinement_budget": None if budget is None else float(budget),
        "alpha": np.array(alpha) if isinstance(alpha, list) else alpha,
        "learning_rate": record["learning_rate"],
        "cg_tolerance": record["cg_tolerance"],
        "outputs": record["outputs"],
    } | {name: record[name] for name in _PLAIN}
    check_device(parameters["device"])
    Settings.check(parameters)
    return parameters


def fit_parameters(settings: Settings) -> Record:
    """Return the parameters that the fit ran with."""
    return {
        "kernel": settings.kernel,
        "optimizer": settings.optimizer,
        "max_iter": settings.max_iter or None,
        "cluster_size": settings.cluster_size,
        "n_clusters": settings.n_clusters,
        "posterior": settings.posterior,
        "dense_limit": settings.dense_limit,
        "refinement_budget": settings.refinement_budget,
        "normalize_y": settings.normalize_y,
        "dtype": settings.dtype,
        "trend": settings.trend,
        "alpha": settings.alpha,
        "n_restarts_optimizer": settings.restarts,
        "learning_rate": settings.learning_rate,
        "n_probes": settings.n_probes,
        "cg_tolerance": settings.cg_tolerance,
        "off_diagonal_rank": settings.off_diagonal_rank,
        "outputs": settings.outputs,
    }

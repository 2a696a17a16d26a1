"""What a fit of `NuGPR` does differently for shared, separate and correlated outputs."""

from dataclasses import replace
from typing import Any

import numpy as np

from nugpr_numba._utils.progress import Progress
from nugpr_numba.backends import Size
from nugpr_numba.estimators.validation import Rows
from nugpr_numba.gp.clusters.grouping import ClusterRequest
from nugpr_numba.gp.data import RawData
from nugpr_numba.gp.kernels.items import OnItems
from nugpr_numba.gp.kernels.parameters import unit_kernel
from nugpr_numba.gp.model import Model, work_size
from nugpr_numba.gp.outputs import AnyModel
from nugpr_numba.gp.outputs.correlated import MOST_OUTPUTS, CorrelatedModel
from nugpr_numba.gp.outputs.separate import SeparateModel
from nugpr_numba.gp.outputs.table import one_output, table_of
from nugpr_numba.gp.settings import Settings
from nugpr_numba.parallel.executors import Executor


def _require_supported(settings: Settings, request: ClusterRequest, rows: Rows) -> None:
    empty = np.flatnonzero(np.isnan(rows.y).all(axis=0))
    if len(empty):
        raise ValueError(
            f"Output {empty[0]} of y has no values: it is NaN in every row that has weight. Drop "
            "that column of y, or measure it."
        )
    if isinstance(settings.kernel, OnItems):
        raise ValueError("outputs must be 'shared' if X is not a table of numbers.")
    if settings.outputs == "separate":
        return
    refused = {
        "a kernel object": not isinstance(settings.kernel, str),
        "a trend": settings.trend is not None,
        "clusters": request.is_given,
        "that optimizer": settings.optimizer not in ("lbfgs", "quick", None),
        "n_restarts_optimizer": settings.restarts > 0,
        f"more than {MOST_OUTPUTS} outputs": rows.y.shape[1] > MOST_OUTPUTS,
    }
    for name, is_given in refused.items():
        if is_given:
            raise ValueError(f"outputs='correlated' cannot take {name}. outputs='separate' can.")


def cluster_requests(
    rows: Rows, clusters: Any, representatives: Any, settings: Settings
) -> list[ClusterRequest]:
    """Return one for each model that will be trained, once the arguments are known to suit."""
    request = rows.cluster_request(clusters, representatives, settings)
    if settings.outputs != "shared":
        _require_supported(settings, request, rows)
    if settings.outputs != "separate":
        return [request]
    each_output = map(rows.of_output, range(rows.y.shape[1]))
    return [own.cluster_request(clusters, representatives, settings) for own in each_output]


def raw_data(rows: Rows, settings: Settings, copies: bool) -> RawData:
    X, y = (rows.X.copy(), rows.y.copy()) if copies else (rows.X, rows.y)
    noise_variance, alpha = rows.noise_variance.copy(), rows.alpha(settings.alpha)
    if settings.outputs == "shared":
        return RawData.of(X, y, noise_variance, settings.normalize_y, rows.weights, alpha)
    return table_of(X, y, noise_variance, rows.weights, alpha)


def fit_size(settings: Settings, columns: int, *ys: np.ndarray) -> Size:
    """Describe the work of a fit on all these rows of y."""
    count = sum(map(len, ys))
    if settings.outputs == "correlated":
        count = sum(int(np.sum(~np.isnan(y))) for y in ys)
    return work_size(count, columns, count**2, settings, settings.kernel)


def learn(
    executor: Executor,
    table: RawData,
    settings: Settings,
    requests: list[ClusterRequest],
    progress: Progress,
) -> AnyModel:
    if settings.outputs == "shared":
        return Model.learn(executor, table, settings, requests[0], progress)
    if settings.outputs == "correlated":
        return CorrelatedModel.learn(executor, table, settings, progress)
    models = []
    for at, request in enumerate(requests):
        raw = one_output(table, at, settings.normalize_y)
        alpha = raw.alpha if isinstance(settings.alpha, np.ndarray) else settings.alpha
        alone = replace(settings, outputs="shared", alpha=alpha)
        models.append(Model.learn(executor, raw, alone, request, progress))
    return SeparateModel(settings, table, tuple(models))


def correlated_attributes(model: CorrelatedModel) -> dict[str, Any]:
    """The outputs' correlation is of their functions, as far as those vary over the rows of X."""
    covariance, scale = model.coregionalisation, model.raw.scale
    kernels = list(map(unit_kernel, covariance.families, covariance.weights))
    X = model.raw.X[:: len(model.raw.X) // 300 + 1]
    X = X - X[0]
    # A term with a long lengthscale has a huge variance, of which the rows see only a little.
    seen = [max(1 - kernel(X).mean(), 1e-16) for kernel in kernels]
    total = np.tensordot(seen, covariance.matrices, 1)
    spread, units = np.sqrt(total.diagonal()), np.outer(scale, scale)
    return {
        "kernel_": kernels,
        "coregionalization_": covariance.matrices * units,
        "noise_covariance_": covariance.noise * units,
        "output_correlation_": (total / spread[:, None] / spread).clip(-1.0, 1.0),
        "noise_variance_": covariance.noise.diagonal() * scale**2,
        "jitter_": model.jitter * scale**2,
        "refinement_": model.solution.refinement,
        "history_": [dict(record) for record in model.history],
        "n_iter_": len(model.history),
    }

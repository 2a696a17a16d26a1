"""Format 1: the fields of a saved model. Their names are a promise, whatever the classes become."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nugpr_numba.engine.model import Model
from nugpr_numba.geometry.clustering import Partition
from nugpr_numba.kernels.parameters import flatten
from nugpr_numba.learning.grouping import Clusters
from nugpr_numba.posterior.build import Solution
from nugpr_numba.posterior.exact import DensePosterior, IterativePosterior
from nugpr_numba.posterior.interface import Posterior, Refinement
from nugpr_numba.posterior.landmarks import Landmarks
from nugpr_numba.posterior.local import LocalPosterior
from nugpr_numba.posterior.system import KernelSystem
from nugpr_numba.problem.data import RawData
from nugpr_numba.problem.settings import Settings, check_choice, check_count, check_device
from nugpr_numba.storage.archive import FORMAT_VERSION
from nugpr_numba.storage.values import decode_kernel, decode_numbers, encode_kernel, encode_numbers

Record = dict[str, Any]
Arrays = dict[str, np.ndarray]

_PLAIN_PARAMETERS = (
    *("optimizer", "max_iter", "cluster_size", "n_clusters", "posterior", "dense_limit"),
    *("normalize_y", "device", "n_jobs", "random_state", "verbose"),
)


@dataclass(frozen=True, eq=False)
class Saved:
    parameters: dict[str, Any]  # The estimator's, which may have been set again since the fit
    model: Model
    device: str
    feature_names: np.ndarray | None


def _encode_parameters(parameters: Record) -> Record:
    check_device(parameters["device"])
    settings = Settings.check(parameters)  # What could not be loaded must not replace a good file.
    plain = {name: parameters[name] for name in _PLAIN_PARAMETERS}
    budget = settings.refinement_budget
    return {
        "kernel": encode_kernel(settings.kernel),
        "dtype": settings.dtype,
        "refinement_budget": None if budget is None else encode_numbers(budget),
    } | {
        name: each.item() if isinstance(each, np.generic) else each for name, each in plain.items()
    }


def _decode_parameters(record: Record) -> Record:
    kernel, budget = record["kernel"], record["refinement_budget"]
    parameters = {
        "kernel": kernel if isinstance(kernel, str) else decode_kernel(kernel),
        "dtype": record["dtype"],
        "refinement_budget": None if budget is None else float(budget),
    } | {name: record[name] for name in _PLAIN_PARAMETERS}
    check_device(parameters["device"])
    Settings.check(parameters)
    return parameters


def fit_parameters(settings: Settings) -> Record:
    """The parameters that the fit ran with."""
    return {
        "kernel": settings.kernel,
        "optimizer": settings.optimizer,
        "max_iter": settings.max_epochs or None,
        "cluster_size": settings.cluster_size,
        "n_clusters": settings.n_clusters,
        "posterior": settings.posterior,
        "dense_limit": settings.dense_limit,
        "refinement_budget": settings.refinement_budget,
        "normalize_y": settings.normalize_y,
        "dtype": settings.dtype,
    }


def _epoch(record: Record, numbers: Any) -> Record:
    """An entry of the history, in either direction."""
    values = dict(record["hyperparameters"])
    return {
        "stage": str(record["stage"]),
        "loss": numbers(record["loss"]),
        "hyperparameters": {name: numbers(value) for name, value in values.items()},
        "cg_iterations": [int(count) for count in record["cg_iterations"]],
    }


def _encode_posterior(posterior: Posterior) -> tuple[Record, Arrays]:
    arrays = {"weights": posterior.alpha}
    if isinstance(posterior, DensePosterior):
        rows = [row[: at + 1] for at, row in enumerate(posterior.factor)]
        return {"kind": "dense"}, arrays | {"inverse_factor": np.concatenate(rows)}
    assert isinstance(posterior, IterativePosterior | LocalPosterior)
    arrays["landmark_rows"] = posterior.landmarks.rows.astype(np.int64)
    arrays["landmark_basis"] = posterior.landmarks.basis
    if isinstance(posterior, IterativePosterior):
        return {"kind": "iterative"}, arrays
    return {"kind": "local", "neighbours": int(posterior.neighbours)}, arrays | {
        "feature_root": posterior.root,
        "residual": posterior.residual,
        "residual_coefficients": posterior.coefficients,
        "y_coefficients": posterior.y_coefficients,
    }


def encode(saved: Saved) -> tuple[Record, Arrays]:
    model, parameters = saved.model, dict(saved.parameters)
    raw, report, names = model.raw, model.solution.refinement, saved.feature_names
    if isinstance(parameters["random_state"], np.random.Generator | np.random.RandomState):
        parameters["random_state"] = model.settings.seed
    posterior, arrays = _encode_posterior(model.solution.posterior)
    header = {
        "format_version": FORMAT_VERSION,
        "parameters": _encode_parameters(parameters),
        "fit_parameters": _encode_parameters(parameters | fit_parameters(model.settings)),
        "seed": model.settings.seed,
        "device": saved.device,
        "feature_names": None if names is None else list(names),
        "kernel": encode_kernel(model.kernel),
        "learned_rows": model.learned_rows,
        "jitter": float(model.solution.system.jitter),
        "posterior": posterior,
        "refinement": {
            "method": report.method,
            "iterations": int(report.iterations),
            "residual": encode_numbers(report.residual),
            "kernel_evaluations": float(report.kernel_evaluations),
            "seconds": float(report.seconds),
        },
        "history": [_epoch(record, encode_numbers) for record in model.history],
    }
    return header, {
        "X": raw.X,
        "y": raw.y,
        "noise_variance": raw.noise_variance,
        "y_offset": raw.offset,
        "y_scale": raw.scale,
        "labels": model.clusters.partition.labels().astype(np.int64),
        "representatives": model.clusters.representatives,
    } | arrays


class _Reader:
    """Arrays, each held to its shape. A named size is set by the first array that has it."""

    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays
        self.sizes: dict[str, int] = {}

    def _shaped(self, name: str, axes: tuple[str, ...], dtype: type) -> np.ndarray:
        array = self._arrays[name]
        if array.ndim != len(axes) or not array.size:
            raise ValueError(f"{name} has shape {array.shape}, not ({', '.join(axes)}).")
        shape = tuple(map(self.sizes.setdefault, axes, array.shape))
        if array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}, not {shape}.")
        if array.dtype.newbyteorder("=") != dtype:
            raise ValueError(f"{name} holds {array.dtype}, not {np.dtype(dtype)}.")
        return np.ascontiguousarray(array, dtype)

    def floats(self, name: str, *axes: str, least: float = -np.inf) -> np.ndarray:
        array = self._shaped(name, axes, np.float64)
        if not (np.isfinite(array).all() and array.min() >= least):
            raise ValueError(f"{name} holds a value that is not finite, or is too small.")
        return array

    def indices(self, name: str, axis: str, into: str) -> np.ndarray:
        array = self._shaped(name, (axis,), np.int64)
        if not 0 <= array.min() <= array.max() < self.sizes[into]:
            raise ValueError(f"{name} points outside the {self.sizes[into]} {into}.")
        return array


def _decode_posterior(record: Record, read: _Reader, seed: int) -> Posterior:
    kind = check_choice("the posterior", record["kind"], ("dense", "iterative", "local"))
    alpha = read.floats("weights", "rows", "outputs")
    if kind == "dense":
        read.sizes["triangle"] = len(alpha) * (len(alpha) + 1) // 2
        packed = read.floats("inverse_factor", "triangle")
        factor = np.zeros((len(alpha), len(alpha)))
        factor[np.tri(len(alpha), dtype=bool)] = packed
        return DensePosterior(alpha=alpha, factor=factor)
    landmarks = Landmarks(
        rows=read.indices("landmark_rows", "landmarks", into="rows"),
        basis=read.floats("landmark_basis", "landmarks", "rank"),
    )
    if kind == "iterative":
        return IterativePosterior(alpha=alpha, landmarks=landmarks, seed=seed)
    return LocalPosterior(
        landmarks=landmarks,
        root=read.floats("feature_root", "rank", "rank"),
        neighbours=check_count("neighbours", record["neighbours"], 1),
        y_coefficients=read.floats("y_coefficients", "rank", "outputs"),
        alpha=alpha,
        residual=read.floats("residual", "rows", "outputs"),
        coefficients=read.floats("residual_coefficients", "rank", "outputs"),
    )


def _decode_refinement(record: Record) -> Refinement:
    return Refinement(
        method=check_choice("method", record["method"], ("dense", "local", "refined", "exact")),
        iterations=check_count("iterations", record["iterations"], 0),
        residual=float(record["residual"]),
        kernel_evaluations=float(record["kernel_evaluations"]),
        seconds=float(record["seconds"]),
    )


def _decode_clusters(read: _Reader) -> Clusters:
    representatives = read.floats("representatives", "clusters", "columns")
    partition = Partition.of_labels(read.indices("labels", "rows", into="clusters"))
    if len(partition) != len(representatives):
        raise ValueError("labels leaves a cluster empty.")
    return Clusters(partition, representatives)


def _decode_names(names: Any, columns: int) -> np.ndarray | None:
    if names is None:
        return None
    if not isinstance(names, list) or [type(name) for name in names] != [str] * columns:
        raise ValueError(f"feature_names must be {columns} strings.")
    return np.array(names, object)


def decode(header: Record, arrays: Arrays) -> Saved:
    read = _Reader(arrays)
    raw = RawData(
        X=read.floats("X", "rows", "columns"),
        y=read.floats("y", "rows", "outputs"),
        noise_variance=read.floats("noise_variance", "rows", least=0.0),
        offset=read.floats("y_offset", "outputs"),
        scale=read.floats("y_scale", "outputs", least=np.nextafter(0.0, 1.0)),
    )
    seed, jitter = check_count("seed", header["seed"], 0), float(header["jitter"])
    if not 0 <= jitter < np.inf:
        raise ValueError(f"jitter must be finite and at least 0, not {jitter}.")
    settings = replace(Settings.check(_decode_parameters(header["fit_parameters"])), seed=seed)
    kernel, columns = decode_kernel(header["kernel"]), read.sizes["columns"]
    solution = Solution(
        system=KernelSystem(raw.scaled(), flatten(kernel, columns), jitter),
        posterior=_decode_posterior(header["posterior"], read, seed),
        refinement=_decode_refinement(header["refinement"]),
    )
    history = [_epoch(record, decode_numbers) for record in header["history"]]
    learned_rows = check_count("learned_rows", header["learned_rows"], 1)
    if learned_rows > len(raw.X):
        raise ValueError(f"learned_rows is more than the {len(raw.X)} rows.")
    return Saved(
        parameters=_decode_parameters(header["parameters"]),
        model=Model(settings, raw, kernel, _decode_clusters(read), history, solution, learned_rows),
        device=check_choice("device", header["device"], ("cpu", "cuda")),
        feature_names=_decode_names(header["feature_names"], columns),
    )

"""The fields of a saved `NuGPR`. Their names are a promise, whatever the classes become."""

from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from nugpr_numba.gp.clusters.grouping import Clusters
from nugpr_numba.gp.condition import as_solved
from nugpr_numba.gp.data import RawData
from nugpr_numba.gp.kernels.python import why_uncompiled
from nugpr_numba.gp.model import Model
from nugpr_numba.gp.neighbours.clustering import Partition
from nugpr_numba.gp.outputs import AnyModel
from nugpr_numba.gp.posterior.build import Solution
from nugpr_numba.gp.posterior.exact import DensePosterior, IterativePosterior
from nugpr_numba.gp.posterior.full_scale import FullScalePosterior
from nugpr_numba.gp.posterior.inducing_points import InducingPoints
from nugpr_numba.gp.posterior.interface import Posterior, Refinement
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.gp.posterior.trend import FittedTrend
from nugpr_numba.gp.settings import Settings, check_choice, check_count, check_flag
from nugpr_numba.gp.trend import DEGREES, Monomials, TrendBasis
from nugpr_numba.io.models.archive import FORMAT_VERSION
from nugpr_numba.io.models.migrations import migrated
from nugpr_numba.io.models.parameters import decode_parameters, encode_parameters, fit_parameters
from nugpr_numba.io.models.reader import Reader
from nugpr_numba.io.models.values import (
    decode_kernel,
    decode_numbers,
    encode_kernel,
    encode_numbers,
)

Record = dict[str, Any]
Arrays = dict[str, np.ndarray]

CLASS = "NuGPR"
_Model = TypeVar("_Model", bound=AnyModel)


@dataclass(frozen=True, eq=False)
class Saved(Generic[_Model]):
    parameters: dict[str, Any]  # The estimator's, which may have been set again since the fit
    model: _Model
    device: str
    feature_names: np.ndarray | None


def epoch(record: Record, numbers: Any) -> Record:
    """Encode or decode an entry of the history, as the function ``numbers`` does."""
    values = dict(record["hyperparameters"])
    return {
        "stage": str(record["stage"]),
        "loss": numbers(record["loss"]),
        "hyperparameters": {name: numbers(value) for name, value in values.items()},
        "cg_iterations": [int(count) for count in record["cg_iterations"]],
        "cg_solves": [str(name) for name in record["cg_solves"]],
    }


def _encode_posterior(posterior: Posterior) -> tuple[Record, Arrays]:
    arrays = {"weights": posterior.alpha}
    if isinstance(posterior, DensePosterior):
        rows = [row[: at + 1] for at, row in enumerate(posterior.factor)]
        return {"kind": "dense"}, arrays | {"inverse_factor": np.concatenate(rows)}
    assert isinstance(posterior, IterativePosterior | FullScalePosterior)
    arrays["landmark_rows"] = posterior.inducing.rows.astype(np.int64)
    arrays["landmark_basis"] = posterior.inducing.basis
    if isinstance(posterior, IterativePosterior):
        return {"kind": "iterative"}, arrays
    return {"kind": "local", "neighbours": int(posterior.neighbours)}, arrays | {
        "feature_root": posterior.root,
        "residual": posterior.residual,
        "residual_coefficients": posterior.coefficients,
        "y_coefficients": posterior.y_coefficients,
    }


def encode_solution(solution: Solution) -> tuple[Record, Arrays]:
    (posterior, arrays), report = _encode_posterior(solution.posterior), solution.refinement
    return {
        "jitter": float(solution.system.jitter),
        "posterior": posterior,
        "refinement": {
            "method": report.method,
            "iterations": int(report.iterations),
            "residual": encode_numbers(report.residual),
            "kernel_evaluations": float(report.kernel_evaluations),
            "seconds": float(report.seconds),
        },
    }, arrays


def encode_rows(raw: RawData) -> Arrays:
    arrays = {
        "X": raw.X,
        "y": raw.y,
        "noise_variance": raw.noise_variance,
        "y_offset": raw.offset,
        "y_scale": raw.scale,
        "sample_weight": raw.weights,
        "alpha": raw.alpha,
    }
    return {name: array for name, array in arrays.items() if array is not None}


def _encode_trend(trend: FittedTrend | None) -> Arrays:
    if trend is None:
        return {}
    return {
        "trend_centre": trend.basis.monomials.centre,
        "trend_inverse_spread": trend.basis.monomials.inverse_spread,
        "trend_mixing": trend.basis.mixing,
        "trend_least_squares": trend.basis.least_squares,
        "trend_correction": trend.correction,
        "trend_root": trend.root,
    }


def encode_estimator(saved: Saved[_Model]) -> Record:
    """Return the fields that do not depend on the kind of model."""
    settings, parameters, names = saved.model.settings, dict(saved.parameters), saved.feature_names
    if isinstance(parameters["random_state"], np.random.Generator | np.random.RandomState):
        parameters["random_state"] = settings.seed
    return {
        "format_version": FORMAT_VERSION,
        "class": CLASS,
        "parameters": encode_parameters(parameters),
        "fit_parameters": encode_parameters(parameters | fit_parameters(settings)),
        "seed": settings.seed,
        "device": saved.device,
        "feature_names": None if names is None else list(names),
    }


def encode(saved: Saved[Model]) -> tuple[Record, Arrays]:
    model = saved.model
    solution, solution_arrays = encode_solution(model.solution)
    header = encode_estimator(saved) | solution
    header |= {
        "kernel": encode_kernel(model.kernel),
        "learned_rows": model.learned_rows,
        "history": [epoch(record, encode_numbers) for record in model.history],
        "converged": model.converged,
        "plan": list(model.plan),
    }
    arrays = encode_rows(model.raw) | solution_arrays | _encode_trend(model.trend)
    return header, arrays | {
        "labels": model.clusters.partition.labels().astype(np.int64),
        "representatives": model.clusters.representatives,
    }


def decode_posterior(record: Record, read: Reader, seed: int) -> Posterior:
    kind = check_choice("the posterior", record["kind"], ("dense", "iterative", "local"))
    alpha = read.floats("weights", "rows", "targets")
    if kind == "dense":
        read.sizes["triangle"] = len(alpha) * (len(alpha) + 1) // 2
        packed = read.floats("inverse_factor", "triangle")
        factor = np.zeros((len(alpha), len(alpha)))
        factor[np.tri(len(alpha), dtype=bool)] = packed
        return DensePosterior(alpha=alpha, factor=factor)
    inducing = InducingPoints(
        rows=read.indices("landmark_rows", "landmarks", into="rows"),
        basis=read.floats("landmark_basis", "landmarks", "rank"),
    )
    if kind == "iterative":
        return IterativePosterior(alpha=alpha, inducing=inducing, seed=seed)
    return FullScalePosterior(
        inducing=inducing,
        root=read.floats("feature_root", "rank", "rank"),
        neighbours=check_count("neighbours", record["neighbours"], 1),
        y_coefficients=read.floats("y_coefficients", "rank", "targets"),
        alpha=alpha,
        residual=read.floats("residual", "rows", "targets"),
        coefficients=read.floats("residual_coefficients", "rank", "targets"),
    )


def _decode_trend(settings: Settings, read: Reader) -> FittedTrend | None:
    if settings.trend is None:
        return None
    monomials = Monomials(
        DEGREES[settings.trend],
        read.floats("trend_centre", "columns"),
        read.floats("trend_inverse_spread", "columns", least=0.0),
    )
    read.sizes["monomials"] = len(monomials)
    basis = TrendBasis(
        monomials,
        read.floats("trend_mixing", "monomials", "terms"),
        read.floats("trend_least_squares", "terms", "outputs"),
    )
    correction = read.floats("trend_correction", "terms", "outputs")
    return FittedTrend(basis, correction, read.floats("trend_root", "terms", "terms"))


def decode_refinement(record: Record) -> Refinement:
    return Refinement(
        method=check_choice("method", record["method"], ("dense", "local", "refined", "exact")),
        iterations=check_count("iterations", record["iterations"], 0),
        residual=float(record["residual"]),
        kernel_evaluations=float(record["kernel_evaluations"]),
        seconds=float(record["seconds"]),
    )


def _decode_clusters(read: Reader) -> Clusters:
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


def decode_rows(read: Reader) -> RawData:
    return RawData(
        X=read.floats("X", "rows", "columns"),
        y=read.floats("y", "rows", "outputs"),
        noise_variance=read.floats("noise_variance", "rows", least=0.0),
        offset=read.floats("y_offset", "outputs"),
        scale=read.floats("y_scale", "outputs", least=np.nextafter(0.0, 1.0)),
        weights=read.optional("sample_weight", "rows", least=np.nextafter(0.0, 1.0)),
        alpha=read.optional("alpha", "rows", least=0.0),
    )


def decode_jitter(record: Record) -> float:
    jitter = float(record["jitter"])
    if not 0 <= jitter < np.inf:
        raise ValueError(f"jitter must be finite and at least 0, not {jitter}.")
    return jitter


def decode_settings(header: Record) -> Settings:
    seed = check_count("seed", header["seed"], 0)
    return replace(Settings.check(decode_parameters(header["fit_parameters"])), seed=seed)


def decode_estimator(header: Record, model: _Model) -> Saved[_Model]:
    return Saved(
        parameters=decode_parameters(header["parameters"]),
        model=model,
        device=check_choice("device", header["device"], ("cpu", "cuda")),
        feature_names=_decode_names(header["feature_names"], model.raw.X.shape[1]),
    )


def decode(header: Record, arrays: Arrays) -> Saved[Model]:
    header, read = migrated(header), Reader(arrays)
    raw, jitter, settings = decode_rows(read), decode_jitter(header), decode_settings(header)
    kernel, columns = decode_kernel(header["kernel"]), read.sizes["columns"]
    trend = _decode_trend(settings, read)
    data, flat = as_solved(raw.scaled(), kernel, None if trend is None else trend.basis)
    read.sizes["targets"] = data.y.shape[1]
    posterior = decode_posterior(header["posterior"], read, settings.seed)
    reason = why_uncompiled(kernel, columns)
    if reason and not isinstance(posterior, DensePosterior):
        raise ValueError(f"its posterior is not dense, but {reason}")
    refinement = decode_refinement(header["refinement"])
    solution = Solution(KernelSystem(data, flat, jitter), posterior, refinement)
    history = [epoch(record, decode_numbers) for record in header["history"]]
    learned_rows = check_count("learned_rows", header["learned_rows"], 1)
    if learned_rows > len(raw.X):
        raise ValueError(f"learned_rows is more than the {len(raw.X)} rows.")
    clusters = _decode_clusters(read)
    converged = header["converged"]
    if converged is not None:
        check_flag("converged", converged)
    plan = tuple(map(str, header["plan"]))
    model = Model(
        settings, raw, kernel, clusters, history, solution, learned_rows, trend, converged, plan
    )
    return decode_estimator(header, model)

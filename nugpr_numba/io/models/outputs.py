"""The fields of a saved `NuGPR` whose outputs are separate or correlated."""

from dataclasses import replace

import numpy as np

from nugpr_numba.backends.formulas import MATERN52
from nugpr_numba.gp.data import RawData
from nugpr_numba.gp.outputs.coregionalisation import Coregionalisation
from nugpr_numba.gp.outputs.correlated import CorrelatedModel, stacked_data
from nugpr_numba.gp.outputs.separate import SeparateModel
from nugpr_numba.gp.posterior.build import Solution
from nugpr_numba.gp.posterior.system import KernelSystem
from nugpr_numba.gp.settings import Settings, check_flag
from nugpr_numba.io.models import schema
from nugpr_numba.io.models.reader import Reader, prefixed, under
from nugpr_numba.io.models.schema import Arrays, Record, Saved
from nugpr_numba.io.models.values import decode_numbers, encode_numbers

Several = SeparateModel | CorrelatedModel


def encode(saved: Saved[Several]) -> tuple[Record, Arrays]:
    model, is_measured = saved.model, ~np.isnan(saved.model.raw.y)
    header = schema.encode_estimator(saved)
    arrays = schema.encode_rows(replace(model.raw, y=np.nan_to_num(model.raw.y)))
    arrays["measured"] = np.flatnonzero(is_measured).astype(np.int64)
    if isinstance(model, SeparateModel):
        header["separate"] = []
        for at, each in enumerate(model.models):
            own_header, own_arrays = schema.encode(
                Saved(saved.parameters, each, saved.device, None)
            )
            header["separate"].append(own_header)
            arrays |= prefixed(f"output{at}.", own_arrays)
        return header, arrays

    covariance = model.coregionalisation
    solution, solution_arrays = schema.encode_solution(model.solution)
    header["correlated"] = solution | {
        "history": [schema.epoch(record, encode_numbers) for record in model.history],
        "converged": bool(model.converged),
        "plan": list(model.plan),
    }
    return header, arrays | solution_arrays | {
        "term_families": covariance.families.astype(np.int64),
        "term_weights": covariance.weights,
        "term_matrices": covariance.matrices,
        "noise_covariance": covariance.noise,
    }


def _decode_rows(read: Reader) -> RawData:
    raw = schema.decode_rows(read)
    read.sizes["cells"], y = raw.y.size, np.full(raw.y.shape, np.nan)
    measured = read.indices("measured", "values", into="cells")
    y.flat[measured] = raw.y.flat[measured]
    if np.isnan(y).all(axis=0).any():
        raise ValueError("measured leaves an output without values.")
    return replace(raw, y=y)


def _decode_separate(
    records: list[Record], arrays: Arrays, raw: RawData, settings: Settings
) -> SeparateModel:
    models = []
    for at, (record, values) in enumerate(zip(records, raw.y.T, strict=True)):
        prefix = f"output{at}."
        models.append(schema.decode(record, under(prefix, arrays)).model)
        if not np.array_equal(models[-1].raw.X, raw.X[~np.isnan(values)]):
            raise ValueError(f"{prefix}X is not the rows at which that output was measured.")
    return SeparateModel(settings, raw, tuple(models))


def _decode_correlated(
    record: Record, arrays: Arrays, read: Reader, raw: RawData, settings: Settings
) -> CorrelatedModel:
    read.sizes["families"] = MATERN52 + 1
    covariance = Coregionalisation(
        read.indices("term_families", "terms", into="families"),
        read.floats("term_weights", "terms", "columns", least=0.0),
        read.floats("term_matrices", "terms", "outputs", "outputs"),
        read.floats("noise_covariance", "outputs", "outputs"),
    )
    data, stacked = stacked_data(raw, covariance, settings), Reader(arrays)
    stacked.sizes |= {"rows": len(data), "targets": 1}
    system = KernelSystem(data, covariance.kernel, schema.decode_jitter(record))
    posterior = schema.decode_posterior(record["posterior"], stacked, settings.seed)
    solution = Solution(system, posterior, schema.decode_refinement(record["refinement"]))
    history = [schema.epoch(each, decode_numbers) for each in record["history"]]
    converged, plan = check_flag("converged", record["converged"]), tuple(map(str, record["plan"]))
    return CorrelatedModel(settings, raw, covariance, solution, history, converged, plan)


def decode(header: Record, arrays: Arrays) -> Saved[Several]:
    read, settings = Reader(arrays), schema.decode_settings(header)
    raw = _decode_rows(read)
    model: Several
    if "separate" in header:
        model = _decode_separate(header["separate"], arrays, raw, settings)
    else:
        model = _decode_correlated(header["correlated"], arrays, read, raw, settings)
    return schema.decode_estimator(header, model)

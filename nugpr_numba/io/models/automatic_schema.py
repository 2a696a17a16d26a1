"""The fields of a saved automatic model. Their names are a promise, whatever the classes become."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from nugpr_numba.auto.calibration.distributions import Shape
from nugpr_numba.auto.calibration.fitting import (
    Calibration,
    ClassCalibration,
    CountCalibration,
    RealCalibration,
)
from nugpr_numba.auto.calibration.surroundings import SIGNS, Surroundings
from nugpr_numba.auto.columns.cycles import CYCLES
from nugpr_numba.auto.columns.encoding import Encoder, Field
from nugpr_numba.auto.fallback import Fallback
from nugpr_numba.auto.likelihoods.families import LIKELIHOODS, Additive, Poisson
from nugpr_numba.auto.model import AutoModel
from nugpr_numba.auto.predictor import Predictor
from nugpr_numba.auto.transform.knots import INNER_SEGMENTS, Knots
from nugpr_numba.auto.transform.model import VECTOR_LENGTH, Structure
from nugpr_numba.gp.settings import check_choice
from nugpr_numba.io.models import for_pickle, schema
from nugpr_numba.io.models.archive import FORMAT_VERSION
from nugpr_numba.io.models.reader import Reader
from nugpr_numba.io.models.schema import Arrays, Record
from nugpr_numba.io.models.values import decode_numbers, encode_numbers

_ENGINE, _FALLBACK = "engine.", "fallback."
_ROLES = ("number", "category", "date", "longitude", "latitude", "ignored")
_PARAMETER_AXES = {
    "log_slopes": ("numbers", "segments"),
    "log_scales": ("numbers",),
    "vectors": ("levels", "vector"),
    "mixing": ("mixed", "mixed"),
    "log_variances": ("terms",),
    "log_ratios": ("later terms", "features"),
    "bias": ("sums",),
    "linear": ("numbers", "sums"),
    "bends": ("numbers", "inner segments", "sums"),
    "effects": ("levels", "sums"),
}


def _prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {prefix + name: array for name, array in arrays.items()}


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {
        name.removeprefix(prefix): each for name, each in arrays.items() if name.startswith(prefix)
    }


def _encode_predictor(predictor: Predictor) -> tuple[Record, Arrays]:
    structure, saved = predictor.structure, schema.Saved({}, predictor.engine, "cpu", None)
    engine_header, engine_arrays = for_pickle(saved)["_saved"]
    header = {
        "smoothness": encode_numbers(structure.smoothness),
        "mixed": structure.mixed.tolist(),
        "engine": engine_header,
    }
    arrays = {
        "centre": structure.knots.centre,
        "unit": structure.knots.unit,
        "knots": structure.knots.knots,
    } | {name: structure.parameters[name] for name in _PARAMETER_AXES}
    if predictor.line is not None:
        arrays["line"] = predictor.line
    return header, arrays | _prefixed(_ENGINE, engine_arrays)


def encode(model: AutoModel) -> tuple[Record, Arrays]:
    (header, arrays), calibration = _encode_predictor(model.predictor), model.calibration
    header |= {
        "format_version": FORMAT_VERSION,
        "likelihood": model.likelihood,
        "fields": [asdict(field) for field in model.encoder.fields],
        "has_names": model.encoder.has_names,
        "y_offset": model.y_offset,
        "y_scale": model.y_scale,
        "outliers": model.outliers.tolist(),
        "facts": model.facts,
    }
    arrays |= {"examples": model.examples, "calibration": calibration.coefficients}
    if model.fallback is not None:
        header["fallback"], plain = _encode_predictor(model.fallback.plain)
        arrays |= _prefixed(_FALLBACK, plain) | {"fallback_ramp": model.fallback.ramp}
        arrays["fallback_shares"] = np.array(model.fallback.shares)
    if model.encoder.map_axes is not None:
        arrays["map_axes"] = model.encoder.map_axes
    if isinstance(calibration, RealCalibration) and (near := model.surroundings):
        shape = calibration.shape
        arrays |= {
            "calibration_centres": calibration.centres,
            "shape": np.stack([shape.weights, shape.means, shape.stds]),
            "witness_places": near.coords,
            "witnesses": np.column_stack([near.y, near.squares, near.claimed]),
        }
    return header, arrays


def _field(record: Record) -> Field:
    return Field(
        name=str(record["name"]),
        role=check_choice("a role", record["role"], _ROLES),
        note=str(record["note"]),
        levels=tuple(map(str, record["levels"])),
        cycles=tuple(check_choice("a cycle", each, list(CYCLES)) for each in record["cycles"]),
        fill=float(record["fill"]),
        empties=int(record["empties"]),
    )


def _structure(
    header: Record, read: Reader, encoder: Encoder, examples: np.ndarray, outputs: int
) -> Structure:
    smoothness = np.array(decode_numbers(header["smoothness"]))
    mixed = np.array(header["mixed"], np.intp)
    numbers, counts = encoder.inputs(examples[:1]).numbers.shape[1], encoder.level_counts
    read.sizes |= {
        "numbers": numbers,
        "features": numbers + VECTOR_LENGTH * len(counts),
        "levels": sum(counts),
        "vector": VECTOR_LENGTH,
        "mixed": len(mixed),
        "terms": len(smoothness),
        "later terms": len(smoothness) - 1,
        "sums": outputs + 1,
        "inner segments": INNER_SEGMENTS,
        "knots": INNER_SEGMENTS + 1,
        "segments": INNER_SEGMENTS + 2,
    }
    if not ((mixed >= 0) & (mixed < read.sizes["features"])).all():
        raise ValueError("mixed points outside the features.")
    parameters = {}
    for name, axes in _PARAMETER_AXES.items():
        shape = [read.sizes[axis] for axis in axes]
        parameters[name] = read.floats(name, *axes) if all(shape) else np.zeros(shape)
    unit = read.floats("unit", "numbers", least=np.nextafter(0.0, 1.0))
    knots = Knots(read.floats("centre", "numbers"), unit, read.floats("knots", "numbers", "knots"))
    return Structure(knots, np.cumsum([0, *counts])[:-1], mixed, smoothness, parameters)


def _calibration(likelihood: Any, read: Reader) -> tuple[Calibration, Surroundings | None]:
    read.sizes |= {"two": 2, "three": 3, "signs": SIGNS, "terms of scale": SIGNS + 2}
    if isinstance(likelihood, Poisson):
        return CountCalibration(read.floats("calibration", "three")), None
    if not isinstance(likelihood, Additive):
        return ClassCalibration(read.floats("calibration", "two")), None
    calibration = RealCalibration(
        read.floats("calibration", "terms of scale"),
        read.floats("calibration_centres", "signs"),
        Shape(*read.floats("shape", "three", "parts")),
    )
    coords = read.floats("witness_places", "witnesses", "features")
    return calibration, Surroundings.of(
        coords, *read.floats("witnesses", "witnesses", "three").T.copy()
    )


def _predictor(header: Record, arrays: Arrays, encoder: Encoder, examples: np.ndarray) -> Predictor:
    engine, read = schema.decode(header["engine"], _under(_ENGINE, arrays)).model, Reader(arrays)
    line = read.optional("line", "line", least=-np.inf)
    structure = _structure(header, read, encoder, examples, engine.outputs - (line is not None))
    if engine.raw.X.shape[1] != structure.width:
        raise ValueError("its engine has other columns than its structure makes.")
    if line is not None and len(line) != read.sizes["numbers"] + 1:
        raise ValueError("line does not have a slope for each number.")
    return Predictor(structure, engine, line)


def decode(header: Record, arrays: Arrays) -> AutoModel:
    read = Reader(arrays)
    read.sizes["three"] = 3
    axes = read.optional("map_axes", "three", "three", least=-2.0)
    encoder = Encoder(tuple(map(_field, header["fields"])), bool(header["has_names"]), axes)
    examples = np.asarray(arrays["examples"], np.float64)  # Empty cells are NaN here.
    if examples.shape[1:] != (len(encoder.fields),) or not len(examples):
        raise ValueError(f"examples has shape {examples.shape}, for {len(encoder.fields)} columns.")
    for at, count in zip(encoder.positions("category"), encoder.level_counts, strict=True):
        if ((examples[:, at] < 0) | (examples[:, at] > count - 2)).any():
            raise ValueError(f"examples points outside the levels of {encoder.names[at]!r}.")
    predictor, fallback = _predictor(header, arrays, encoder, examples), None
    read.sizes |= {"two": 2, "features": predictor.structure.width}
    if "fallback" in header:
        plain = _predictor(header["fallback"], _under(_FALLBACK, arrays), encoder, examples)
        fallback = Fallback(plain, read.floats("fallback_ramp", "two", least=0.0))
        if (shares := read.optional("fallback_shares", "two", least=0.0)) is not None:
            fallback = replace(fallback, shares=(float(shares[0]), float(shares[1])))
    name = check_choice("likelihood", header["likelihood"], list(LIKELIHOODS))
    return AutoModel(
        name,
        encoder,
        predictor,
        *_calibration(LIKELIHOODS[name], read),
        y_offset=float(header["y_offset"]),
        y_scale=float(header["y_scale"]),
        examples=examples,
        outliers=np.array(header["outliers"], np.intp),
        facts=dict(header["facts"]),
        fallback=fallback,
    )

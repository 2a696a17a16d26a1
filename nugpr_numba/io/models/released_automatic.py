"""The fields of an automatic model of release 0.2.0. An opened one is saved in the same way."""

from dataclasses import replace

import numpy as np

from nugpr_numba.auto.likelihoods.families import LIKELIHOODS, Additive
from nugpr_numba.auto.released.fallback import Fallback
from nugpr_numba.auto.released.model import ReleasedModel
from nugpr_numba.gp.settings import check_choice
from nugpr_numba.io.models import automatic_parts as parts
from nugpr_numba.io.models.reader import Reader, prefixed, under
from nugpr_numba.io.models.schema import Arrays, Record

_FALLBACK = "fallback."


def encode(model: ReleasedModel) -> tuple[Record, Arrays]:
    header, arrays = parts.encode_predictor(model.predictor)
    of_columns, map_axes = parts.encode_encoder(model.encoder)
    header |= of_columns | {
        "likelihood": model.likelihood,
        "y_offset": model.y_offset,
        "y_scale": model.y_scale,
        "outliers": model.outliers.tolist(),
        "facts": model.facts,
    }
    arrays |= map_axes | {"examples": model.examples}
    arrays |= parts.encode_calibration(model.calibration)
    if model.fallback is not None:
        header["fallback"], plain = parts.encode_predictor(model.fallback.plain)
        arrays |= prefixed(_FALLBACK, plain) | {"fallback_ramp": model.fallback.ramp}
        arrays["fallback_shares"] = np.array(model.fallback.shares)
    return header, arrays | parts.encode_surroundings(model.surroundings)


def decode(header: Record, arrays: Arrays) -> ReleasedModel:
    read, encoder = Reader(arrays), parts.decode_encoder(header, arrays)
    examples = parts.decode_cells(arrays, "examples", encoder)
    numbers, counts = encoder.inputs(examples[:1]).numbers.shape[1], encoder.level_counts
    predictor, fallback = parts.decode_predictor(header, arrays, numbers, counts), None
    read.sizes["two"] = 2
    if "fallback" in header:
        own = under(_FALLBACK, arrays)
        plain = parts.decode_predictor(header["fallback"], own, numbers, counts)
        fallback = Fallback(plain, read.floats("fallback_ramp", "two", least=0.0))
        shares = read.optional("fallback_shares", "two", least=0.0)
        if shares is not None:
            fallback = replace(fallback, shares=(float(shares[0]), float(shares[1])))
    likelihood = LIKELIHOODS[check_choice("likelihood", header["likelihood"], list(LIKELIHOODS))]
    is_real = isinstance(likelihood, Additive)
    return ReleasedModel(
        likelihood=likelihood.name,
        encoder=encoder,
        predictor=predictor,
        calibration=parts.decode_calibration(likelihood, read),
        surroundings=parts.decode_surroundings(read, predictor.structure.width)
        if is_real
        else None,
        y_offset=float(header["y_offset"]),
        y_scale=float(header["y_scale"]),
        examples=examples,
        outliers=np.array(header["outliers"], np.intp),
        facts=dict(header["facts"]),
        fallback=fallback,
    )

"""Saved models, as one ``.npz`` file or inside a pickle. docs/file-format.md describes both."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from nugpr_numba.errors import ModelFileError, UnsupportedKernelError
from nugpr_numba.gp.model import Model
from nugpr_numba.io.models import archive, outputs, released_pickles, schema
from nugpr_numba.io.models.parameters import fit_parameters
from nugpr_numba.io.models.schema import CLASS, Arrays, Record, Saved
from nugpr_numba.io.models.values import unencoded_parts

__all__ = ["Saved", "for_pickle", "from_pickle", "inconsistencies", "load", "save"]


def _encode(saved: Saved) -> tuple[Record, Arrays]:
    return schema.encode(saved) if isinstance(saved.model, Model) else outputs.encode(saved)


def save(path: str | os.PathLike[str], saved: Saved) -> None:
    header, arrays = _encode(saved)
    if parts := unencoded_parts(header):
        raise UnsupportedKernelError(
            f"kernel holds a {type(parts[0]).__name__} that depends on code or options of your "
            "own, and a saved file holds no code. Use pickle or joblib.dump for this model."
        )
    archive.write(path, header, arrays)


def load(path: str | os.PathLike[str]) -> Saved:
    return _decoded(os.fspath(path), *archive.read(path))


def for_pickle(saved: Saved) -> dict[str, Any]:
    """Return what stands for a model in a pickle: the saved format, which names no inner class.

    An estimator pickles its own parameters, since `set_params` may have given them any value.
    """
    placed = {"device": "auto", "n_jobs": None, "random_state": None, "verbose": None}
    parameters = placed | fit_parameters(saved.model.settings)
    return {"_saved": _encode(Saved(parameters, saved.model, saved.device, saved.feature_names))}


def from_pickle(state: dict[str, Any]) -> Saved | None:
    """Take the model, if there is one, out of the pickled state of an estimator."""
    if "_model" in state:
        state["_saved"] = released_pickles.as_format_1(state)
    if "_saved" not in state:
        return None
    header, arrays = state.pop("_saved")
    archive.require_known_format("The pickled model", header)
    return _decoded("The pickled model", header, arrays)


def _decoded(name: str, header: Record, arrays: Arrays) -> Saved:
    if (kind := header.get("class", CLASS)) != CLASS:
        raise ModelFileError(
            f"{name} holds a model of class {kind}, not {CLASS}. Open it with nugpr_numba.load."
        )
    with inconsistencies(name):
        has_several = "separate" in header or "correlated" in header
        return outputs.decode(header, arrays) if has_several else schema.decode(header, arrays)


@contextmanager
def inconsistencies(name: str) -> Iterator[None]:
    """Turn whatever a wrong or missing field raises into a `ModelFileError`."""
    try:
        yield
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"it lacks {error}." if isinstance(error, KeyError) else error
        raise ModelFileError(f"{name} is inconsistent: {cause}") from error

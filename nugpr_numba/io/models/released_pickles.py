"""Opens the pickles of release 0.1.0, which name the inner modules and classes of that release.

Later pickles hold the saved format instead, so this module never needs to grow. It knows those old
classes only as bags of fields, and turns them into the header and arrays of format 1.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from nugpr_numba.io.models.values import encode_kernel

Record = dict[str, Any]
Arrays = dict[str, np.ndarray]


def _fields(old: Any) -> SimpleNamespace:
    """What the pickle stored, whatever today's class of that name may compute or lack."""
    return SimpleNamespace(**vars(old))


def _posterior(old: SimpleNamespace) -> tuple[Record, Arrays]:
    arrays = {"weights": old.alpha}
    if hasattr(old, "factor"):
        triangle = old.factor[np.tri(len(old.factor), dtype=bool)]
        return {"kind": "dense"}, arrays | {"inverse_factor": triangle}
    landmarks = _fields(old.landmarks)
    arrays |= {"landmark_rows": landmarks.rows.astype(np.int64), "landmark_basis": landmarks.basis}
    if not hasattr(old, "root"):
        return {"kind": "iterative"}, arrays
    return {"kind": "local", "neighbours": old.neighbours}, arrays | {
        "feature_root": old.root,
        "residual": old.residual,
        "residual_coefficients": old.coefficients,
        "y_coefficients": old.y_coefficients,
    }


def as_format_1(state: Record) -> tuple[Record, Arrays]:
    """From the attributes of a fitted estimator, as 0.1.0 pickled them."""
    model = _fields(state["_model"])
    settings, raw, solution = _fields(model.settings), _fields(model.table), _fields(model.fit)
    unsaved = {"device": "auto", "n_jobs": None, "random_state": settings.seed, "verbose": None}
    changed = {"kernel": encode_kernel(settings.kernel), "max_iter": settings.max_epochs or None}
    parameters = vars(settings) | unsaved | changed
    posterior, arrays = _posterior(_fields(solution.posterior))
    names = state.get("feature_names_in_")
    header = {
        "format_version": 1,
        "parameters": parameters,
        "fit_parameters": parameters,
        "seed": settings.seed,
        "device": state["device_"],
        "feature_names": None if names is None else list(names),
        "kernel": encode_kernel(model.kernel),
        "learned_rows": model.learned_rows,
        "jitter": _fields(solution.system).jitter,
        "posterior": posterior,
        "refinement": vars(solution.refinement),
        "history": model.history,
    }
    clusters = _fields(model.clusters)
    partition, labels = _fields(clusters.partition), np.empty(len(raw.X), np.int64)
    sizes = np.diff(partition.offsets)
    labels[partition.rows] = np.repeat(np.arange(len(sizes)), sizes)
    return header, arrays | {
        "X": raw.X,
        "y": raw.y,
        "noise_variance": raw.noise_variance,
        "y_offset": raw.offset,
        "y_scale": raw.scale,
        "labels": labels,
        "representatives": clusters.representatives,
    }

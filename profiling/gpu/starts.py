"""A default fit as a user meets it: for the first time ever, and again in the same process.

Its arguments are the device, a pickled problem, and the file for the predictions.
"""

import pickle
import sys
import time
from pathlib import Path

import numpy as np

from profiling.gpu.verdict import records
from profiling.gpu.verdict.jobs import CHECKOUT as CHECKOUT  # The mock device starts there too.
from profiling.harness.runs import Problem

_WARM_FITS = 2


def empty_caches(folder: str) -> dict[str, str]:
    """Those of Numba, CuPy and the driver."""
    return dict.fromkeys(("NUMBA_CACHE_DIR", "CUPY_CACHE_DIR", "CUDA_CACHE_PATH"), folder)


def _time_fit(device: str, problem: Problem, predictions: Path) -> None:
    began = time.perf_counter()
    from nugpr_numba import NuGPR  # A cold start pays for this too.

    model = NuGPR(device=device, verbose=False).fit(problem.X, problem.y)
    fitted = time.perf_counter()
    mean, std = model.predict(problem.X_test, return_std=True)
    ended = time.perf_counter()
    np.save(predictions, [mean, std])
    records.write(
        {
            "device": model.device_,
            "seconds": ended - began,
            "predict_seconds": ended - fitted,
            "rmse": float(np.sqrt(np.mean((mean - problem.y_test) ** 2))),
            "posterior": model.refinement_.method,
            "refinement_seconds": float(model.refinement_.seconds),
        }
    )


if __name__ == "__main__":
    device, problem_path, predictions_path = sys.argv[1:]
    problem = pickle.loads(Path(problem_path).read_bytes())
    for _ in range(1 + _WARM_FITS):
        _time_fit(device, problem, Path(predictions_path))

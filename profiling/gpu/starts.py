"""A default fit as a user meets it: for the first time ever, in a new process, and once more."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nugpr_numba.datasets import make_3d

CHECKOUT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True, eq=False)
class Starts:
    """Seconds for a fit and a prediction. The first two include the imports that those need."""

    cold: float  # Nothing is compiled yet.
    cached: float  # The process is new, and finds the compiled code on disk.
    warm: float  # The process has made the same fit before.
    rmse: float
    mean: np.ndarray
    std: np.ndarray

    def distance(self, other: "Starts") -> float:
        """The RMS difference of the predictions, as a share of the other's predictive std."""
        gaps = np.hypot(self.mean - other.mean, self.std - other.std) / other.std
        return float(np.sqrt(np.mean(gaps**2)))


def empty_caches(folder: str) -> dict[str, str]:
    return {"NUMBA_CACHE_DIR": folder, "CUPY_CACHE_DIR": folder}


def time_starts(device: str, rows: int) -> Starts:
    """Raises `RuntimeError`, with all that the process printed, if a fit fails."""
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.json")
        for _ in range(2):
            done = subprocess.run(
                [sys.executable, "-m", "profiling.gpu.starts", device, str(rows), str(path)],
                cwd=CHECKOUT,
                env=os.environ | empty_caches(folder),
                capture_output=True,
                text=True,
            )
            if done.returncode:
                raise RuntimeError(done.stdout + done.stderr)
            runs.append(json.loads(path.read_text()))
    first, second = runs
    predictions = np.array(second["mean"]), np.array(second["std"])
    return Starts(first["seconds"][0], *second["seconds"], second["rmse"], *predictions)


def _fit_twice(device: str, rows: int) -> dict[str, object]:
    data, seconds = make_3d(rows), []
    for _ in range(2):
        began = time.perf_counter()
        from nugpr_numba import NuGPR

        model = NuGPR(device=device, verbose=False).fit(data.X, data.y)
        mean, std = model.predict(data.X_test, return_std=True)
        seconds.append(time.perf_counter() - began)
    rmse = float(np.sqrt(np.mean((mean - data.y_test) ** 2)))
    return {"seconds": seconds, "rmse": rmse, "mean": mean.tolist(), "std": std.tolist()}


if __name__ == "__main__":
    device, rows, path = sys.argv[1:]
    Path(path).write_text(json.dumps(_fit_twice(device, int(rows))))

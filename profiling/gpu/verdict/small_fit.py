"""The work that ``compute-sanitizer`` watches: a small default fit, and one of Algorithm 1."""

import sys

import cupy
import numpy as np

from nugpr_numba import NuGPR
from nugpr_numba.datasets import make_3d
from profiling.gpu.verdict import records


def main(rows: int) -> None:
    # In CuPy's pool, an access beyond one array would land in the next, and go unseen.
    cupy.cuda.set_allocator(None)
    data = make_3d(rows)
    # So few rows would be solved densely in float64, which is not what a large fit runs.
    settings = {"device": "cuda", "dense_limit": 0, "dtype": "float32", "verbose": False}
    for model in (NuGPR(max_iter=3, **settings), NuGPR.paper(max_iter=1, **settings)):
        model.fit(data.X, data.y)
        prediction = model.predict(data.X_test, return_std=True)
        if model.device_ != "cuda" or not np.isfinite(prediction).all():
            raise RuntimeError(f"The fit ran on {model.device_}, and predicted {prediction}.")
    records.write({"rows": rows})


if __name__ == "__main__":
    main(int(sys.argv[1]))

"""Write sample automatic models in the current format: ``python -m tests.models.make_automatic``.

The samples of a released format are what users have on disk, so they are never written again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from nugpr_numba.io.models.archive import FORMAT_VERSION
from tests.auto.tables import answers, estimator, observed, shops
from tests.auto.tunings import as_if_long

FOLDER = Path(__file__).parent / "automatic"
NAMES = ("auto", "student", "negative_binomial", "classes")
SAMPLES = (*NAMES, "long-auto", "long-gaps", "long-poisson", "long-classes")
QUERIES = pd.DataFrame(
    {
        "lon": [4.0, 7.5, 12.0],
        "lat": [49.0, 51.0, 50.0],
        "opened": pd.to_datetime(["2020-06-01", "2022-01-15", "2024-03-01"]),
        "kind": ["bakery", "new", "florist"],
        "area": [1.0, 3.0, np.nan],
        "is_chain": [True, False, True],
    }
)


def fit(name):
    if name in NAMES:
        frame, y, truth = shops(90)
        return estimator(name).fit(
            frame, np.exp(y / 3) if name == "auto" else observed(name, y, truth)
        )
    frame, y, truth = shops(160 if name == "long-gaps" else 100)
    if name == "long-gaps":  # So smooth a y gives the ARD GP a weight.
        y = np.sin(frame["lon"]) * np.cos(frame["lat"]) + 0.1 * (y - truth)
    frame.loc[:39, "kind"] = [f"stall {row // 2}" for row in range(40)]
    kind = name.removeprefix("long-").replace("gaps", "auto")
    return as_if_long(estimator(kind)).fit(frame, observed(kind, y, truth))


def main():
    for name in SAMPLES:
        path = FOLDER / f"v{FORMAT_VERSION}-{name}.npz"
        if not path.exists():
            model = fit(name)
            model.save(path)
            path.with_suffix(".json").write_text(
                json.dumps(answers(model, QUERIES).tolist()) + "\n"
            )


if __name__ == "__main__":
    main()

"""Write a sample model of each posterior, in the current format: ``python -m tests.models.make``.

The samples of a released format are what users have on disk, so they are never written again.
"""

import json

import numpy as np
import pandas as pd
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

from nugpr_numba import NuGPR
from nugpr_numba.io.models.archive import FORMAT_VERSION
from tests.models.records import FOLDER, answers


def table(rows, columns):
    rng = np.random.default_rng(rows)
    X = rng.uniform(-2.0, 2.0, (rows, columns))
    return X, np.sin(X).sum(axis=1) + 0.3 * rng.standard_normal(rows)


def dense():
    X, y = table(30, 2)
    frame = pd.DataFrame(X * [1.0, 1e3], columns=["east", "north"])
    return NuGPR("matern52").fit(frame, 273 + 10 * y, noise_variance=np.linspace(0.0, 2.0, 30))


def local():
    X, y = table(150, 1)
    kernel = ConstantKernel(2.0, "fixed") * Matern(8.0, nu=2.5) + WhiteKernel(0.1)
    return NuGPR(kernel, optimizer=None, dense_limit=0).fit(X, np.column_stack([y, 5 - y**2]))


def iterative():
    X, y = table(40, 1)
    kernel = ConstantKernel() * RBF(1.0, (1e-3, np.inf)) + WhiteKernel(0.1)
    model = NuGPR.paper(kernel=kernel, max_iter=3, dense_limit=0, posterior="exact")
    return model.fit(X, y, clusters=X[:, 0] > 0)


def kriged():
    X, y = table(150, 2)
    model = NuGPR("matern32", trend="quadratic", alpha=0.05, dense_limit=0)
    return model.fit(X, y + X[:, 0] ** 2, sample_weight=np.linspace(0.0, 2.0, 150))


def with_gaps(outputs, **settings):
    X, y = table(40, 2)
    both = np.column_stack([y, 5 - 3 * y + X[:, 0]])
    both[::3, 1] = np.nan
    return NuGPR(outputs=outputs, **settings).fit(X, both, sample_weight=np.linspace(1, 2, 40))


def separate():
    return with_gaps("separate", trend="constant")


def correlated():
    return with_gaps("correlated", dense_limit=0)


def main():
    for make in (dense, local, iterative, kriged, separate, correlated):
        path = FOLDER / f"v{FORMAT_VERSION}-{make.__name__}.npz"
        if not path.exists():
            model = make()
            model.save(path)
            expected = answers(model, 0.9 * model.X_train_[:4])
            path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()

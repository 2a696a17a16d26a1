"""The data of each benchmark, by name.

The data folder holds NAME.npz files with the arrays ``X``, ``y`` and the boolean ``is_test``;
gas.npz also has ``gas`` and ``batch``, and mnist.npz has each image as a row of 784 bytes.
co2.csv has the columns date, as YYYYMMDD, and co2.
Real tables and their targets are standardised on the training rows, for every contestant alike.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.preprocessing import StandardScaler

from nugpr_numba.datasets import make_1d, make_3d
from profiling.harness.runs import Problem

SYNTHETIC_NOISE_STD = 0.1


def build(name: str, data: Path | None, cache: Path) -> Problem:
    """Build the named problem. Some names take a count of training rows, as in ``1d/4000``."""
    kind, _, size = name.partition("/")
    if kind == "smooth":
        return _synthetic(_smooth, 3, int(size))
    if kind == "wavy":
        return _synthetic(_wavy, 8, int(size))
    if kind in ("1d", "3d"):
        return Problem(**vars((make_1d if kind == "1d" else make_3d)(int(size))))
    if kind == "co2":
        return _mauna_loa(data)
    arrays = _read(data, kind.removesuffix("-paper"))
    if kind == "kin40k-paper":
        return _paper_kin40k(arrays)
    if kind == "gas-paper":
        return _paper_gas(arrays)
    if kind == "mnist-paper":
        return _paper_mnist(arrays, cache)
    return (
        _satellite(arrays) if kind == "satellite" else _table(arrays, int(size) if size else None)
    )


def _read(data: Path | None, name: str) -> dict[str, np.ndarray]:
    if data is None:
        raise FileNotFoundError(f"needs --data, a folder that holds {name}.npz")
    with np.load(data / f"{name}.npz") as archive:
        return dict(archive)


def _standardised(values: np.ndarray, train: np.ndarray) -> np.ndarray:
    columns = values.astype(float).reshape(len(values), -1)
    return StandardScaler().fit(columns[train]).transform(columns).reshape(values.shape)


def _problem(X: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray) -> Problem:
    y = _standardised(y, train)
    return Problem(X[train], y[train], X[test], y[test])


def _table(arrays: dict[str, np.ndarray], size: int | None) -> Problem:
    train = np.flatnonzero(~arrays["is_test"])
    if size is not None:
        train = np.random.default_rng(0).permutation(train)[:size]
    return _problem(_standardised(arrays["X"], train), arrays["y"], train, arrays["is_test"])


def _satellite(arrays: dict[str, np.ndarray]) -> Problem:
    """Build the satellite problem, which is scored in degrees as in the published competition.

    X is centred but not scaled, so that the map keeps its shape.
    """
    X, train = arrays["X"].astype(float), ~arrays["is_test"]
    problem = _problem(X - X[train].mean(axis=0), arrays["y"], train, ~train)
    return replace(problem, y_unit=float(arrays["y"][train].std()))


def _smooth(X: np.ndarray) -> np.ndarray:
    return np.sin(2 * X[:, 0]) * np.cos(X[:, 1]) + np.tanh(X[:, 1] * X[:, 2])


def _wavy(X: np.ndarray) -> np.ndarray:
    """In these eight columns, neighbours lie far apart, so refinement has work to do."""
    return np.sin(X + np.roll(X, 1, axis=1) - np.roll(X, 3, axis=1)).sum(axis=1) / 2


def _synthetic(function: Callable[[np.ndarray], np.ndarray], columns: int, rows: int) -> Problem:
    """Sample a function with noise. Every size has the same 20,000 test rows."""

    def draw(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        X = rng.uniform(-2, 2, (count, columns))
        return X, function(X) + rng.normal(scale=SYNTHETIC_NOISE_STD, size=count)

    return Problem(*draw(rows, seed=0), *draw(20_000, seed=1))


def _mauna_loa(data: Path | None) -> Problem:
    """Weekly CO2 in ppm, less its mean, against the year. The test rows are from 1997 on."""
    if data is None:
        raise FileNotFoundError("needs --data, a folder that holds co2.csv")
    dates, ppm = np.genfromtxt(data / "co2.csv", delimiter=",", skip_header=1).T
    dates, ppm = dates[np.isfinite(ppm)].astype(int), ppm[np.isfinite(ppm)]
    days = np.array([f"{d // 10000}-{d // 100 % 100:02}-{d % 100:02}" for d in dates], "M8[D]")
    X, train = 1970 + days.astype(float)[:, None] / 365.25, dates < 19970000
    y = ppm - ppm[train].mean()
    return Problem(X[train], y[train], X[~train], y[~train])


def _components(X: np.ndarray, count: int) -> np.ndarray:
    return PCA(count, random_state=0).fit_transform(StandardScaler().fit_transform(X.astype(float)))


def _paper_kin40k(arrays: dict[str, np.ndarray]) -> Problem:
    """Build the paper's Kin40k problem, on four principal components.

    It trains on 1,600 rows from each of ten k-means clusters, and tests on 4,000 others.
    """
    X = _components(arrays["X"], 4)
    k_means = KMeans(10, n_init=1, random_state=0).fit(X)
    shuffled = np.random.default_rng(0).permutation(len(X))
    labels = k_means.labels_
    train = np.concatenate([shuffled[labels[shuffled] == label][:1600] for label in range(10)])
    test = shuffled[~np.isin(shuffled, train)][:4000]
    problem = _problem(X, arrays["y"], train, test)
    return replace(problem, clusters=labels[train], representatives=k_means.cluster_centers_)


def _paper_gas(arrays: dict[str, np.ndarray]) -> Problem:
    """Build the paper's gas problem, on sixteen principal components, the gas and the time.

    Each gas is a cluster, represented by its medoid. The paper takes 1,600 rows of each gas. We
    take every training row, so our clusters are unequal.
    """
    train = ~arrays["is_test"]
    conditions = _standardised(np.column_stack([arrays["gas"], arrays["batch"]]), train)
    X = np.hstack([_components(arrays["X"], 16), conditions])
    problem = _problem(X, arrays["y"], train, ~train)
    return replace(problem, clusters=arrays["gas"][train], representatives="medoid")


def _paper_mnist(arrays: dict[str, np.ndarray], cache: Path) -> Problem:
    """Build the paper's MNIST problem, which predicts the digit from ten learned features.

    Each combination of a rotation and a flip is a cluster.
    """
    path = cache / "mnist-features.npz"
    if not path.exists():
        # This is imported only when it is needed, because it loads PyTorch.
        from profiling.harness.mnist import extract

        features = extract(arrays["X"], arrays["y"], arrays["is_test"])
        cache.mkdir(parents=True, exist_ok=True)
        np.savez(path, allow_pickle=False, **features)
    rows = _read(cache, path.stem)
    train = ~rows["is_test"]
    problem = _problem(_standardised(rows["X"], train), rows["y"], train, ~train)
    return replace(problem, clusters=rows["clusters"][train], representatives="medoid")

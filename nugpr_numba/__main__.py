"""``python -m nugpr_numba``: fit a data set, score the held-out rows, and save a picture."""

import argparse
import sys
import time
import zipfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from nugpr_numba import NuGPR, __version__
from nugpr_numba.datasets import Dataset, make_1d
from nugpr_numba.errors import NuGPRError
from nugpr_numba.plotting import plot_prediction

_HELD_OUT_SHARE = 0.2


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        data = make_1d() if options.file is None else _split(_read(options.file))
        model = NuGPR.paper() if options.paper else NuGPR()
        _fit_and_report(model, data)
    except (ValueError, MemoryError, NuGPRError) as error:
        return _fail(options.file or "the 1-D set", error)
    if find_spec("matplotlib") is None:
        print("picture    none: it needs matplotlib")
        return 0
    try:
        _save_picture(model, data, options.plot)
    except (OSError, ValueError) as error:
        return _fail(options.plot, error)
    print(f"picture    {options.plot}")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m nugpr_numba",
        description="Fit a Gaussian process, score it on held-out rows, and save a picture.",
    )
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE.npz",
        help="arrays X and y, and optionally is_test and clusters, each with an entry a row. "
        "Without is_test, a random fifth is held out. Default: the paper's 1-D synthetic set",
    )
    parser.add_argument("--paper", action="store_true", help="train by the paper's Algorithm 1")
    parser.add_argument(
        "--plot",
        type=Path,
        default=Path("prediction.png"),
        metavar="PATH",
        help="where the picture goes, if matplotlib is installed (default: %(default)s)",
    )
    parser.add_argument("--version", action="version", version=__version__)
    return parser


def _read(path: Path) -> dict[str, np.ndarray]:
    """Read the arrays that we use from the file. Any fault in it becomes a ValueError."""
    try:
        with path.open("rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not an .npz archive, or is cut short")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                wanted = {"X", "y", "is_test", "clusters"}.intersection(archive.files)
                arrays = {name: np.asarray(archive[name]) for name in wanted}
                found = ", ".join(archive.files) or "nothing"
    # A damaged archive fails in zipfile, a decompressor or NumPy's parser, each in its own way.
    except Exception as error:
        raise ValueError(f"cannot be read: {_cause(error)}") from error
    for name in ("X", "y"):
        if name not in arrays:
            raise ValueError(f"has no array named {name}; it holds {found}")
    return arrays


def _split(arrays: dict[str, np.ndarray]) -> Dataset:
    X, y = _numbers("X", arrays["X"]), _numbers("y", arrays["y"])
    for name, array in arrays.items():
        if array.shape[:1] != X.shape[:1]:
            raise ValueError(f"{name} has shape {array.shape}, but X has {len(X)} rows")
    X = X.reshape(len(X), -1)
    if y.shape[1:] == (1,):
        y = y[:, 0]
    is_test = _test_rows(arrays.get("is_test"), len(X))
    clusters = arrays["clusters"][~is_test] if "clusters" in arrays else None
    return Dataset(X[~is_test], y[~is_test], X[is_test], y[is_test], clusters)


def _numbers(name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} must be 1-D or 2-D and not empty; its shape is {array.shape}")
    # The model never sees the held-out y, so it could not object to a NaN there.
    bad = np.argwhere(~np.isfinite(array))
    if len(bad):
        raise ValueError(f"{name} holds NaN or infinity, first in row {bad[0, 0]}")
    return array.astype(float)


def _test_rows(marks: np.ndarray | None, rows: int) -> np.ndarray:
    if rows < 2:
        raise ValueError("has one row, and needs at least one to fit and one to test")
    if marks is None:
        return np.random.default_rng(0).permutation(rows) < _HELD_OUT_SHARE * rows
    if marks.ndim != 1 or marks.dtype.kind not in "biuf" or not np.isin(marks, (0, 1)).all():
        raise ValueError("is_test must hold one true or false for each row")
    if marks.all() or not marks.any():
        raise ValueError("is_test must be true for some rows and false for others")
    return marks.astype(bool)


def _fit_and_report(model: NuGPR, data: Dataset) -> None:
    start = time.perf_counter()
    model.fit(data.X, data.y, clusters=data.clusters, representatives=data.representatives)
    fitted = time.perf_counter()
    mean, std = model.predict(data.X_test, return_std=True)
    done = time.perf_counter()
    errors = data.y_test - mean
    noise = ", ".join(f"{value:.4g}" for value in np.atleast_1d(model.noise_variance_))
    print(f"rows       {len(data.X):,} to fit, {len(data.X_test):,} to test")
    print(f"kernel     {model.kernel_}")
    print(f"noise      {noise} (variance)")
    print(f"RMSE       {np.sqrt(np.mean(np.square(errors))):.4g}")
    print(f"coverage   {np.mean(np.abs(errors) <= ndtri(0.975) * std):.1%} in the 95% interval")
    print(f"time       {fitted - start:.2f} s to fit, {done - fitted:.2f} s to predict")
    print(f"device     {model.device_}")


def _save_picture(model: NuGPR, data: Dataset, path: Path) -> None:
    # The Figure is made directly, because pyplot would look for a screen.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.0, 4.0), layout="constrained")
    plot_prediction(model, data.X_test, data.y_test, ax=figure.add_subplot())
    figure.savefig(path, dpi=120)


def _cause(error: Exception) -> str:
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(text.split())


def _fail(subject: Path | str, error: Exception) -> int:
    print(f"error: {subject}: {_cause(error)}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())

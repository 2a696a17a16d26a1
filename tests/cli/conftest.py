"""Fits are slow, so the tests share one model of each kind."""

import contextlib
import io
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest

from nugpr_numba.cli.main import main


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def table(self):
        assert self.status == 0, self.err
        return pl.read_csv(self.out.encode(), infer_schema_length=None)


def nugpr(*arguments):
    out, err = io.TextIOWrapper(io.BytesIO(), encoding="utf-8"), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
    out.flush()
    return Result(status, out.buffer.getvalue().decode(), err.getvalue())


def refusal(*arguments):
    """The one line with which a command refuses."""
    status, out, err = nugpr(*arguments)
    assert status != 0
    assert out == ""
    assert err.startswith("error: ") and err.count("\n") == 1 and "Unexpected" not in err, err
    return err


def wells(rows, seed):
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform(5, 7, rows).round(4), rng.uniform(51, 53, rows).round(4)
    soil, share = rng.choice(["clay", "sand", "löss"], rows), rng.uniform(0, 1, rows).round(2)
    nitrate = 3 * np.sin(2 * lon) + lat - 52 + 2 * (soil == "sand") + 2 * share
    return pl.DataFrame(
        {
            "well": [f"W{seed}-{index}" for index in range(rows)],
            "lon": lon,
            "lat": lat,
            "day": np.datetime64("2023-01-01") + rng.integers(0, 365, rows),
            "soil": soil,
            "share": share,
            "nitrate": (nitrate + rng.normal(0, 0.2, rows)).round(2),
        }
    )


class Fitted(NamedTuple):
    model: object
    train: object
    test: object
    result: Result


def fit(folder, train, test, *options):
    paths = folder / "model.nugpr", folder / "train.csv", folder / "test.csv"
    train.write_csv(paths[1])
    test.write_csv(paths[2])
    result = nugpr("fit", paths[1], "--output", paths[0], *options)
    assert result.status == 0, result.err
    return Fitted(*paths, result)


@pytest.fixture(scope="session")
def regressor(tmp_path_factory):
    train = wells(120, seed=0)
    train[3, "nitrate"], train[9, "nitrate"] = None, -9999
    folder = tmp_path_factory.mktemp("regressor")
    return fit(folder, train, wells(60, seed=1), "--target", "Nitrate")


@pytest.fixture(scope="session")
def classifier(tmp_path_factory):
    def labelled(frame):
        label = pl.when(pl.col("share") > 0.5).then(pl.lit("=high")).otherwise(pl.lit("<b>low"))
        return frame.select("share", pl.col("lon").alias("$<script>x_$"), label=label)

    folder = tmp_path_factory.mktemp("classifier")
    train, test = labelled(wells(80, seed=0)), labelled(wells(40, seed=1))
    return fit(folder, train, test, "--target", "label", "--report", folder / "fit.html")

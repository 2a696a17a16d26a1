"""A moment means the same in every container and unit."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

from nugpr_numba import NuGPR
from nugpr_numba.estimators.validation import numbers

DAYS = np.datetime64("2021-01-01") + np.arange(90)
SECONDS = 1609459200.0 + 86400.0 * np.arange(90)
EAST = datetime.timezone(datetime.timedelta(hours=5))

CELLS = {
    "days": list(DAYS),
    "nanoseconds": list(DAYS.astype("M8[ns]")),
    "mixed_units": [day.astype("M8[h]" if at % 2 else "M8[ms]") for at, day in enumerate(DAYS)],
    "date": DAYS.tolist(),
    "datetime": DAYS.astype("M8[s]").tolist(),
    "zoned": [datetime.datetime.fromtimestamp(each, EAST) for each in SECONDS],
    "Timestamp": list(pd.DatetimeIndex(DAYS)),
    "zoned_Timestamp": list(pd.DatetimeIndex(DAYS, tz="UTC").tz_convert(EAST)),
    "Period": list(pd.period_range("2021-01-01", periods=90, freq="D")),
    "timedelta": [datetime.timedelta(seconds=each) for each in SECONDS],
    "Timedelta": [pd.Timedelta(seconds=each) for each in SECONDS],
    "timedelta64": list(DAYS - np.datetime64(0, "D")),
}
CONTAINERS = {
    "lists": lambda cells: [[cell, 7] for cell in cells],
    "tuples": lambda cells: tuple((cell, 7.0) for cell in cells),
    "objects": lambda cells: np.array([[cell, 7.0] for cell in cells], object),
    "frame": lambda cells: pd.DataFrame({"t": cells, "x": 7}),
    "object_frame": lambda cells: pd.DataFrame({"t": pd.Series(cells, dtype=object), "x": 7}),
    "categories": lambda cells: pd.DataFrame({"t": pd.Categorical(cells), "x": 7}),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("kind", CELLS)
def test_every_kind_of_time_in_every_container(kind, container):
    actual = numbers("X", CONTAINERS[container](CELLS[kind]), ensure_2d=True)
    np.testing.assert_array_equal(actual, np.column_stack([SECONDS, np.full(90, 7.0)]))


@pytest.mark.parametrize(
    "table",
    [
        list(DAYS.astype("M8[ns]")[:, None]),
        pl.DataFrame({"t": CELLS["date"]}),
        pl.DataFrame({"t": pl.Series(CELLS["Period"], dtype=pl.Object)}),
    ],
    ids=["arrays", "polars", "polars_objects"],
)
def test_other_tables(table):
    np.testing.assert_array_equal(numbers("X", table, ensure_2d=True), SECONDS[:, None])


def test_an_arrow_table():
    table = pytest.importorskip("pyarrow").table({"t": DAYS.astype("M8[ms]"), "d": CELLS["date"]})
    np.testing.assert_array_equal(numbers("X", table, ensure_2d=True).T, [SECONDS, SECONDS])


def test_a_fit_on_an_array_answers_a_list():
    gp = NuGPR().fit(DAYS[:, None], np.sin(np.arange(90) / 10))
    for cells in CELLS.values():
        assert gp.predict([[cells[15]]]) == pytest.approx(np.sin(1.5), abs=1e-4)


@pytest.mark.parametrize("missing", [pd.NaT, np.datetime64("NaT", "s"), None])
def test_a_missing_time_is_named(missing):
    with pytest.raises(ValueError, match=r"X contains NaN.*row 1"):
        numbers("X", [[datetime.date(2021, 1, 1)], [missing]], ensure_2d=True)

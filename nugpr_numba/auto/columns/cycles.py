"""What a column of dates holds besides the time: its cycles, and its days of the calendar."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc

_HOUR, _DAY = 3600.0, 86_400.0
CYCLES = {"daily": _DAY, "weekly": 7 * _DAY, "monthly": 30.436875 * _DAY, "yearly": 365.2425 * _DAY}
_HARMONICS = np.arange(1, 4)
_ROWS_A_STRETCH = 20
_CHANCE = 0.01  # How often a cycle that is not there is found all the same
_LATEST = 1e15  # In seconds. NumPy's calendar overflows not far beyond.


def _month(seconds: np.ndarray) -> np.ndarray:
    return np.floor(seconds.clip(-_LATEST, _LATEST)).astype("M8[s]").astype("M8[M]")


def _start_of(month: np.ndarray) -> np.ndarray:
    return month.astype("M8[s]").astype(np.float64)


def _day_of_month(seconds: np.ndarray) -> np.ndarray:
    return (seconds - _start_of(_month(seconds))) // _DAY


def _day_of_year(seconds: np.ndarray) -> np.ndarray:
    """Every month counts 31 days, so that a holiday keeps its number in a leap year."""
    return 31 * (_month(seconds).astype(np.int64) % 12) + _day_of_month(seconds)


# Each gives the same number to the moments that share a level effect.
CALENDAR: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "hour": lambda seconds: seconds % _DAY // _HOUR,
    "weekday": lambda seconds: seconds // _DAY % 7,
    "day of month": _day_of_month,
    "day of year": _day_of_year,
    "day": lambda seconds: seconds // _DAY,
}


def phases(seconds: np.ndarray, cycle: str) -> np.ndarray:
    """Return how far each moment is through the cycle, as an angle."""
    if cycle != "monthly":
        return 2 * np.pi * (seconds % CYCLES[cycle]) / CYCLES[cycle]
    month = _month(seconds)
    start, end = _start_of(month), _start_of(month + np.timedelta64(1, "M"))
    return 2 * np.pi * (seconds - start) / (end - start)


def _is_shown(seconds: np.ndarray, ranks: np.ndarray, cycle: str) -> bool:
    """Whether y follows the phase. Rows are compared only within short stretches of time."""
    period, angle = CYCLES[cycle], phases(seconds, cycle)
    turns = np.ptp(seconds) / period
    if turns < 2 or len(np.unique(np.rint(angle * 12 / np.pi) % 24)) < 3:
        return False
    count = max(min(int(turns), len(seconds) // _ROWS_A_STRETCH), 1)
    stretch = np.minimum((seconds - seconds.min()) / np.ptp(seconds) * count, count - 1).astype(int)
    angles, sizes = angle[:, None] * _HARMONICS, np.bincount(stretch)

    def within(columns: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [c - np.bincount(stretch, c)[stretch] / sizes[stretch] for c in columns.T]
        )

    waves, y = within(np.hstack([np.cos(angles), np.sin(angles)])), within(ranks)
    time = within(seconds[:, None] / period)  # A trend within the stretches would look like a wave.
    waves, y = (each - time @ np.linalg.lstsq(time, each)[0] for each in (waves, y))
    slopes, _, freedom, _ = np.linalg.lstsq(waves, y, rcond=1e-6)
    share = ((waves @ slopes) ** 2).sum(axis=0) / np.maximum((y**2).sum(axis=0), 1e-300)
    return bool(chdtrc(freedom, (len(y) - count) * share.max()) * y.shape[1] < _CHANCE)


def shown_cycles(seconds: np.ndarray, y: np.ndarray) -> tuple[str, ...]:
    """``y`` is (rows, outputs). Only its ranks are used, so that no outlier hides a cycle."""
    from scipy.stats import rankdata  # It is slow to import.

    ranks = rankdata(y, axis=0)
    return tuple(cycle for cycle in CYCLES if _is_shown(seconds, ranks, cycle))

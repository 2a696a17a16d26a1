"""Which of the daily, weekly and yearly cycles a column of dates shows."""

import numpy as np
from scipy.special import chdtrc

_DAY = 86_400.0
CYCLES = {"daily": _DAY, "weekly": 7 * _DAY, "yearly": 365.2425 * _DAY}
_HARMONICS = np.arange(1, 4)
_ROWS_A_STRETCH = 20
_CHANCE = 0.01  # How often a cycle that is not there is found all the same


def phases(seconds: np.ndarray, period: float) -> np.ndarray:
    return 2 * np.pi * (seconds % period) / period


def _is_shown(seconds: np.ndarray, ranks: np.ndarray, period: float) -> bool:
    """Whether y follows the phase. Rows are compared only within short stretches of time."""
    turns = np.ptp(seconds) / period
    if turns < 2 or len(np.unique(np.rint(seconds / period * 24) % 24)) < 3:
        return False
    count = max(min(int(turns), len(seconds) // _ROWS_A_STRETCH), 1)
    stretch = np.minimum((seconds - seconds.min()) / np.ptp(seconds) * count, count - 1).astype(int)
    angles, sizes = phases(seconds, period)[:, None] * _HARMONICS, np.bincount(stretch)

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
    return tuple(name for name, period in CYCLES.items() if _is_shown(seconds, ranks, period))

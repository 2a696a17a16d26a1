"""Finds the least keys without sorting them all."""

import numpy as np

from nugpr_numba.backends.cpu.compiler import subroutine


@subroutine
def _to_front(keys: np.ndarray, rows: np.ndarray, low: int, high: int, bound: float) -> int:
    """Move the keys below ``bound`` to the front of this range, and return where they end.

    Every pair is swapped, since the processor could not predict a branch here.
    """
    end = np.uintp(low)
    for at in range(np.uintp(low), np.uintp(high)):
        key, row = keys[at], rows[at]
        keys[at], rows[at] = keys[end], rows[end]
        keys[end], rows[end] = key, row
        end += np.uintp(key < bound)
    return int(np.intp(end))


@subroutine
def select(keys: np.ndarray, rows: np.ndarray, low: int, cut: int, high: int) -> None:
    """Reorder a range so that no key before ``cut`` exceeds one after it, by quickselect."""
    draw = high
    while low < cut < high:
        draw = (draw * 1103515245 + 12345) % 2**31  # A fixed pivot is slow on some sorted inputs.
        one, other = keys[cut], keys[low + draw % (high - low)]
        pivot = max(min(one, other), min(max(one, other), keys[low + draw // 7 % (high - low)]))
        end = _to_front(keys, rows, low, high, pivot)
        if end == low:  # The pivot is the least key, so its ties go to the front in one pass.
            end = max(_to_front(keys, rows, low, high, np.nextafter(pivot, np.inf)), low + 1)
            if end >= cut:
                return
        low, high = (low, end) if cut < end else (end, high)

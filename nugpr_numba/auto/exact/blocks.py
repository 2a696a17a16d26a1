"""Cuts a table that is too long for one likelihood into blocks, each of which is solved exactly."""

import math

import numpy as np

_PATCH_ROWS = 64


def patches(coords: np.ndarray, rows: np.ndarray, most: int) -> list[np.ndarray]:
    """Halve the rows along their widest coordinate, until no part has over ``most``."""
    if len(rows) <= most:
        return [rows]
    own = coords[rows]
    order = rows[np.argsort(own[:, own.var(axis=0).argmax()], kind="stable")]
    return [each for half in np.array_split(order, 2) for each in patches(coords, half, most)]


def blocks(count: int, exact_rows: int, coords: np.ndarray | None = None) -> list[np.ndarray]:
    """Return blocks of equal size that cover the rows. They overlap to avoid any jump in size.

    Given ``coords``, each is a few dense patches from all over, and so shows both the detail and
    the long range. Otherwise it is a run of rows, which are in no meaningful order.
    """
    # Past `exact_rows` the blocks shrink to half of that, so the cost grows only as the rows do.
    size = min(max(exact_rows**2 // count, exact_rows // 2), count)
    number, order = math.ceil(count / size), np.arange(count)
    if coords is not None and number > 1:
        parts = patches(coords, order, _PATCH_ROWS)
        order = np.concatenate([each for at in range(number) for each in parts[at::number]])
    starts = np.linspace(0, count - size, number).round().astype(int)
    return [order[start : start + size] for start in starts]

"""Which members a table gets. Each fades in or out with the rows, so that no size is a cliff."""

from dataclasses import dataclass

import numpy as np

from nugpr_numba.gp.tuning import Tuning

# Each class takes a likelihood of its own, and many classes take more steps. So a latent function
# for each fades out as the rows times the square of the classes pass from the one to the other.
_LAST_CLASS_WORK = (50_000, 70_000)


@dataclass(frozen=True)
class Plan:
    """Each is a *presence*, from 0 for absent to 1. It multiplies a member's weight."""

    exact: float  # The additive GPs
    both_scales: float  # A varying noise is tried on y itself, beside its transform.
    smooth: float
    warped: float
    one_for_each_class: float  # The additive GP with a latent function for each of many classes


def _rise(rows: float, ends: tuple[int, int]) -> float:
    return float(np.interp(rows, ends, (0.0, 1.0)))


def make_plan(rows: int, outputs: int, tuning: Tuning) -> Plan:
    return Plan(
        exact=1 - _rise(rows, tuning.last_exact_rows),
        both_scales=1 - _rise(rows, (tuning.exact_block_rows, 2 * tuning.exact_block_rows)),
        smooth=1 - _rise(rows, tuning.last_smooth_rows),
        warped=_rise(rows, tuning.first_warped_rows),
        one_for_each_class=1 - _rise(rows * outputs**2, _LAST_CLASS_WORK),
    )

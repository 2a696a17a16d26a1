"""Random structures, with every parameter away from its start."""

import numpy as np

from nugpr_numba.auto.columns.encoding import Inputs
from nugpr_numba.auto.warped.knots import INNER_SEGMENTS, Knots
from nugpr_numba.auto.warped.structure import VECTOR_LENGTH, Structure


def random_inputs(rng, rows, level_counts=(4, 3)):
    """A normal column, a skewed one, and one that is mostly ties."""
    numbers = np.column_stack(
        [rng.normal(size=rows), rng.lognormal(size=rows), rng.poisson(1, rows)]
    )
    codes = np.array([rng.integers(count, size=rows) for count in level_counts], int)
    return Inputs(numbers, codes.reshape(len(level_counts), rows).T, np.zeros((rows, 0)))


def random_structure(rng, rows, outputs=1, level_counts=(4, 3), mixed=None, inputs=None):
    inputs = inputs or random_inputs(rng, rows, level_counts)
    width, levels, sums = 3 + VECTOR_LENGTH * len(level_counts), sum(level_counts), outputs + 1
    mixed = np.arange(width) if mixed is None else np.array(mixed)
    shapes_and_stds = {
        "log_slopes": ((3, INNER_SEGMENTS + 2), 0.3),
        "log_scales": (3, 0.3),
        "vectors": ((levels, VECTOR_LENGTH), 0.1),
        "mixing": ((len(mixed), len(mixed)), 0.1),
        "log_variances": (2, 0.3),
        "log_ratios": ((1, width), 0.3),
        "bias": (sums, 0.2),
        "linear": ((3, sums), 0.1),
        "bends": ((3, INNER_SEGMENTS, sums), 0.05),
        "effects": ((levels, sums), 0.1),
    }
    parameters = {
        name: std * rng.normal(size=shape) for name, (shape, std) in shapes_and_stds.items()
    }
    parameters["log_scales"] -= 1.0
    knots, starts = Knots.of(inputs.numbers), np.cumsum([0, *level_counts])[:-1]
    return Structure(knots, starts, mixed, np.array([2.5, 1.5]), parameters), knots.design(inputs)

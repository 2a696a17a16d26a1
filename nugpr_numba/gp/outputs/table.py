"""Training rows whose y is NaN wherever an output was not measured."""

import numpy as np

from nugpr_numba.gp.data import RawData


def measured_rows(table: RawData, output: int) -> np.ndarray:
    return np.flatnonzero(~np.isnan(table.y[:, output]))


def one_output(table: RawData, output: int, normalize: bool) -> RawData:
    """Return the rows at which this output was measured, as a table of their own."""
    rows = measured_rows(table, output)
    weights, alpha = (None if each is None else each[rows] for each in (table.weights, table.alpha))
    y = table.y[rows, output : output + 1]
    return RawData.of(table.X[rows], y, table.noise_variance[rows], normalize, weights, alpha)


def table_of(
    X: np.ndarray,
    y: np.ndarray,
    noise_variance: np.ndarray,
    weights: np.ndarray | None,
    alpha: np.ndarray | None,
) -> RawData:
    """Its y keeps the user's units, since each model finds a scale for each output."""
    outputs = y.shape[1]
    return RawData(X, y, noise_variance, np.zeros(outputs), np.ones(outputs), weights, alpha)


def row_weights(table: RawData) -> np.ndarray:
    return np.ones(len(table.X)) if table.weights is None else table.weights

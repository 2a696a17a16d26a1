"""The map from a row to what the engine needs of it, and the chain rule back to its parameters.

    y ~ likelihood(trend(x) + f(z), noise(x)),    z = mix(warp(x)),    f ~ GP(a sum of Matern terms)

The warp is monotone and piecewise linear in each column. A category is a short learned vector. The
trend and the log of the noise are sums of one function for each column.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from operator import add
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Kernel, Matern

from nugpr_numba.auto.warped.knots import INNER_SEGMENTS, Design, Knots
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.backends.host import table_lookups
from nugpr_numba.gp.kernels.parameters import flatten

VECTOR_LENGTH = 2  # Of a category
# How far a row's log noise may be from the usual one. Unchecked, it would stand in for whatever the
# neighbours fail to predict, and the engine would then all but ignore those rows.
_LOG_NOISE_REACH = 5.0
_LOG_OF_ZERO = -1000.0  # Its exponential is zero, and unlike minus infinity it can be saved.
# How far through each inner segment the average row is, since the knots are quantiles. Taking
# that off lets a bend change its shape without moving the mean of the whole trend.
PASSED = (1 - (np.arange(INNER_SEGMENTS) + 0.5) / INNER_SEGMENTS)[:, None]

# The parameters, by name. With d numeric columns, D features, and E = outputs + 1 sums, of which
# the last is the log noise and the others are the trend:
#   log_slopes (d, segments)    the warps
#   log_scales (d,)             one over each lengthscale
#   vectors (levels, 2)         the levels of all categories, end to end
#   mixing (mixed, mixed)       added to the identity
#   log_variances (terms,)      of each term of the kernel
#   log_ratios (terms - 1, D)   how much faster each later term decays along each feature
#   bias (E,), linear (d, E), bends (d, inner segments, E), effects (levels, E)
Parameters = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Rows:
    """What the structure makes of some rows."""

    features: np.ndarray
    trend: np.ndarray  # (rows, outputs)
    noise: np.ndarray  # (rows,)
    unmixed: np.ndarray  # The features before the mixing, which the chain rule needs
    squashing_slopes: np.ndarray  # Of the log noise in its sum, which the chain rule needs too
    design: Design
    positions: np.ndarray  # Of these rows in the design

    @property
    def straight(self) -> np.ndarray:
        return self.design.straight.take(self.positions, axis=0)


def _sums_before(values: np.ndarray) -> np.ndarray:
    """From a rise over each inner segment, the height at the start of every segment."""
    zero = np.zeros_like(values[:, :1])
    return np.concatenate([zero, zero, np.cumsum(values, axis=1)], axis=1)


def _sums_after(values: np.ndarray) -> np.ndarray:
    """The transpose of `_sums_before`."""
    return np.cumsum(values[:, :1:-1], axis=1)[:, ::-1]


@dataclass(frozen=True, eq=False)
class Structure:
    knots: Knots
    level_starts: np.ndarray  # Where each category's levels begin among those of all
    mixed: np.ndarray  # The features that are mixed with each other
    smoothness: np.ndarray  # The Matern nu of each term
    parameters: Parameters

    def at(self, parameters: Parameters) -> "Structure":
        return replace(self, parameters=parameters)

    @property
    def width(self) -> int:
        """The number of features."""
        return len(self.knots.unit) + VECTOR_LENGTH * len(self.level_starts)

    @property
    def outputs(self) -> int:
        return len(self.parameters["bias"]) - 1

    @property
    def signal(self) -> float:
        return float(self.variances.sum())

    @cached_property
    def rates(self) -> np.ndarray:
        """One over the lengthscale of each term along each feature."""
        return np.exp(np.vstack([np.zeros(self.width), self.parameters["log_ratios"]]))

    @property
    def variances(self) -> np.ndarray:
        """Of each term. That of a dropped term is zero."""
        return np.exp(self.parameters["log_variances"])

    def without_terms_under(self, variance: float) -> "Structure":
        """Drop the terms that are fainter than this, bar the strongest."""
        is_faint = self.variances < min(variance, self.variances.max())
        logs = np.where(is_faint, _LOG_OF_ZERO, self.parameters["log_variances"])
        return self.at(self.parameters | {"log_variances": logs})

    def kernel(self) -> Kernel:
        """The kernel of the features."""
        lengths, variances = 1 / self.rates, self.variances.tolist()
        terms = (
            ConstantKernel(variance) * (RBF(length) if np.isinf(nu) else Matern(length, nu=nu))
            for variance, length, nu in zip(variances, lengths, self.smoothness, strict=True)
            if variance
        )
        return reduce(add, terms)

    @cached_property
    def flat_kernel(self) -> FlatKernel:
        """The same as flattening `kernel`, which would take longer than a step of learning."""
        unit = _unit_kernel(tuple(self.smoothness.tolist()))
        return replace(unit, weights=unit.weights * self.rates, scales=self.variances)

    @cached_property
    def _slopes(self) -> np.ndarray:
        return np.exp(self.parameters["log_slopes"] + self.parameters["log_scales"][:, None])

    @cached_property
    def _lines(self) -> np.ndarray:
        values, slopes = self.parameters, self._slopes
        bends = values["bends"]
        lines = np.zeros((*slopes.shape, 2, 1 + bends.shape[2]))
        heights = _sums_before(slopes[:, 1:-1] * self.knots.widths)
        lines[:, :, 0, 0] = heights - heights[:, INNER_SEGMENTS // 2 + 1, None]
        lines[:, :, 1, 0] = slopes
        bends = bends * (self.knots.widths > 0)[:, :, None]
        lines[:, :, 0, 1:] = _sums_before(bends) - (bends * PASSED).sum(axis=1, keepdims=True)
        lines[:, 1:-1, 1, 1:] = bends * self.knots.inverse_widths[:, :, None]
        lines[..., 1:] += self.knots.straight_lines[..., None] * values["linear"][:, None, None]
        return lines

    @property
    def _tables(self) -> tuple[np.ndarray, ...]:
        return self._lines, self.parameters["vectors"], self.parameters["effects"]

    def _cells(self, design: Design, rows: np.ndarray) -> tuple[Any, ...]:
        """What `lookup` needs to find these rows in the tables."""
        cells = design.segments, design.offsets, design.codes
        return self.knots.spans, self.level_starts, cells, rows

    def apply(self, design: Design, rows: np.ndarray | None = None) -> Rows:
        lookup = table_lookups()
        rows = np.arange(len(design)) if rows is None else rows.astype(np.intp, copy=False)
        unmixed, sums = np.empty((len(rows), self.width)), np.empty((len(rows), self.outputs + 1))
        lookup.read_tables(self._tables, *self._cells(design, rows), unmixed, sums)
        trend, noise = np.empty((len(rows), self.outputs)), np.empty(len(rows))
        lookup.finish_sums(sums, self.parameters["bias"], _LOG_NOISE_REACH, trend, noise)
        features = self._mix(unmixed, self.parameters["mixing"])
        return Rows(features, trend, noise, unmixed, sums[:, -1], design, rows)

    def _mix(self, features: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        if len(self.mixed) == self.width:
            return features @ (np.eye(self.width) + mixing)
        result = features.copy()
        result[:, self.mixed] += features[:, self.mixed] @ mixing
        return result

    def chain(self, made: Rows, grad_features: np.ndarray, grad_sums: np.ndarray) -> Parameters:
        """From a loss's slopes in the features, and in the trend and log noise, to those in what
        made them. The results of several batches add up, and `through_lines` finishes their sum.

        ``grad_sums`` is overwritten.
        """
        lookup = table_lookups()
        grad_bias, grad_tables = np.empty(self.outputs + 1), tuple(map(np.zeros_like, self._tables))
        grad_unmixed = self._mix(grad_features, self.parameters["mixing"].T)
        lookup.unfinish_sums(made.squashing_slopes, grad_sums, grad_bias)
        cells = self._cells(made.design, made.positions)
        lookup.add_to_tables(grad_tables, *cells, grad_unmixed, grad_sums)
        mixed = slice(None) if len(self.mixed) == self.width else self.mixed
        slopes = dict(zip(("lines", "vectors", "effects"), grad_tables, strict=True))
        return slopes | {
            "bias": grad_bias,
            "mixing": made.unmixed[:, mixed].T @ grad_features[:, mixed],
        }

    def through_lines(self, slopes: Parameters) -> Parameters:
        """Replace the slopes in the lines by those in the parameters that the lines are made of."""
        lines, knots = slopes["lines"], self.knots
        # The kernel sees only differences of features, so centring the warps adds no slope.
        grad_slopes, grad_heights = lines[:, :, 1, 0].copy(), lines[:, :, 0, 1:]
        grad_slopes[:, 1:-1] += _sums_after(lines[:, :, 0, 0]) * knots.widths
        grad_log_slopes = grad_slopes * self._slopes
        grad_bends = _sums_after(grad_heights) - PASSED * grad_heights.sum(axis=1, keepdims=True)
        grad_bends += lines[:, 1:-1, 1, 1:] * knots.inverse_widths[:, :, None]
        return {name: each for name, each in slopes.items() if name != "lines"} | {
            "log_slopes": grad_log_slopes,
            "log_scales": grad_log_slopes.sum(axis=1),
            "linear": np.einsum("csp,cspe->ce", knots.straight_lines, lines[..., 1:]),
            "bends": grad_bends * (knots.widths > 0)[:, :, None],
        }


@cache
def _unit_kernel(smoothness: tuple[float, ...]) -> FlatKernel:
    return flatten(reduce(add, (Matern(nu=nu) for nu in smoothness)), 1)

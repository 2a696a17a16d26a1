"""The map from a row to what the engine needs of it, and the chain rule back to its parameters.

    y ~ likelihood(trend(x) + f(z), noise(x)),    z = mix(warp(x)),    f ~ GP(a sum of Matern terms)

The warp is monotone and piecewise linear in each column. A category is a short learned vector. The
trend and the log of the noise are sums of one function for each column.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from operator import add

import numpy as np
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Kernel, Matern

from nugpr_numba.kernels.flat import FlatKernel
from nugpr_numba.kernels.parameters import flatten
from nugpr_numba.structure.knots import INNER_SEGMENTS, Design, Knots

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
    straight: np.ndarray  # As in `Design`
    squashed: np.ndarray  # How far each log noise is from the usual one, from -1 to 1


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
    def _tables(self) -> np.ndarray:
        bends, slopes = self.parameters["bends"], self._slopes
        tables = np.zeros((*slopes.shape, 2, 1 + bends.shape[2]))
        heights = _sums_before(slopes[:, 1:-1] * self.knots.widths)
        tables[:, :, 0, 0] = heights - heights[:, INNER_SEGMENTS // 2 + 1, None]
        tables[:, :, 1, 0] = slopes
        bends = bends * (self.knots.widths > 0)[:, :, None]
        tables[:, :, 0, 1:] = _sums_before(bends) - (bends * PASSED).sum(axis=1, keepdims=True)
        tables[:, 1:-1, 1, 1:] = bends * self.knots.inverse_widths[:, :, None]
        return tables

    def apply(self, design: Design, rows: np.ndarray | None = None) -> Rows:
        from nugpr_numba.backends.cpu.lookup import read_tables  # It loads Numba.

        rows = np.arange(len(design)) if rows is None else rows.astype(np.intp, copy=False)
        values, numeric = self.parameters, len(self.knots.unit)
        unmixed = np.empty((len(rows), self.width))
        straight = design.straight.take(rows, axis=0)
        sums = straight @ values["linear"]
        read_tables(self._tables, design.segments, design.offsets, rows, unmixed, sums)
        if len(self.level_starts):
            levels = design.codes.take(rows, axis=0) + self.level_starts
            unmixed[:, numeric:] = values["vectors"].take(levels, axis=0).reshape(len(rows), -1)
            sums += values["effects"].take(levels.T, axis=0).sum(axis=0)
        features, bias = self._mix(unmixed, values["mixing"]), values["bias"]
        squashed = np.tanh(sums[:, -1] / _LOG_NOISE_REACH)
        noise = np.exp(bias[-1] + _LOG_NOISE_REACH * squashed)
        return Rows(features, bias[:-1] + sums[:, :-1], noise, unmixed, straight, squashed)

    def _mix(self, features: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        if len(self.mixed) == self.width:
            return features @ (np.eye(self.width) + mixing)
        result = features.copy()
        result[:, self.mixed] += features[:, self.mixed] @ mixing
        return result

    def chain(
        self,
        design: Design,
        rows: np.ndarray,
        result: Rows,
        of_features: np.ndarray,
        of_sums: np.ndarray,
    ) -> Parameters:
        """From a loss's slopes in the features, and in the trend and log noise, to those in what
        made them. The results of several batches add up, and `through_tables` finishes their sum.
        """
        from nugpr_numba.backends.cpu.lookup import add_to_tables

        values, numeric = self.parameters, len(self.knots.unit)
        of_bias, of_sums = np.ones(len(rows)) @ of_sums, of_sums.copy()
        of_sums[:, -1] *= 1 - result.squashed**2
        of_unmixed, tables = self._mix(of_features, values["mixing"].T), np.zeros_like(self._tables)
        add_to_tables(tables, design.segments, design.offsets, rows, of_unmixed, of_sums)
        mixed = slice(None) if len(self.mixed) == self.width else self.mixed
        return {
            "tables": tables,
            "mixing": result.unmixed[:, mixed].T @ of_features[:, mixed],
            "bias": of_bias,
            "linear": result.straight.T @ of_sums,
        } | self._by_level(design, rows, of_unmixed[:, numeric:], of_sums)

    def _by_level(
        self, design: Design, rows: np.ndarray, of_vectors: np.ndarray, of_sums: np.ndarray
    ) -> Parameters:
        from nugpr_numba.backends.cpu.neighbourhoods import scatter_rows

        slopes = {name: np.zeros(self.parameters[name].shape) for name in ("vectors", "effects")}
        if len(self.level_starts):
            levels = (design.codes.take(rows, axis=0) + self.level_starts).astype(np.int32)
            of_vectors = np.ascontiguousarray(of_vectors).reshape(*levels.shape, VECTOR_LENGTH)
            scatter_rows(levels, of_vectors, slopes["vectors"])
            scatter_rows(levels, np.repeat(of_sums[:, None], levels.shape[1], 1), slopes["effects"])
        return slopes

    def through_tables(self, slopes: Parameters) -> Parameters:
        """Replace the slopes in the tables by those in the parameters that the tables are of."""
        tables, knots = slopes["tables"], self.knots
        # The kernel sees only differences of features, so centring the warps adds no slope.
        of_slopes, of_heights = tables[:, :, 1, 0].copy(), tables[:, :, 0, 1:]
        of_slopes[:, 1:-1] += _sums_after(tables[:, :, 0, 0]) * knots.widths
        of_log_slopes = of_slopes * self._slopes
        of_bends = _sums_after(of_heights) - PASSED * of_heights.sum(axis=1, keepdims=True)
        of_bends += tables[:, 1:-1, 1, 1:] * knots.inverse_widths[:, :, None]
        return {name: each for name, each in slopes.items() if name != "tables"} | {
            "log_slopes": of_log_slopes,
            "log_scales": of_log_slopes.sum(axis=1),
            "bends": of_bends * (knots.widths > 0)[:, :, None],
        }


@cache
def _unit_kernel(smoothness: tuple[float, ...]) -> FlatKernel:
    return flatten(reduce(add, (Matern(nu=nu) for nu in smoothness)), 1)

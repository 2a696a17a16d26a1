"""Weights for the members, from how they predict rows that they were not given.

This is *stacking* (Wolpert, 1992). No member is safe alone, and a choice between them would flip
with one row. So the weights are drawn towards equal, and few rows leave them there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp, softmax

# The errors have heavy tails, and the members were tuned on these same rows. So a row counts for
# this fraction of the evidence that it would give under the likelihood.
TEMPER = 0.25
_PULL = 0.5  # The weights have a Dirichlet prior, with this count for each member.
_LEAST_WEIGHT = 0.02  # It is taken off every weight, so that a useless member costs nothing.


class Rule(Protocol):
    """How the members' values, of shape (members, rows), are pooled and scored."""

    def pool(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray: ...

    def loss(
        self, weights: np.ndarray, values: np.ndarray, rows: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """With its gradient in the log of each weight."""


@dataclass(frozen=True, eq=False)
class SquaredError:
    """The values are means."""

    y: np.ndarray
    row_weights: np.ndarray

    def pool(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        return weights @ values

    def loss(
        self, weights: np.ndarray, values: np.ndarray, rows: np.ndarray
    ) -> tuple[float, np.ndarray]:
        misses, counts = values - self.y[rows], self.row_weights[rows]
        misses = misses / (np.abs(misses).max() or 1.0)
        errors = weights @ misses
        # A few rows could be fitted exactly, so there is one more, with the best member's error.
        squares = counts @ errors**2 + (misses**2 @ counts).min() / counts.sum() + 1e-300
        gradient = counts.sum() * weights * (misses @ (counts * errors)) / squares
        return counts.sum() / 2 * np.log(squares), gradient


@dataclass(frozen=True, eq=False)
class LogScore:
    """The values are log densities."""

    row_weights: np.ndarray

    def pool(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        return logsumexp(values, b=weights[:, None], axis=0)

    def loss(
        self, weights: np.ndarray, values: np.ndarray, rows: np.ndarray
    ) -> tuple[float, np.ndarray]:
        values = values.clip(-1e4, 1e4)
        densities, counts = np.exp(values - values.max(axis=0)), self.row_weights[rows]
        pooled = weights @ densities
        return -counts @ np.log(pooled), -weights * (densities @ (counts / pooled))


def _weights(rule: Rule, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if len(values) == 1:
        return np.ones(1)

    def loss(logits: np.ndarray) -> tuple[float, np.ndarray]:
        weights = softmax(logits)
        value, gradient = rule.loss(weights, values, rows)
        gradient = TEMPER * gradient - _PULL
        return TEMPER * value - _PULL * log_softmax(
            logits
        ).sum(), gradient - weights * gradient.sum()

    start, limits = np.zeros(len(values)), [(-15.0, 15.0)] * len(values)
    found = minimize(loss, start, jac=True, bounds=limits, options={"ftol": 0.0, "gtol": 1e-8})
    return softmax(found.x)


def stack(
    rule: Rule, rows: Sequence[np.ndarray], values: Sequence[np.ndarray], presences: np.ndarray
) -> np.ndarray:
    """Return a weight for each member of each family, end to end.

    A *family* has a sorted array of ``rows``, and its members' ``values`` there. Its members are
    weighed on all of those, and the families on the rows that they share.
    """
    shared, inner, pooled = min(rows, key=len), [], []
    for own_rows, own_values in zip(rows, values, strict=True):
        inner.append(_weights(rule, own_values, own_rows))
        pooled.append(rule.pool(inner[-1], own_values[:, np.searchsorted(own_rows, shared)]))
    outer = _weights(rule, np.array(pooled), shared)
    weights = presences * np.concatenate([a * b for a, b in zip(outer, inner, strict=True)])
    weights = np.maximum(weights / weights.sum() - _LEAST_WEIGHT, 0.0)
    return weights / weights.sum()

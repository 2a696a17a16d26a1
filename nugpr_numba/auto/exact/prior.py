"""The hierarchical prior on the additive GP's hyperparameters.

A column's hyperparameter is a start, plus a part that all columns share, plus the column's
*relevance*, which is the same in every term, plus a part of its own. The shared parts are normal.
The other two follow Student's t, so most columns stay together and a few may go far.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from nugpr_numba.auto.exact.basis import Features
from nugpr_numba.auto.exact.covariance import Hyperparameters

_FREEDOM = 4.0
# The scale of each kind of part, in the units of `Hyperparameters`
_SHARED, _RELEVANCE, _OWN = 3.0, 1.2, 0.9
_OWN_GROUPING, _OWN_TERM, _OWN_WARP = 1.5, 2.0, 1.8
_SHARED_WARP, _STRETCH, _NOISE_SLOPE = 1.0, 1.0, 0.15
_OFF = -20.0  # A logarithm from which no likelihood brings a term back


@dataclass(frozen=True)
class Belief:
    """What a member expects of y, before it has seen any."""

    signal: float = 1.0
    noise: float = 0.15
    noise_varies: bool = False
    # A smooth function, as of a simulator, is another mode of the likelihood: one with no curves,
    # warps or rough term, whose own small errors would swamp those of the rest.
    is_smooth: bool = False


def starting_values(features: Features, categories: int, belief: Belief) -> Hyperparameters:
    """The columns share the signal evenly. A grouping seldom matters, so it starts faint."""
    numbers, groupings = features.standard.shape[1], features.levels.shape[1] - categories
    columns, signal, off = numbers + categories, belief.signal, _OFF * belief.is_smooth
    of_groupings = off * np.repeat([0.0, 1.0], [categories, groupings])
    return Hyperparameters(
        lines=np.full(numbers, np.log(0.2 * signal / numbers)),
        curves=np.full(numbers, np.log(0.1 * signal / columns) + off),
        effects=np.log(signal / columns * np.repeat([0.1, 0.03], [categories, groupings]))
        + of_groupings,
        rates=np.log(np.repeat([2.5, 0.01], [columns, groupings]) / columns)
        + np.pad(of_groupings, (numbers, 0)),
        warps=np.full(numbers, off - 0.5),
        terms=np.log(signal * np.array([1.0, 0.01, np.exp(off)] if off else [0.1, 0.4, 0.1])),
        stretch=np.zeros(1),
        noise=np.log([belief.noise]),
        noise_slopes=np.zeros(features.for_noise.shape[1]),
    )


@dataclass(frozen=True, eq=False)
class Prior:
    """The hyperparameters are ``start + loadings @ parts``, and each part has a scale of one."""

    start: Hyperparameters
    loadings: sparse.csr_array
    scales: np.ndarray  # By how much each part moves the hyperparameters that it belongs to
    is_heavy: np.ndarray

    @classmethod
    def of(cls, features: Features, categories: int, belief: Belief) -> "Prior":
        start = starting_values(features, categories, belief)
        at = start.at(np.arange(len(start.vector())))
        additive, of_groupings = (
            np.append(at.curves, at.effects[:categories]),
            at.effects[categories:],
        )

        # Each part is the positions of the hyperparameters that it moves, and its scale.
        kinds = (at.lines, additive, of_groupings, at.rates, at.terms, at.noise)
        shared: list[tuple[Any, float]] = [(each, _SHARED) for each in kinds]
        shared += [(at.warps, _SHARED_WARP), (at.stretch, _STRETCH)]
        own = [([each], _OWN) for each in (*at.lines, *additive, *at.rates)]
        own += [([each], _OWN_GROUPING) for each in of_groupings]
        own += [([each], _OWN_TERM) for each in at.terms]
        if belief.is_smooth:  # A simulator has no noise at all, which only a heavy tail reaches.
            own.append((list(at.noise), _SHARED))
        own += [([each], _OWN_WARP) for each in at.warps]
        for column, effect in enumerate([*additive, *of_groupings]):
            own.append(([effect, at.rates[column], *at.lines[column : column + 1]], _RELEVANCE))
        own += [([each], _NOISE_SLOPE * belief.noise_varies) for each in at.noise_slopes]

        moved, scales = zip(*shared, *own, strict=True)
        parts = np.repeat(np.arange(len(moved)), [len(each) for each in moved])
        entries = np.array(scales)[parts], (np.concatenate(moved), parts)
        loadings = sparse.csr_array(entries, (len(at.vector()), len(moved)))
        return cls(start, loadings, np.array(scales), np.arange(len(moved)) >= len(shared))

    def hyperparameters(self, parts: np.ndarray) -> Hyperparameters:
        return self.start.at(self.start.vector() + self.loadings @ parts)

    def loss(self, parts: np.ndarray) -> float:
        """The negative log density, but for a constant."""
        heavy = (_FREEDOM + 1) * np.log1p(parts**2 / _FREEDOM)
        return float(np.where(self.is_heavy, heavy, parts**2).sum() / 2)

    def stiffness(self, parts: np.ndarray) -> np.ndarray:
        """The loss's gradient over ``parts``. It also bounds the curvature, and is positive."""
        return np.where(self.is_heavy, (_FREEDOM + 1) / (_FREEDOM + parts**2), 1.0)

"""The scale on which a member models y, and the bounds that no answer leaves."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_expit

TRANSFORMS = ("none", "log", "sqrt", "logit")
_FEWEST_ROWS = 10  # Fewer cannot show clearly that y has a bound.
_PILE = 3  # So many rows at one value are no chance.
_LOPSIDED = 1.5
# A log's inverse turns into a line at this many times the largest y, since a wide error bar would
# otherwise give an absurd mean. A user who asks for the log has more room.
_OUR_REACH, _USERS_REACH = 3.0, 1e3


class Bounds(NamedTuple):
    low: float = -math.inf
    high: float = math.inf

    @property
    def is_open(self) -> bool:
        return self == OPEN


OPEN = Bounds()


@dataclass(frozen=True)
class Transform:
    """The latent value is ``(g((y - origin) / unit) - offset) / scale``, for the named ``g``."""

    name: str = "none"
    origin: float = 0.0
    unit: float = 1.0
    offset: float = 0.0
    scale: float = 1.0

    def forward(self, y: np.ndarray) -> np.ndarray:
        x = (y - self.origin) / self.unit
        if self.name == "log":
            x = np.log(np.minimum(x, 1.0)) + np.maximum(x - 1.0, 0.0)
        elif self.name == "sqrt":
            x = np.sqrt(x)
        elif self.name == "logit":
            x = np.log(x) - np.log1p(-x)
        return (x - self.offset) / self.scale

    def inverse(self, latent: np.ndarray) -> np.ndarray:
        x = self.offset + self.scale * latent
        if self.name == "log":
            x = np.exp(np.minimum(x, 0.0)) + np.maximum(x, 0.0)
        elif self.name == "sqrt":
            x = np.sign(x) * np.minimum(np.abs(x), 1e100) ** 2  # The bounds cut off the rest.
        elif self.name == "logit":
            x = expit(x)
        return self.origin + self.unit * x

    def log_slope(self, latent: np.ndarray) -> np.ndarray:
        """Of the inverse."""
        x, constant = self.offset + self.scale * latent, math.log(self.unit) + math.log(self.scale)
        if self.name == "log":
            return constant + np.minimum(x, 0.0)
        if self.name == "sqrt":
            with np.errstate(divide="ignore"):
                return constant + np.log(2 * np.abs(x))
        if self.name == "logit":
            return constant + log_expit(x) + log_expit(-x)
        return np.full(x.shape, constant)

    def latent_noise(self, y: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Carry a known noise over by the slope at y, or for a root just above y."""
        above = y + np.sqrt(variance) / 4 if self.name == "sqrt" else y
        log_slope = np.where(variance > 0, self.log_slope(self.forward(above)), 0.0)
        return (np.sqrt(variance) * np.exp(np.minimum(-log_slope, 700.0))).clip(max=1e100) ** 2

    def standardised(self, offset: float, scale: float) -> "Transform":
        return replace(self, offset=offset, scale=scale)


UNTRANSFORMED = Transform()


def check_bounds(bounds: Any) -> Bounds | None:
    """Return None for "auto"."""
    if isinstance(bounds, str) and bounds == "auto":
        return None
    ends = [None, None] if bounds is None else list(bounds) if np.iterable(bounds) else []
    if len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends):
        low, high = (
            far if end is None else float(end) for end, far in zip(ends, Bounds(), strict=True)
        )
        if low < high:
            return Bounds(low, high)
    raise ValueError(
        "bounds must be 'auto', None, or (low, high) with low under high and None for an open "
        f"end, not {bounds!r}."
    )


def _ends_of_logit(bounds: Bounds | None) -> Bounds:
    return bounds if bounds is not None and np.isfinite(bounds).all() else Bounds(0.0, 1.0)


def misfits(y: np.ndarray, name: str, bounds: Bounds | None) -> list[tuple[np.ndarray, str]]:
    """Return each rule that the user's transform and bounds set, after the rows that break it."""
    rules = []
    if bounds is not None:
        rules.append((y < bounds.low, f"at least {bounds.low:g}, the lower of its bounds"))
        rules.append((y > bounds.high, f"at most {bounds.high:g}, the upper of its bounds"))
    if name == "log":
        rules.append((y <= 0, "over 0 for the log transform (sqrt takes zeros)"))
    if name == "sqrt":
        rules.append((y < 0, "at least 0 for the sqrt transform"))
    if name == "logit":
        low, high = _ends_of_logit(bounds)
        rule = f"strictly between {low:g} and {high:g} for the logit transform"
        rules.append(((y <= low) | (y >= high), rule))
    return rules


def found_bounds(y: np.ndarray) -> Bounds:
    """A y is clearly not negative if it comes near zero, and piles up or leans against it."""
    low, high, mean = y.min(), y.max(), y.mean()
    if len(y) < _FEWEST_ROWS or not 0 <= low < high - low:
        is_share = len(y) >= _FEWEST_ROWS and 0 <= low < high <= 1 and np.sum(y > 0.95) >= _PILE
        return Bounds(0.0, 1.0) if is_share else Bounds()
    if high <= 1 and np.sum(y > 0.9) >= _PILE:
        return Bounds(0.0, 1.0)
    if high == 100 and np.sum(y == 100) >= _PILE:
        return Bounds(0.0, 100.0)
    leans = high - mean > _LOPSIDED * (mean - low)
    return Bounds(low=0.0) if leans or np.sum(y == 0) >= _PILE else Bounds()


def named_transform(name: str, y: np.ndarray, bounds: Bounds | None) -> Transform:
    if name == "logit":
        low, high = _ends_of_logit(bounds)
        return Transform(name, low, high - low)
    return Transform(name, 0.0, _USERS_REACH * float(y.max()) if name == "log" else 1.0)


def found_transform(y: np.ndarray, bounds: Bounds) -> Transform:
    """Return the transform that is worth a member beside y itself. Far from a bound, none is."""
    if np.isfinite(bounds).all() and bounds.low < y.min() < y.max() < bounds.high:
        return Transform("logit", bounds.low, bounds.high - bounds.low)
    origin = bounds.low if math.isfinite(bounds.low) else 0.0
    low, high = float(y.min()) - origin, float(y.max()) - origin
    if not 0 <= low < high - low:
        return UNTRANSFORMED
    return (
        Transform("log", origin, _OUR_REACH * high) if low > 0 else Transform("sqrt", origin, high)
    )

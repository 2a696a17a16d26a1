"""From a scikit-learn kernel to its flat form, as a function of its log hyperparameters.

Multiplied out, any supported kernel is a sum of products, and the log of each number in the flat
form is linear in ``theta``. So one matrix gives both the values and the chain rule.
"""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from nugpr_numba.backends import formulas
from nugpr_numba.backends.flat_kernel import FlatKernel
from nugpr_numba.errors import UnsupportedKernelError

# Each Matern nu has a family, and a constant that is folded into its weights.
_MATERNS = {
    0.5: (formulas.MATERN12, 1.0),
    1.5: (formulas.MATERN32, math.sqrt(3.0)),
    2.5: (formulas.MATERN52, math.sqrt(5.0)),
    math.inf: (formulas.RBF, math.sqrt(0.5)),
}
_LEAVES = (
    sk.ConstantKernel,
    sk.WhiteKernel,
    sk.RBF,
    sk.Matern,
    sk.RationalQuadratic,
    sk.ExpSineSquared,
    sk.DotProduct,
)
# A kernel's own ``hyperparameters`` searches all of its attributes for these, on every call.
_DESCRIPTIONS = {
    kind: [name for name in dir(kind) if name.startswith("hyperparameter_")] for kind in _LEAVES
}
_ONE = np.ones(1)
_MOST_FACTORS = 64
_SMALLEST = 1e-300  # This stands in for a hyperparameter of zero, which has no log.


def _hyperparameters_of(leaf: sk.Kernel) -> list[sk.Hyperparameter]:
    return [getattr(leaf, name) for name in _DESCRIPTIONS[type(leaf)]]


def _with_values(kernel: Any, values: dict[str, Any], prefix: str = "") -> sk.Kernel:
    """Copy a kernel that can be compiled, and set the hyperparameters that are named."""
    if type(kernel) in (sk.Sum, sk.Product):
        left = _with_values(kernel.k1, values, prefix + "k1__")
        return type(kernel)(left, _with_values(kernel.k2, values, prefix + "k2__"))
    twin = copy.deepcopy(kernel)
    for each in _hyperparameters_of(kernel):
        if prefix + each.name in values:
            setattr(twin, each.name, values[prefix + each.name])
    return twin


@dataclass(frozen=True, eq=False)
class Parametrisation(ABC):
    """The free hyperparameters of a kernel. As in scikit-learn, ``theta`` holds their logs."""

    kernel: sk.Kernel
    start: np.ndarray  # (p,)
    bounds: np.ndarray  # (p, 2), logs
    names: tuple[str, ...]  # (p,), as in ``kernel.get_params()``; repeated for each column
    is_lengthscale: np.ndarray  # (p,) bool

    @cached_property
    def is_noise(self) -> np.ndarray:
        return np.array([name.endswith("noise_level") for name in self.names], bool)

    @cached_property
    def labels(self) -> list[str]:
        """The names, with the column in brackets where a name has several values."""
        return [
            name if self.names.count(name) == 1 else f"{name}[{at - self.names.index(name)}]"
            for at, name in enumerate(self.names)
        ]

    @abstractmethod
    def kernel_at(self, theta: np.ndarray) -> sk.Kernel: ...

    @abstractmethod
    def flat(self, theta: np.ndarray) -> FlatKernel:
        """Return the kernel as a backend takes it."""

    @abstractmethod
    def gradient(
        self, theta: np.ndarray, gradients: np.ndarray, noise_gradient: float
    ) -> np.ndarray:
        """Return the gradient in theta, from those of `contract_gradient` and in the noise."""

    def without_gradient(self) -> "Parametrisation":
        """Return one that may leave the gradient at zero, if that saves work."""
        return self

    def describe(self, theta: np.ndarray) -> dict[str, Any]:
        """Return the value of each free hyperparameter, by name."""
        grouped: dict[str, list[float]] = {}
        for name, value in zip(self.names, np.exp(theta).tolist(), strict=True):
            grouped.setdefault(name, []).append(value)
        return {name: values[0] if len(values) == 1 else values for name, values in grouped.items()}

    def clip(self, theta: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(theta, self.bounds[:, 0]), self.bounds[:, 1])


@dataclass(frozen=True, eq=False)
class FlatParametrisation(Parametrisation):
    """A kernel's flat form at any ``theta``.

    A *form* is a row of numbers ``f`` that stands for the linear function ``f @ [*theta, 1]``.
    """

    families: np.ndarray
    ends_term: np.ndarray
    forms: np.ndarray  # (factors, columns + 2, p + 1): each log weight, log shape and log scale
    is_constant: np.ndarray  # (factors,) bool: stands for a bare constant, by weights of zero
    noise_forms: np.ndarray  # (white terms, p + 1)

    @cached_property
    def _has_weights(self) -> np.ndarray:
        return np.where(self.is_constant[:, None], 0.0, 1.0)

    def kernel_at(self, theta: np.ndarray) -> sk.Kernel:
        """This gives what ``clone_with_theta`` does, without its slow reading of signatures."""
        values = {name: np.array(value)[()] for name, value in self.describe(theta).items()}
        return _with_values(self.kernel, values)

    def flat(self, theta: np.ndarray) -> FlatKernel:
        point = np.concatenate([theta, _ONE])
        values = np.exp(self.forms @ point)
        weights, shapes, scales = values[:, :-2] * self._has_weights, values[:, -2], values[:, -1]
        noise = sum(np.exp(self.noise_forms.dot(point)).tolist(), 0.0)
        return FlatKernel(self.families, self.ends_term, weights, shapes, scales, noise)

    def gradient(
        self, theta: np.ndarray, gradients: np.ndarray, noise_gradient: float
    ) -> np.ndarray:
        noise_terms = np.exp(self.noise_forms.dot(np.concatenate([theta, _ONE])))
        grad_signal = gradients.ravel().dot(self.forms.reshape(gradients.size, -1))
        return (grad_signal + (noise_gradient * noise_terms).dot(self.noise_forms))[:-1]


@dataclass(frozen=True)
class _Term:
    scale: np.ndarray
    factors: tuple[tuple[int, np.ndarray, np.ndarray], ...] = ()  # family, weights, shape
    is_white: bool = False


class _Expander:
    """Walks a kernel in the order of its ``theta``, and multiplies it out."""

    def __init__(self, size: int, columns: int) -> None:
        self.basis, self.columns = np.eye(size + 1), columns
        self.one, self.zero = self.basis[-1], np.zeros(size + 1)
        self.start: list[float] = []
        self.bounds: list[list[float]] = []
        self.names: list[str] = []
        self.is_lengthscale: list[bool] = []

    def expand(self, kernel: Any, prefix: str = "") -> list[_Term]:
        if type(kernel) not in (sk.Sum, sk.Product):
            return [self._leaf(kernel, prefix)]
        left = self.expand(kernel.k1, prefix + "k1__")
        right = self.expand(kernel.k2, prefix + "k2__")
        terms = left + right
        if type(kernel) is sk.Product:
            terms = [
                _Term(a.scale + b.scale, a.factors + b.factors, a.is_white or b.is_white)
                for a in left
                for b in right
            ]
        if sum(max(len(term.factors), 1) for term in terms) > _MOST_FACTORS:
            raise UnsupportedKernelError(
                f"kernel has more than {_MOST_FACTORS} factors once it is multiplied out."
            )
        return terms

    def _read(self, kernel: Any, parameter: Any, prefix: str) -> np.ndarray:
        """Return the form of the log of each element of a hyperparameter."""
        name, is_length = prefix + parameter.name, parameter.name == "length_scale"
        values = np.asarray(getattr(kernel, parameter.name), np.float64).ravel()
        if len(values) not in ((1, self.columns) if isinstance(kernel, sk.RBF) else (1,)):
            raise ValueError(
                f"kernel: {name} of {type(kernel).__name__} has {len(values)} values, and X has "
                f"{self.columns} columns. Only RBF and Matern take one for each column."
            )
        may_vanish = parameter.name in ("constant_value", "noise_level", "sigma_0")
        if not all(0 < each < math.inf or (may_vanish and each == 0) for each in values.tolist()):
            raise ValueError(f"kernel: {name} must be positive and finite, not {values.tolist()}.")
        logs = np.log(np.maximum(values, _SMALLEST))
        if parameter.fixed:
            return logs[:, None] * self.one
        bounds = np.asarray(parameter.bounds, np.float64)
        if not all(0 <= lower <= upper for lower, upper in bounds.tolist()):
            raise ValueError(f"kernel: the bounds of {name} must be 0 <= lower <= upper.")
        first = len(self.start)
        self.start += logs.tolist()
        self.bounds += bounds.tolist()
        self.names += [name] * len(values)
        self.is_lengthscale += [is_length and type(kernel) is not sk.ExpSineSquared] * len(values)
        return self.basis[first : len(self.start)]

    def _leaf(self, kernel: Any, prefix: str) -> _Term:
        log = {each.name: self._read(kernel, each, prefix) for each in _hyperparameters_of(kernel)}
        kind, one = type(kernel), self.one
        if kind is sk.ConstantKernel:
            return _Term(log["constant_value"][0])
        if kind is sk.WhiteKernel:
            return _Term(log["noise_level"][0], is_white=True)
        if kind is sk.DotProduct:
            factor = (formulas.DOT_PRODUCT, self.zero, 2 * log["sigma_0"][0])
        elif kind is sk.ExpSineSquared:
            shape = math.log(2) * one - 2 * log["length_scale"][0]
            factor = (formulas.PERIODIC, math.log(math.pi) * one - log["periodicity"], shape)
        elif kind is sk.RationalQuadratic:
            weights = -log["length_scale"] - (math.log(2) * one + log["alpha"]) / 2
            factor = (formulas.RATIONAL_QUADRATIC, weights, log["alpha"][0])
        else:
            family, constant = _MATERNS[getattr(kernel, "nu", math.inf)]
            factor = (family, math.log(constant) * one - log["length_scale"], self.zero)
        return _Term(self.zero, (factor,))


def leaves(kernel: Any) -> list[sk.Kernel]:
    """Return the parts of a sum or product, or raise if one of them cannot be compiled."""
    if type(kernel) in (sk.Sum, sk.Product):
        return leaves(kernel.k1) + leaves(kernel.k2)
    if type(kernel) in _LEAVES and getattr(kernel, "nu", math.inf) in _MATERNS:
        return [kernel]
    name = f"Matern with nu={kernel.nu}" if type(kernel) is sk.Matern else type(kernel).__name__
    raise UnsupportedKernelError(
        f"kernel holds {name}, which cannot be compiled. Those that can are sums and products of "
        f"{', '.join(kind.__name__ for kind in _LEAVES)}; for Matern, nu is 0.5, 1.5, 2.5 or inf."
    )


def parametrise(kernel: sk.Kernel, columns: int) -> FlatParametrisation:
    free = [each for leaf in leaves(kernel) for each in _hyperparameters_of(leaf) if not each.fixed]
    walk = _Expander(sum(each.n_elements for each in free), columns)
    terms = walk.expand(kernel)
    white = [term for term in terms if term.is_white]
    if any(factor[0] == formulas.DOT_PRODUCT for term in white for factor in term.factors):
        raise UnsupportedKernelError(
            "kernel multiplies WhiteKernel by DotProduct, which is noise that varies by row. "
            "Such noise can be passed to fit as noise_variance."
        )
    signal = [term for term in terms if not term.is_white]
    signal = signal or [_Term(math.log(_SMALLEST) * walk.one)]

    families, ends_term, is_constant, forms = [], [], [], []
    for term in signal:
        filled = (
            term if term.factors else replace(term, factors=((formulas.RBF, walk.zero, walk.zero),))
        )
        for position, (family, weights, shape) in enumerate(filled.factors):
            families.append(family)
            ends_term.append(position == len(filled.factors) - 1)
            is_constant.append(not term.factors)
            scale = walk.zero if position else term.scale
            form = np.empty((columns + 2, len(scale)))
            form[:-2], form[-2], form[-1] = weights, shape, scale
            forms.append(form)
    return FlatParametrisation(
        kernel=kernel,
        start=np.array(walk.start),
        bounds=np.log(np.array(walk.bounds).reshape(-1, 2).clip(_SMALLEST, 1 / _SMALLEST)),
        names=tuple(walk.names),
        is_lengthscale=np.array(walk.is_lengthscale, bool),
        families=np.array(families),
        ends_term=np.array(ends_term),
        forms=np.array(forms),
        is_constant=np.array(is_constant),
        noise_forms=np.array([term.scale for term in white]).reshape(-1, len(walk.one)),
    )


def unit_kernel(family: int, weights: np.ndarray) -> sk.Kernel:
    """Return the Matern or RBF kernel of one flat factor. A weight of zero ignores its column."""
    nu, constant = next((nu, each) for nu, (own, each) in _MATERNS.items() if own == family)
    lengths = constant / np.maximum(weights, _SMALLEST)
    return sk.RBF(lengths, "fixed") if nu == math.inf else sk.Matern(lengths, "fixed", nu)


def flatten(kernel: sk.Kernel, columns: int) -> FlatKernel:
    """Return the flat form at the kernel's own values."""
    parametrisation = parametrise(kernel, columns)
    return parametrisation.flat(parametrisation.start)

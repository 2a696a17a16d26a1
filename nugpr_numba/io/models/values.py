"""Numbers and kernels as strict JSON. Only the classes named here are ever constructed."""

import math
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from nugpr_numba.gp.kernels.items import OnItems

_OBJECT = "object"
_OPERATORS = {"Sum": sk.Sum, "Product": sk.Product}
_LEAVES: dict[str, tuple[Any, ...]] = {  # The class, then its fields
    "ConstantKernel": (sk.ConstantKernel, "constant_value", "constant_value_bounds"),
    "WhiteKernel": (sk.WhiteKernel, "noise_level", "noise_level_bounds"),
    "RBF": (sk.RBF, "length_scale", "length_scale_bounds"),
    "Matern": (sk.Matern, "length_scale", "length_scale_bounds", "nu"),
    "RationalQuadratic": (
        sk.RationalQuadratic,
        *("length_scale", "length_scale_bounds", "alpha", "alpha_bounds"),
    ),
    "ExpSineSquared": (
        sk.ExpSineSquared,
        *("length_scale", "length_scale_bounds", "periodicity", "periodicity_bounds"),
    ),
    "DotProduct": (sk.DotProduct, "sigma_0", "sigma_0_bounds"),
    "PairwiseKernel": (sk.PairwiseKernel, "gamma", "gamma_bounds", "metric"),
}


def encode_numbers(value: Any) -> Any:
    """Encode a number or nested sequences of them. JSON has no infinity, so that becomes text."""
    if np.ndim(value):
        return [encode_numbers(each) for each in value]
    return float(value) if math.isfinite(value) else str(float(value))


def decode_numbers(value: Any) -> Any:
    return [decode_numbers(each) for each in value] if isinstance(value, list) else float(value)


def encode_kernel(kernel: Any) -> Any:
    """A name stays a name. A part that holds the user's code stays an object, for a pickle."""
    if isinstance(kernel, str):
        return kernel
    kind, name = type(kernel), type(kernel).__name__
    if kind is _OPERATORS.get(name):
        return {"class": name, "k1": encode_kernel(kernel.k1), "k2": encode_kernel(kernel.k2)}
    if kind is OnItems:
        return {"class": name, "kernel": encode_kernel(kernel.kernel), "items": kernel.items}
    if kind is sk.Exponentiation:
        exponent = encode_numbers(kernel.exponent)
        return {"class": name, "kernel": encode_kernel(kernel.kernel), "exponent": exponent}
    is_known = name in _LEAVES and kind is _LEAVES[name][0]
    if kind is sk.PairwiseKernel:
        is_known = not (callable(kernel.metric) or kernel.pairwise_kernels_kwargs)
    if not is_known:  # Some classes lose their learned values in a pickle, so theta goes too.
        return {"class": _OBJECT, "kernel": kernel, "theta": kernel.theta}
    values = {field: getattr(kernel, field) for field in _LEAVES[name][1:]}
    return {"class": name} | {
        field: value if isinstance(value, str) else encode_numbers(value)
        for field, value in values.items()
    }


def unencoded_parts(record: Any) -> list[sk.Kernel]:
    """Return the parts that `encode_kernel` had to leave as objects, anywhere in a header."""
    if isinstance(record, dict):
        return [part for each in record.values() for part in unencoded_parts(each)]
    return [record] if isinstance(record, sk.Kernel) else []


def _decode_field(field: str, value: Any) -> Any:
    if field == "metric":
        return str(value)
    is_bounds = field.endswith("_bounds")
    if is_bounds and value == "fixed":
        return value
    numbers = decode_numbers(value)
    if is_bounds and np.shape(numbers)[-1:] != (2,):
        raise ValueError(f"{field} must be pairs or 'fixed', not {value!r}.")
    if is_bounds and np.ndim(numbers) == 1:
        return tuple(numbers)
    return np.array(numbers) if isinstance(numbers, list) else numbers


def decode_kernel(record: Any) -> sk.Kernel:
    name = record["class"]
    if name == _OBJECT and isinstance(record["kernel"], sk.Kernel):  # Only a pickle can hold one.
        kernel, theta = record["kernel"], record["theta"]
        return kernel if np.array_equal(kernel.theta, theta) else kernel.clone_with_theta(theta)
    if name == "OnItems" and isinstance(record["items"], np.ndarray):  # The same holds for these.
        return OnItems(decode_kernel(record["kernel"]), record["items"])
    if name == "Exponentiation":
        return sk.Exponentiation(decode_kernel(record["kernel"]), float(record["exponent"]))
    if name in _OPERATORS:
        return _OPERATORS[name](decode_kernel(record["k1"]), decode_kernel(record["k2"]))
    if name not in _LEAVES:
        raise ValueError(f"{name!r} is not a class of kernel that a model can hold.")
    kind, *fields = _LEAVES[name]
    return kind(**{field: _decode_field(field, record[field]) for field in fields})

"""The kernels that go by a name, with values and bounds that follow the units of the data."""

import math

import numpy as np
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Kernel, Matern, WhiteKernel

# These run from the roughest to the smoothest.
SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "rbf": math.inf}


def noise_term(variance: float) -> Kernel:
    """Return a noise to learn, for a y of this variance."""
    return WhiteKernel(0.1 * variance, (1e-10 * variance, 1e2 * variance))


def named_kernel(
    name: str, spread: np.ndarray, inner_spread: np.ndarray, variance: float
) -> Kernel:
    """Return ``signal * family``, whose ``theta`` is the signal and then each lengthscale."""
    lengths = spread * math.sqrt(len(spread))
    bounds = np.column_stack([1e-7 * inner_spread, 1e5 * spread])
    lengths = float(lengths[0]) if len(lengths) == 1 else lengths
    family = RBF(lengths, bounds) if name == "rbf" else Matern(lengths, bounds, SMOOTHNESS[name])
    return ConstantKernel(variance, (1e-8 * variance, 1e6 * variance)) * family


def has_noise(kernel: Kernel) -> bool:
    parts = (kernel, *kernel.get_params(deep=True).values())
    return any(isinstance(part, WhiteKernel) for part in parts)


def scikit_learns_default() -> Kernel:
    """Return the kernel that ``kernel=None`` stands for."""
    return ConstantKernel() * RBF()

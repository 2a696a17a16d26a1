"""The paper's kernel, and the values that it starts from."""

import math
from collections.abc import Mapping

from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Kernel, WhiteKernel

from nugpr_numba.gp.settings import check_positive

_LEAST, _MOST = 1e-12, 1e12
_NOISE_FLOOR = 1e-4
# Each value starts at softplus(0) above its floor, as in GPyTorch.
_DEFAULT_START = {
    "lengthscale": math.log(2.0),
    "output_scale": math.log(2.0),
    "noise_variance": math.log(2.0) + _NOISE_FLOOR,
}


def paper_kernel(start: Mapping[str, float]) -> Kernel:
    """Return the paper's RBF with its noise. ``start`` replaces any of the default values."""
    if not isinstance(start, Mapping) or not start.keys() <= _DEFAULT_START.keys():
        names = ", ".join(map(repr, _DEFAULT_START))
        raise ValueError(f"start must be a dict with any of the keys {names}, not {start!r}.")
    values = _DEFAULT_START | dict(start)

    def within_bounds(name: str, least: float) -> tuple[float, tuple[float, float]]:
        value = check_positive(f"start[{name!r}]", values[name])
        if not least <= value <= _MOST:
            raise ValueError(
                f"start[{name!r}] must be between {least:g} and {_MOST:g}, not {value!r}. For "
                "other bounds, pass a kernel."
            )
        return value, (least, _MOST)

    output_scale = ConstantKernel(*within_bounds("output_scale", _LEAST))
    correlation = RBF(*within_bounds("lengthscale", _LEAST))
    noise = WhiteKernel(*within_bounds("noise_variance", _NOISE_FLOOR))
    return output_scale * correlation + noise

"""What the backend makes of a GPU's properties. Nothing here is timed, so that results repeat."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

CHECK_INTERVAL = 4
MAX_CHUNK_BYTES = 1 << 30

# The extra budget is what the device could evaluate in this time, if it ran at its peak rate.
_BUDGET_SECONDS = 2.0
# One kernel evaluation of the budget is two pairs, since the GPU does not use the symmetry. A pair
# takes about 30 instructions in float32, and twice as many in float64, whose exp is in software.
_INSTRUCTIONS = {4: 60, 8: 120}
_SLOW = 4  # Data-centre GPUs take twice as long over float64, and others 32 or 64 times as long.


@dataclass(frozen=True)
class Properties:
    multiprocessors: int
    hertz: float
    capability: int  # Compute capability 8.6 is 86.
    float64_slowdown: int

    @classmethod
    def of_first_device(cls, xp: Any) -> "Properties":
        device = xp.cuda.Device(0)
        attributes = device.attributes
        return cls(
            attributes["MultiProcessorCount"],
            1e3 * attributes["ClockRate"],
            int(device.compute_capability),
            attributes["SingleToDoublePrecisionPerfRatio"],
        )

    @property
    def has_slow_float64(self) -> bool:
        return self.float64_slowdown > _SLOW

    def extra_budget(self, dtype: DTypeLike) -> float:
        itemsize = np.dtype(dtype).itemsize
        lanes = 128 if self.capability > 80 else 64  # The float32 units of a multiprocessor
        rate = self.multiprocessors * lanes * self.hertz
        if itemsize == 8:
            rate /= max(self.float64_slowdown, 1)
        return _BUDGET_SECONDS * rate / _INSTRUCTIONS[itemsize]

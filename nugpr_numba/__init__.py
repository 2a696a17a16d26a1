"""Fast Gaussian process regression in linear memory, on a CPU or a CUDA GPU."""

from nugpr_numba.errors import (
    AllNoiseWarning,
    BoundWarning,
    ClusterError,
    ClusterSplitWarning,
    DeviceError,
    JitterWarning,
    MemoryLimitError,
    ModelFileError,
    NotConvergedWarning,
    NotPositiveDefiniteError,
    NuGPRError,
    NuGPRWarning,
    PoorClustersWarning,
    UnsupportedKernelError,
    UpdateWarning,
)
from nugpr_numba.estimators.nugpr import NuGPR
from nugpr_numba.storage import released_pickles

released_pickles.register(NuGPR)

__version__ = "0.1.0"
__all__ = [
    "AllNoiseWarning",
    "BoundWarning",
    "ClusterError",
    "ClusterSplitWarning",
    "DeviceError",
    "JitterWarning",
    "MemoryLimitError",
    "ModelFileError",
    "NotConvergedWarning",
    "NotPositiveDefiniteError",
    "NuGPR",
    "NuGPRError",
    "NuGPRWarning",
    "PoorClustersWarning",
    "UnsupportedKernelError",
    "UpdateWarning",
]

"""Fast Gaussian process regression in linear memory, on a CPU or a CUDA GPU."""

__version__ = "0.1.0"

"""Benchmarks and profiles. Run each from the top of a checkout, as ``python -m profiling.X``."""

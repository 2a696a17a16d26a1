"""The experiments and figures of the nuGPR paper: ``python -m profiling.paper``."""

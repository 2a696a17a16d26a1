"""The executor that runs on a Dask cluster, which imports Dask only once it is given a client."""

from nugpr_numba.parallel.dask.executors import cluster_executor

__all__ = ["cluster_executor"]

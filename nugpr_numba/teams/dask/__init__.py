"""Sharing the posterior's work over Dask, which is imported only once a client is given."""

from nugpr_numba.teams.dask.team import cluster_team

__all__ = ["cluster_team"]

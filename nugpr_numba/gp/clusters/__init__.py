"""Clusters of near rows, and the paper's covariance on them."""

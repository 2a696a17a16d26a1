"""Which rows are near each other: the search space, neighbours, clusters and orderings."""

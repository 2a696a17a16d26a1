"""Who does the work: this process alone, or the workers of a Dask cluster."""

"""The trainer of the nuGPR paper, its Algorithm 1, and nothing else."""

"""The nuGPR paper's trainer: its Algorithm 1, and the parts that only it uses."""

"""Linear algebra for every backend: conjugate gradients, and the rules for round-off."""

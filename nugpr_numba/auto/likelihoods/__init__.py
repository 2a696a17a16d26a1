"""How y arises from the hidden function, and Laplace's method for what is not Gaussian."""

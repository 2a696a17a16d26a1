"""Learning the hyperparameters on the clustered covariance: Algorithm 1, or the closed form."""

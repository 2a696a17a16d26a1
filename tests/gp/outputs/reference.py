"""Correlated outputs in dense NumPy, from the attributes that a user can read."""

import numpy as np


def table(rows, outputs, seed, columns=2, missing=0.3):
    """Outputs of mixed signs and scales, with noise that they partly share."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (rows, columns))
    latent = np.column_stack([np.sin(X).sum(axis=1), np.cos(3 * X[:, 0])])
    noise = rng.normal(size=(rows, outputs)) @ rng.normal(0, 0.1, (outputs, outputs))
    noise += rng.normal(0, 0.05, noise.shape)
    y = (latent @ rng.normal(size=(2, outputs)) + noise + 3) * 10.0 ** rng.integers(-3, 4, outputs)
    y[4:][rng.random((rows - 4, outputs)) < missing] = np.nan
    return X, y


class Dense:
    """Every matrix runs over rows, and within each over the outputs."""

    def __init__(self, gp, X, y, weights=None, known=0.0, first_rows=None):
        weights = np.ones(len(X)) if weights is None else weights
        self.gp, self.X, self.y, self.outputs = gp, X, y, y.shape[1]
        first = np.ma.masked_invalid(y[:first_rows])
        self.mean = np.ma.average(first, 0, weights[:first_rows]).data
        self.level = np.diag(np.ma.average((first - self.mean) ** 2, 0, weights[:first_rows]).data)
        self.training = self.prior(X, X) + self.noise(weights)
        self.training += np.diag(np.repeat(known * np.ones(len(X)), self.outputs))
        self.known = np.flatnonzero(~np.isnan(y))

    def prior(self, left, right):
        terms = zip(self.gp.kernel_, self.gp.coregionalization_, strict=True)
        levels = np.kron(np.ones((len(left), len(right))), self.level)
        return levels + sum(np.kron(kernel(left, right), matrix) for kernel, matrix in terms)

    def noise(self, weights):
        jitter = np.kron(np.eye(len(weights)), np.diag(self.gp.jitter_))
        return np.kron(np.diag(1 / weights), self.gp.noise_covariance_) + jitter

    def _given(self, known, between, prior):
        matrix = self.training[np.ix_(known, known)]
        units = matrix.diagonal()[:, None] ** -0.5
        solved = units * np.linalg.solve(units * matrix * units.T, units * between[known])
        return (self.y - self.mean).ravel()[known] @ solved, prior - between[known].T @ solved

    def posterior(self, X, include_noise=True):
        """Return the mean, (rows, outputs), and the covariance, (rows, outputs, rows, outputs)."""
        prior = self.prior(X, X) + include_noise * self.noise(np.ones(len(X)))
        mean, covariance = self._given(self.known, self.prior(self.X, X), prior)
        shape = (len(X), self.outputs)
        return mean.reshape(shape) + self.mean, covariance.reshape(shape * 2)

    def leave_one_out(self):
        found = [
            self._given(self.known[self.known != at], self.training[:, at : at + 1], variance)
            for at, variance in enumerate(self.training.diagonal())
        ]
        mean, variance = np.array([[a.item(), b.item()] for a, b in found]).T
        return mean.reshape(self.y.shape) + self.mean, np.sqrt(variance).reshape(self.y.shape)

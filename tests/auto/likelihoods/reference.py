"""Dense Laplace, from log densities alone. It imports nothing from the package."""

import numpy as np
from scipy import stats
from scipy.special import expit, log_softmax

# Each takes y and the latent values, both (rows, outputs), and the noise.
LOG_DENSITIES = {
    "gaussian": lambda y, f, s: stats.norm.logpdf(y[:, 0], f[:, 0], np.sqrt(s)),
    "student": lambda y, f, s: stats.t.logpdf(y[:, 0], 4, f[:, 0], np.sqrt(s)),
    "poisson": lambda y, f, s: stats.poisson.logpmf(y[:, 0], np.exp(f[:, 0])),
    "negative_binomial": lambda y, f, s: stats.nbinom.logpmf(
        y[:, 0], 1 / s, 1 / (1 + s * np.exp(f[:, 0]))
    ),
    "bernoulli": lambda y, f, s: stats.bernoulli.logpmf(y[:, 0], expit(f[:, 0])),
    "softmax": lambda y, f, s: (y * log_softmax(f, axis=1)).sum(axis=1),
}


def draw(name, latent, noise, rng):
    f = latent[:, 0]
    if name == "softmax":
        return np.eye(latent.shape[1])[(latent + rng.gumbel(size=latent.shape)).argmax(axis=1)]
    y = {
        "gaussian": lambda: f + np.sqrt(noise) * rng.normal(size=len(f)),
        "student": lambda: f + np.sqrt(noise) * rng.standard_t(4, len(f)),
        "poisson": lambda: rng.poisson(np.exp(f)),
        "negative_binomial": lambda: rng.poisson(np.exp(f) * rng.gamma(1 / noise, noise)),
        "bernoulli": lambda: rng.random(len(f)) < expit(f),
    }[name]()
    return y[:, None].astype(float)


def slopes_and_hessians(name, y, latent, noise, step=1e-3):
    """By central differences: (rows, outputs), and minus the Hessians, (rows, outputs, outputs)."""

    def at(move):
        return LOG_DENSITIES[name](y, latent + step * move, noise)

    axes = np.eye(latent.shape[1])
    gradients = [(8 * (at(a) - at(-a)) - at(2 * a) + at(-2 * a)) / (12 * step) for a in axes]
    second = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in axes] for b in axes]
    return np.array(gradients).T, -np.array(second).T / (4 * step**2)


def mode(name, K, y, trend, noise, weights):
    """Also returns each row's curvature. Student's is that of reweighted least squares."""
    (rows, outputs), latent = y.shape, y.copy() if name == "student" else trend.copy()
    prior = np.kron(K, np.eye(outputs))
    for _ in range(500):
        if name == "student":
            hessians = (5 / (4 * noise[:, None] + (y - latent) ** 2))[:, :, None]
            gradients = hessians[:, 0] * (y - latent)
        else:
            gradients, hessians = slopes_and_hessians(name, y, latent, noise)
        W = np.einsum("i,ij,iab->iajb", weights, np.eye(rows), hessians).reshape(prior.shape)
        pull = prior @ (weights[:, None] * gradients).ravel() - (latent - trend).ravel()
        step = np.linalg.solve(np.eye(len(W)) + prior @ W, pull).reshape(y.shape)
        latent = latent + step / max(np.abs(step).max() * (name != "student"), 1.0)
        if np.abs(step).max() < 1e-7:
            return latent, weights * hessians[:, 0, 0]
    raise AssertionError("The reference did not converge.")


def variance(K, between, prior, curvature):
    root = np.sqrt(curvature)[:, None]
    solved = np.linalg.solve(np.eye(len(K)) + root * K * root.T, root * between)
    return prior - (root * between * solved).sum(axis=0)

"""Laplace's method: Newton steps to the likeliest latent values, each one a Gaussian GP fit.

See Rasmussen and Williams (2006), section 3.4.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from nugpr_numba.auto.likelihoods.targets import Targets
from nugpr_numba.errors import NotConvergedWarning, warn

# From each row's noise variance, to the map from Gaussian observations with that noise to the
# GP's posterior mean at the same rows.
Smoother = Callable[[np.ndarray], Callable[[np.ndarray], np.ndarray]]

MOST_STEPS = 100
_MOST_INNER_STEPS = 30


def find_mode(
    smoother: Smoother,
    targets: Targets,
    trend: np.ndarray,
    noise: np.ndarray,
    start: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """The latent values, trend included. The last step's RMS size is under ``tolerance``."""
    longest, latent, damping = targets.likelihood.longest_step, start, 1.0
    previous = np.zeros(start.shape)
    for _ in range(MOST_STEPS):
        step = _newton_step(smoother, targets, trend, noise, latent)
        size = float(np.sqrt(np.mean(step**2)))
        if size < tolerance:
            return latent + step
        step = step.clip(-longest, longest)
        # A step that undoes most of the last one shows that the last one went too far.
        has_bounced = np.vdot(step, previous) < -0.5 * np.vdot(previous, previous)
        damping = damping / 2 if has_bounced else min(1.5 * damping, 1.0)
        latent, previous = latent + damping * step, step
    warn(
        NotConvergedWarning,
        f"The {targets.likelihood.name} likelihood's iteration still moved by {size:.2g} after "
        f"{MOST_STEPS} steps, against a tolerance of {tolerance:.2g}. Its last step is kept. Check "
        "that the likelihood suits y.",
    )
    return latent


def _newton_step(
    smoother: Smoother, targets: Targets, trend: np.ndarray, noise: np.ndarray, latent: np.ndarray
) -> np.ndarray:
    values, variances = targets.pseudo_observations(latent, noise)
    smooth, likelihood = smoother(variances), targets.likelihood
    step = trend + smooth(values - trend) - latent
    if likelihood.slack(latent, step) is None:
        return step

    # The pseudo-observations overstate the curvature, so that step is too short. Newton's own step
    # solves a linear system in which the same smoother, already factorised, is the only heavy part.
    def multiply(flat: np.ndarray) -> np.ndarray:
        vectors = flat.reshape(step.shape)
        slack = likelihood.slack(latent, vectors)
        return (vectors - smooth((variances * targets.weights)[:, None] * slack)).ravel()

    system = LinearOperator((step.size, step.size), multiply, dtype=np.float64)
    solved = gmres(system, step.ravel(), rtol=0.1, restart=_MOST_INNER_STEPS, maxiter=1)[0]
    return solved.reshape(step.shape)

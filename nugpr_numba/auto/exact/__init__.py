"""The additive GP, which is trained on its exact likelihood and solved by one dense factor.

    latent(x) = constant + lines + curves + level effects + f(warp(x), levels)

All of these are in the covariance, so their coefficients are integrated out.
"""

"""The default trainer, which runs L-BFGS on closed-form likelihoods in a few stages."""

"""The marginal likelihood and its gradient, in closed form."""

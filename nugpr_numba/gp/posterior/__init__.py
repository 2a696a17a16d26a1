"""Prediction with the true covariance, in linear memory. `build` chooses the method."""

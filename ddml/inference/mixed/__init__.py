"""Likelihoods with random effects: Laplace's approximation, and its maximum for a stack of studies at once."""

"""Likelihoods as pure functions of arrays.

Parameters have the shape (batch, time, stratum) and counts (time, stratum). A kernel returns the
log-likelihood of each batch member and its gradient. Gradients are analytic in their arguments, so
complex input gives exact second derivatives; the log-likelihood itself uses the real part alone.
"""

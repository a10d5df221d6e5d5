"""Likelihoods as pure functions of arrays.

Parameters have the shape (batch, time, stratum) and counts (time, stratum). Rates cover a whole interval.
A kernel returns the log-likelihood of each batch member and its gradient. Gradients are analytic in their
arguments, so complex input gives exact second derivatives; the log-likelihood uses the real part alone, and
may then be given once for the whole batch.
"""

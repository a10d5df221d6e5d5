"""Recaptures, given first release: the Cormack-Jolly-Seber likelihood.

Here `p` begins at the second occasion, so that phi[t] and p[t] belong to the same step.
"""

import numpy as np

from ddml.arrays import Array
from ddml.data.tallies import Tally
from ddml.likelihoods.terms import Evaluation, log_term, run_backward, run_forward


def never_seen_again(phi: Array, p: Array) -> Array:
    """Chi, for an animal released at each occasion."""
    return run_backward(1.0, phi * (1 - p), 1 - phi)


def recapture_likelihood(tally: Tally, phi: Array, p: Array, barrier: float = 0.0) -> Evaluation:
    miss = 1 - p
    chi = never_seen_again(phi, p)
    survivals, d_phi = log_term(tally.survived[..., :-1, :], phi, barrier)
    captures, d_p = log_term(tally.recaptured[..., 1:, :], p, barrier)
    misses, d_miss = log_term(tally.missed[..., 1:, :], miss, barrier)
    endings, d_chi = log_term(tally.vanished[..., :-1, :], chi[:, :-1], barrier)
    d_chi = run_forward(d_chi[:, 0], (phi * miss)[:, :-1], d_chi[:, 1:])
    onward = d_chi * chi[:, 1:]
    gradient = {"phi": d_phi + onward * miss - d_chi, "p": d_p - d_miss - onward * phi}
    return survivals + captures + misses + endings, gradient


def recapture_means(released: Array, phi: Array, p: Array) -> Array:
    """The expected r and m for the releases in each interval. They are sufficient."""
    seen_again = run_backward(0.0, phi * (1 - p), phi * p)[:, :-1]
    arrivals = released * phi
    marked = run_forward(arrivals[:, 0], (1 - p[:, :-1]) * phi[:, 1:], arrivals[:, 1:])
    return np.concatenate([released * seen_again, marked * p], axis=1)

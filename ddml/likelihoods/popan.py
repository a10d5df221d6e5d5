"""The superpopulation likelihood of Schwarz and Arnason (1996), with MARK's constants."""

import numpy as np
from scipy import special

from ddml.arrays import Array
from ddml.data.tallies import Tally
from ddml.likelihoods.first_capture import add_unmarked_gradient, capture_likelihood, unmarked_present
from ddml.likelihoods.terms import Evaluation, log_term
from ddml.likelihoods.traced import log1p, log_orderings, orderings_slope


def unmarked_shares(phi: Array, p: Array, pent: Array) -> Array:
    """The share of the superpopulation that is present and unmarked at each occasion."""
    return unmarked_present(1 - pent.sum(axis=1), pent, phi, p)


def popan_likelihood(tally: Tally, phi: Array, p: Array, pent: Array, f0: Array, barrier: float = 0.0) -> Evaluation:
    unmarked = unmarked_shares(phi, p, pent)
    captures, gradient = capture_likelihood(tally, phi, p, barrier)
    presences, d_unmarked = log_term(tally.first, unmarked, barrier)

    # Where nearly all are seen, the chance of never being seen is more exact as a sum of its own.
    seen = (unmarked * p).sum(axis=1, keepdims=True)
    missed = unmarked * (1 - p)
    never = missed[:, -1:] + (missed[:, :-1] * (1 - phi)).sum(axis=1, keepdims=True)
    never = np.where(f0 == 0, 1.0, never)
    log_never = np.where(seen.real < 0.5, log1p(-seen), np.log(never))
    gradient["p"] -= f0 / never * unmarked
    d_initial, d_entries = add_unmarked_gradient(gradient, d_unmarked - f0 / never * p, unmarked, phi, p)
    gradient["pent"] = d_entries - d_initial

    caught = tally.first.sum(axis=0)
    orderings, gradient["f0"] = log_orderings(f0.real, caught), log_never + orderings_slope(f0, caught)
    unseen = np.where(never.real > 0, (f0 * log_never).real + orderings, -np.inf).sum(axis=(1, 2))
    return captures + presences + unseen - special.gammaln(tally.first + 1).sum(), gradient

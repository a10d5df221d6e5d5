"""What the superpopulation likelihood of Schwarz and Arnason (1996) adds to the recaptures, with MARK's constants."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import special

from ddml.arrays import Array
from ddml.data.tallies import Tally
from ddml.likelihoods.first_capture import add_unmarked_gradient, marking_likelihood
from ddml.likelihoods.terms import Evaluation, log_term
from ddml.likelihoods.traced import log1p, log_orderings, orderings_slope, recurrence


def unmarked_shares(phi: Any, p: Any, pent: Any) -> Any:
    """The share of the superpopulation that is present and unmarked at each occasion. It may be traced."""
    # The first population is written as the entries that follow one of 0, an occasion earlier.
    entries, unseen = anp.concatenate([1 - anp.sum(pent, axis=1, keepdims=True), pent], axis=1), (1 - p[:, :-1]) * phi
    return recurrence(0.0, anp.concatenate([unseen[:, :1], unseen], axis=1), entries)[:, 1:]


def popan_likelihood(tally: Tally, phi: Array, p: Array, pent: Array, f0: Array, barrier: float = 0.0) -> Evaluation:
    unmarked = unmarked_shares(phi, p, pent)
    captures, gradient = marking_likelihood(tally, p, barrier)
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

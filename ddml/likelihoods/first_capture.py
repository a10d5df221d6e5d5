"""The unmarked animals present, from which first captures are drawn. Here `p` covers every occasion."""

import numpy as np

from ddml.arrays import Array
from ddml.data.tallies import Tally
from ddml.likelihoods.recapture import recapture_likelihood
from ddml.likelihoods.terms import Evaluation, log_term, run_backward, run_forward


def unmarked_present(initial: Array | float, entries: Array, phi: Array, p: Array) -> Array:
    """U[t + 1] = U[t] (1 - p[t]) phi[t] + entries[t]."""
    return run_forward(initial, (1 - p[:, :-1]) * phi, entries)


def capture_likelihood(tally: Tally, phi: Array, p: Array, barrier: float) -> Evaluation:
    """The recaptures, and p at each first capture: all of the likelihood that does not hold U."""
    recaptures, gradient = recapture_likelihood(tally, phi, p[:, 1:], barrier)
    firsts, d_p = log_term(tally.first, p, barrier)
    # No count stands on 1 - p at the first occasion, but it may not be negative either.
    misses, d_miss = log_term(tally.missed[:1], 1 - p[:, :1], barrier)
    gradient["p"] = d_p + np.concatenate([-d_miss, gradient["p"]], axis=1)
    return recaptures + firsts + misses, gradient


def add_unmarked_gradient(
    gradient: dict[str, Array], d_unmarked: Array, unmarked: Array, phi: Array, p: Array
) -> tuple[Array, Array]:
    """Carry a gradient in U back to phi and p. Returns the gradients in `initial` and `entries`."""
    miss = 1 - p[:, :-1]
    total = run_backward(d_unmarked[:, -1], miss * phi, d_unmarked[:, :-1])
    carried = total[:, 1:] * unmarked[:, :-1]
    gradient["phi"] += carried * miss
    gradient["p"][:, :-1] -= carried * phi
    return total[:, :1], total[:, 1:]

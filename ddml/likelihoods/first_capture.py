"""The unmarked animals present, from which first captures are drawn.

They follow U[t + 1] = U[t] (1 - p[t]) phi[t] + entries[t], and `p` covers every occasion.
"""

from ddml.arrays import Array
from ddml.data.tallies import Tally
from ddml.likelihoods.terms import Evaluation, log_term, run_backward


def marking_likelihood(tally: Tally, p: Array, barrier: float) -> Evaluation:
    """The chance p at each first capture."""
    firsts, d_p = log_term(tally.first, p, barrier)
    # No count stands on 1 - p at the first occasion, but it may not be negative either.
    misses, d_miss = log_term(tally.missed[..., :1, :], 1 - p[:, :1], barrier)
    d_p[:, :1] -= d_miss
    return firsts + misses, {"p": d_p}


def add_unmarked_gradient(
    gradient: dict[str, Array], d_unmarked: Array, unmarked: Array, phi: Array, p: Array
) -> tuple[Array, Array]:
    """Carry a gradient in U back to phi and p. Returns the gradients in `initial` and `entries`."""
    miss = 1 - p[:, :-1]
    total = run_backward(d_unmarked[:, -1], miss * phi, d_unmarked[:, :-1])
    carried = total[:, 1:] * unmarked[:, :-1]
    gradient["phi"] = carried * miss
    gradient["p"][:, :-1] -= carried * phi
    return total[:, :1], total[:, 1:]

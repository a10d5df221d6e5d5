"""First captures in Pradel's model, where some new animals are transients (Telenský et al. 2024).

The recaptures are those of residents. So an animal that is never seen again, and may have been a transient, adds them
here over the resident's chance of not being seen again.
"""

from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.likelihoods.pradel import Trajectory
from ddml.likelihoods.terms import Evaluation, log_term


class Newcomers(NamedTuple):
    """Animals by (time of first capture, stratum). The last four divide the first among them."""

    first: Array
    seen_again: Array
    never_again: Array
    ended: Array  # lost at that capture
    confirmed: Array


def transient_likelihood(
    counts: Newcomers, path: Trajectory, p: Array, chi: Array, transient: Array, omega: Array | None, barrier: float
) -> Evaluation:
    """`chi` covers every time. The gradient is also in `unmarked`, and in `log_size` apart from that."""
    size, unmarked = path[:2]
    # As shares of the size, since a barrier on a number would have no upper bound.
    share, odds = unmarked / size, transient / (1 - transient)
    doubtful, unseen = share if omega is None else share * (1 - omega), odds / chi
    llf, d_doubtful = log_term(counts.seen_again, doubtful, barrier)
    nevers, d_never = log_term(counts.never_again, doubtful + unseen, 0.0)
    d_doubtful += d_never
    d_odds, gradient = d_never / chi, {"chi": -d_never * unseen / chi}
    if counts.ended.any():
        endings, d_ended = log_term(counts.ended, doubtful + odds, 0.0)
        llf, d_doubtful, d_odds = llf + endings, d_doubtful + d_ended, d_odds + d_ended
    d_share = d_doubtful
    if omega is not None:
        known, d_known = log_term(counts.confirmed, share * omega, 0.0)
        d_known -= d_doubtful
        llf, d_share, gradient["omega"] = llf + known, d_doubtful + d_known * omega, d_known * share
    exposed, newcomers = size * p, share + odds
    captures, d_exposed = log_term(counts.first, exposed, 0.0)
    total = counts.first.sum(axis=-2, keepdims=True)
    seen, d_seen = log_term(total, (newcomers * exposed).sum(axis=1, keepdims=True), 0.0)
    d_exposed -= d_seen * newcomers
    d_seen = d_seen * exposed
    d_share -= d_seen
    d_odds -= d_seen
    gradient |= {"p": d_exposed * size, "transient": d_odds * np.square(1 + odds), "unmarked": d_share / size}
    return llf + nevers + captures - seen, gradient | {"log_size": d_exposed * exposed - d_share * share}

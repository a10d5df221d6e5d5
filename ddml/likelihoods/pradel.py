"""What Pradel's (1996) likelihood adds to the recaptures, with losses on capture as in Nichols and Hines (2002)."""

from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.data.tallies import Tally
from ddml.likelihoods.first_capture import add_unmarked_gradient, marking_likelihood
from ddml.likelihoods.terms import Evaluation, log_term
from ddml.likelihoods.traced import recurrence, running_product


class Trajectory(NamedTuple):
    """Expected numbers, relative to the population at the first occasion."""

    size: Array
    unmarked: Array
    entries: Array
    spared: Array  # the share of the population that is not lost on capture


def spared_share(p: Array, eta: Array) -> Array:
    return 1 - p[:, :-1] * (1 - eta)


def trajectory(phi: Array, p: Array, lam: Array, eta: Array) -> Trajectory:
    spared = spared_share(p, eta)
    size = running_product(spared * lam)
    entries = size[:, :-1] * spared * (lam - phi)
    return Trajectory(size, recurrence(1.0, (1 - p[:, :-1]) * phi, entries), entries, spared)


def pradel_likelihood(tally: Tally, phi: Array, p: Array, lam: Array, eta: Array, barrier: float = 0.0) -> Evaluation:
    """The occasion of each first capture, given that the animal is caught at all."""
    size, unmarked = (path := trajectory(phi, p, lam, eta))[:2]
    captures, gradient = marking_likelihood(tally, p, barrier)

    # U enters as size times a share, because a barrier on U itself would have no upper bound.
    share = unmarked / size
    shares, d_share = log_term(tally.first, share, barrier)
    sizes, d_size = log_term(tally.first, size, 0.0)
    seen, d_seen = log_term(tally.first.sum(axis=-2, keepdims=True), (unmarked * p).sum(axis=1, keepdims=True), 0.0)
    gradient["p"] -= d_seen * unmarked
    gradient |= {"unmarked": d_share / size - d_seen * p, "log_size": d_size * size - d_share * share}
    add_trajectory_gradient(gradient, path, phi, p, lam, eta)
    return captures + shares + sizes - seen, gradient


def add_trajectory_gradient(
    gradient: dict[str, Array], path: Trajectory, phi: Array, p: Array, lam: Array, eta: Array
) -> None:
    """Carry the gradients in `unmarked` and `log_size` back to the rates. That in p is added to."""
    (size, unmarked, entries, spared), d_log_size = path, gradient.pop("log_size")
    _, d_entries = add_unmarked_gradient(gradient, gradient.pop("unmarked"), unmarked, phi, p)
    d_log_entries = d_entries * entries
    d_log_size[:, :-1] += d_log_entries
    d_log_growth = np.cumsum(d_log_size[:, :0:-1], axis=1)[:, ::-1]
    d_recruitment = d_entries * size[:, :-1] * spared
    d_spared = (d_log_entries + d_log_growth) / spared
    gradient["lam"] = d_recruitment + d_log_growth / lam
    gradient["phi"] -= d_recruitment
    gradient["p"][:, :-1] -= d_spared * (1 - eta)
    gradient["eta"] = d_spared * p[:, :-1]


def release_likelihood(tally: Tally, eta: Array, barrier: float = 0.0) -> Evaluation:
    """The binomial term for release after capture."""
    releases, d_eta = log_term(tally.released[..., :-1, :], eta, barrier)
    losses, d_loss = log_term(tally.lost[..., :-1, :], 1 - eta, barrier)
    return releases + losses, {"eta": d_eta - d_loss}

"""Recaptures whose chances depend on whether the animal was caught as the interval began (Pradel 1993).

The strata of `phi` and `p` are those of the animals that were missed, and then of those that were caught.
"""

import numpy as np

from ddml.arrays import Array
from ddml.data.tallies import Tally
from ddml.likelihoods.recapture import never_seen_again
from ddml.likelihoods.terms import Evaluation, log_term, run_forward


def never_seen_by_variant(phi: Array, p: Array, n_classes: int) -> Array:
    """Chi for every stratum, with or without a trap response. Whoever is missed joins the first variant."""
    chi = never_seen_again(phi[..., :n_classes], p[..., :n_classes])
    if phi.shape[2] == n_classes:
        return chi
    fresh = 1 - phi[..., n_classes:] * (1 - (1 - p[..., n_classes:]) * chi[:, 1:])
    return np.concatenate([chi, np.concatenate([fresh, chi[:, -1:]], axis=1)], axis=2)


def trap_likelihood(tally: Tally, repeats: Array, phi: Array, p: Array, barrier: float = 0.0) -> Evaluation:
    """`repeats` counts the animals caught at both ends of each interval."""
    n, miss = repeats.shape[-1], 1 - p
    survived = np.concatenate([tally.missed, tally.caught - tally.last], axis=-1)[..., :-1, :]
    recaptured = np.concatenate([tally.recaptured[..., 1:, :] - repeats, repeats], axis=-1)
    chi = never_seen_by_variant(phi, p, n)
    survivals, d_phi = log_term(survived, phi, barrier)
    captures, d_p = log_term(recaptured, p, barrier)
    misses, d_miss = log_term(survived - recaptured, miss, barrier)
    endings, d_fresh = log_term(tally.vanished[..., :-1, :], chi[:, :-1, n:], barrier)
    through_phi, through_p = pull_never_seen(d_fresh, chi, phi, p)
    return survivals + captures + misses + endings, {"phi": d_phi + through_phi, "p": d_p - d_miss + through_p}


def pull_never_seen(d_fresh: Array, chi: Array, phi: Array, p: Array) -> tuple[Array, Array]:
    """A gradient in chi for the animals just caught, at the start of each interval, as those in phi and p."""
    n, miss = d_fresh.shape[2], 1 - p
    unseen = phi * miss
    if phi.shape[2] == n:
        d_chi = run_forward(d_fresh[:, 0], unseen[:, :-1], d_fresh[:, 1:])
        onward = d_chi * chi[:, 1:]
    else:
        d_missed = run_forward(0.0, unseen[..., :n], d_fresh * unseen[..., n:])[:, :-1]
        d_chi = np.concatenate([d_missed, d_fresh], axis=2)
        onward = d_chi * np.tile(chi[:, 1:, :n], 2)
    return onward * miss - d_chi, -onward * phi


def trap_means(released: Array, phi: Array, p: Array) -> Array:
    """The expected r, repeats and other recaptures for the releases in each interval, which are sufficient."""
    n = released.shape[-1]
    seen_again = 1 - never_seen_by_variant(phi, p, n)[:, :-1, n:]
    unseen, seen = phi * (1 - p), phi * p
    at_large = run_forward(0.0, unseen[..., :n], released * unseen[..., n:])[:, :-1]
    return np.concatenate([released * seen_again, released * seen[..., n:], at_large * seen[..., :n]], axis=1)

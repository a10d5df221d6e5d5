"""Capture histories drawn animal by animal."""

import numpy as np

from ddml.arrays import Array
from ddml.errors import ModelError
from ddml.likelihoods.trap import never_seen_by_variant


def draw_categories(chances: Array, stratum: Array, rng: np.random.Generator) -> Array:
    """A category for each animal, from weights by (category, stratum)."""
    _require_valid(chances)
    edges = np.cumsum(np.maximum(chances, 0.0), axis=0)
    draws = rng.random(len(stratum)) * edges[-1, stratum]
    return np.sum([draws >= edge[stratum] for edge in edges[:-1]], axis=0)


def draw_recaptures(
    first: Array,
    stratum: Array,
    phi: Array,
    p: Array,
    loss: Array,
    lost_at_first: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Each animal's captures from its first on, and whether it was lost at the last.

    `phi` and `p` are as in the recapture or trap kernel, for a batch of one. The draw is of whether an animal is
    seen again, and then when. That needs no death, so it also serves an estimate of survival above 1.
    """
    n_classes = loss.shape[1]
    again, fresh = 1 - never_seen_by_variant(phi, p, n_classes)[0], phi.shape[2] - n_classes
    _require_valid(np.concatenate([1 - again, phi[0], p[0], 1 - p[0]]))
    caught_now = np.nan_to_num(p[0] / (p[0] + (1 - p[0]) * np.tile(again[1:, :n_classes], 1 + bool(fresh))))
    n_animals = len(first)
    caught = np.zeros((n_animals, len(again)), dtype=bool)
    lost, returning = lost_at_first.copy(), np.zeros(n_animals, dtype=bool)
    for t in range(len(again)):
        draws = rng.random((3, n_animals))
        recaptured = returning & (draws[0] < caught_now[t - 1, stratum + fresh * caught[:, t - 1]])
        lost |= recaptured & (draws[1] < loss[t, stratum])
        caught[:, t] = recaptured | (first == t)
        returning = np.where(caught[:, t], ~lost & (draws[2] < again[t, stratum + fresh]), returning)
    return caught, lost


def _require_valid(chances: Array) -> None:
    if not np.all(chances > -1e-9):
        raise ModelError("Cannot simulate: these coefficients give some history a negative probability.")

"""The chance of each capture history, for residuals and sandwich errors. Results are by (batch, history)."""

from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.data.tallies import first_and_last
from ddml.likelihoods.terms import run_backward
from ddml.likelihoods.trap import never_seen_by_variant


class Distinct(NamedTuple):
    """Distinct histories. A loss at the last occasion tells nothing, so it does not count as one."""

    row: Array  # one row of the data for each
    animals: Array
    caught: Array
    lost: Array
    stratum: Array

    @property
    def ends_at_first(self) -> Array:
        return self.lost & (self.caught.sum(axis=1) == 1)


def log_recaptures(histories: Distinct, phi: Array, p: Array, n_classes: int) -> Array:
    """The log chance of what followed each first capture. `p` begins at the second occasion."""
    caught, (first, last) = histories.caught.T, first_and_last(histories.caught)
    fresh = phi.shape[2] - n_classes
    times, strata = np.arange(len(caught) - 1)[:, None], histories.stratum + fresh * caught[:-1]
    capture = p[:, times, strata]
    steps = phi[:, times, strata] * np.where(caught[1:], capture, 1 - capture)
    ending = never_seen_by_variant(phi, p, n_classes)[:, last, histories.stratum + fresh]
    between = np.log(np.where((times >= first) & (times < last), steps, 1.0)).sum(axis=1)
    return between + np.log(np.where(histories.lost, 1.0, ending))


def log_first_captures(histories: Distinct, firsts: Array) -> Array:
    """The log chance of each occasion of first capture, given capture at all. `firsts` are relative numbers."""
    return np.log(
        firsts[:, first_and_last(histories.caught)[0], histories.stratum] / firsts.sum(axis=1)[:, histories.stratum]
    )


def log_fates(histories: Distinct, loss: Array, *, from_first: bool) -> Array:
    """The log chance of being released or lost as it was. `loss` is by (batch, occasion but the last, class)."""
    first, last = first_and_last(histories.caught)
    times, chance = np.arange(loss.shape[1])[:, None], loss[:, :, histories.stratum]
    counted = histories.caught.T[:-1] & (from_first | (times > first))
    return np.log(np.where(counted, np.where(histories.lost & (times == last), chance, 1 - chance), 1.0)).sum(axis=1)


def possible_histories(p: Array, loss: Array, kinds: Array | float = 1.0) -> Array:
    """How many histories from each occasion on have a capture. `p` is by (occasion, class), and NaN if it is free."""
    catch, miss = (p != 0) * kinds, (p != 1) * 1.0
    can_lose = np.vstack([loss > 0, np.zeros(p.shape[1])])
    with np.errstate(over="ignore"):
        return np.minimum(run_backward(0.0, (catch + miss)[None], (catch * (1 + can_lose))[None])[0], 1e100)

"""Saturated likelihoods, from which deviances are measured."""

import numpy as np
from scipy.special import xlogy

from ddml.arrays import Array
from ddml.data.tallies import first_and_last


def saturated_likelihood(caught: Array, freq: Array, stratum: Array, *, with_losses: bool) -> float:
    """The log-likelihood when every history has a chance of its own in each stratum.

    Histories form a tree that branches at each occasion on capture, and then on release. Models with no
    term for release leave those branches out. `caught` may hold a code for each state.
    """
    animals = np.abs(freq)
    lost_at = np.where(freq < 0, first_and_last(caught > 0)[1], -1)
    node = np.unique(stratum, return_inverse=True)[1]
    llf = 0.0
    for occasion in range(caught.shape[1]):
        node, gain = _branch(node, caught[:, occasion], animals)
        llf += gain
        if occasion < caught.shape[1] - 1:
            node, gain = _branch(node, lost_at == occasion, animals)
            llf += gain if with_losses else 0.0
    return llf


def _branch(node: Array, side: Array, animals: Array) -> tuple[Array, float]:
    side = np.cumsum(np.bincount(side) > 0)[side * 1] - 1
    child = (side.max() + 1) * node + side
    parents, children = np.bincount(node, animals), np.bincount(child, animals)
    gain = xlogy(children, children).sum() - xlogy(parents, parents).sum()
    return (np.cumsum(children > 0) - 1)[child], float(gain)

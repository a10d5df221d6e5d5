"""Captures in one closed population (Otis et al. 1978; Huggins 1989).

Chances are by (batch, time, stratum). Each animal has one trial at each occasion until it is lost.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddml.arrays import Array
from ddml.likelihoods.by_history import TINY
from ddml.likelihoods.terms import log_term
from ddml.likelihoods.traced import log1p, log_orderings, orderings_slope


@dataclass(frozen=True)
class Trials:
    """The captures and misses in each cell of one parameter, among the animals that were ever caught."""

    caught: Array
    missed: Array

    @cached_property
    def _over_time(self) -> "Trials":
        return Trials(self.caught.sum(axis=0, keepdims=True), self.missed.sum(axis=0, keepdims=True))

    def likelihood(self, chance: Array, barrier: float) -> tuple[Array, Array]:
        if _is_steady(chance):
            llf, gradient = self._over_time.likelihood(chance[:, :1], barrier)
            return llf, np.broadcast_to(gradient / chance.shape[1], chance.shape)
        hits, d_hits = log_term(self.caught, chance, barrier)
        misses, d_misses = log_term(self.missed, 1 - chance, barrier)
        return hits + misses, d_hits - d_misses


def first_captures(p: Array) -> Array:
    """The chance of a first capture at each occasion."""
    firsts = p.copy()
    firsts[:, 1:] *= np.cumprod(1 - p[:, :-1], axis=1)
    return firsts


def ever_caught(p: Array) -> tuple[Array, Array, Array]:
    """p* and 1 - p*, each with all its digits, and the derivative of p* in each chance. They keep the axis of time."""
    if _is_steady(p):
        seen, never = p[:, :1], (missed := 1 - p[:, :1] + TINY)
        for _ in range(1, p.shape[1]):
            seen, never = seen + never * p[:, :1], never * missed
        return seen, never, never / missed
    unseen = np.cumprod(missed := 1 - p + TINY, axis=1)
    return p[:, :1] + (unseen[:, :-1] * p[:, 1:]).sum(axis=1, keepdims=True), unseen[:, -1:], unseen[:, -1:] / missed


def given_caught(caught: Array, seen: Array) -> tuple[Array, Array]:
    """Huggins' division of each history by p*, and its gradient in that."""
    llf, gradient = log_term(caught, seen, 0.0)
    return np.where(np.isfinite(llf), -llf, 0.0), -gradient


def never_caught(caught: Array, f0: Array, seen: Array, never: Array, barrier: float) -> tuple[Array, Array, Array]:
    """The term for `f0` animals that were never caught, with MARK's constant, and its gradients in p* and `f0`."""
    log_never = np.where(seen.real < 0.5, log1p(-seen), np.log(never + TINY))
    llf, d_f0 = log_orderings(f0.real, caught) + (f0 * log_never).real, log_never + orderings_slope(f0, caught)
    if barrier:
        llf, d_f0 = llf + barrier * np.log((f0.real + TINY) / (1 + f0.real)), d_f0 + barrier / (f0 + TINY) / (1 + f0)
    return llf.sum(axis=(1, 2)), -f0 / (never + TINY), d_f0


def _is_steady(chance: Array) -> bool:
    """With very many strata, a chance that time does not change comes as one row that is repeated."""
    return chance.shape[1] > 1 and chance.strides[1] == 0

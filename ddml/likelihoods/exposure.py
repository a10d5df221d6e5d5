"""Survival through intervals that were watched, and deaths that lie somewhere in a span of them.

Known fates have spans of one interval, and nests those between two checks (Dinsmore, White and Knopf 2002).
"""

from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.likelihoods.cells import Counts, Picks, weighted_logs
from ddml.likelihoods.terms import Evaluation


class Exposure(NamedTuple):
    survived: Counts
    spans: Picks  # the cells of one span after another
    lengths: Array
    deaths: Array  # in each span


def exposure(survived: Array, at_stake: Array, stratum: Array, animals: Array) -> Exposure:
    """By (row, interval): those that were survived, and those in one of which the row died."""
    lengths, (row, time) = at_stake.sum(axis=1), np.nonzero(at_stake)
    spans = Picks(time, stratum[row])
    return Exposure(Counts.of_events(survived, stratum, animals), spans, lengths[lengths > 0], animals[lengths > 0])


def span_survival(found: Exposure, survival: Array) -> Array:
    """By (batch, span)."""
    chances = found.spans.of(survival)
    return np.multiply.reduceat(chances, np.cumsum(found.lengths) - found.lengths, axis=1) if chances.size else chances


def exposure_likelihood(found: Exposure, survival: Array) -> Evaluation:
    gradient, through = np.zeros_like(survival), span_survival(found, survival)
    deaths, slopes = weighted_logs(found.deaths, 1 - through)
    found.spans.add(gradient, -np.repeat(slopes * through, found.lengths, axis=1) / found.spans.of(survival))
    return deaths + found.survived.log_term(survival, gradient), {"survival": gradient}

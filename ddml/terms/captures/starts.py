"""Rough estimates from pooled counts, to start a fit."""

from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Problem, Starts
from ddml.terms.captures.data import Captures


class Rough(NamedTuple):
    """Survival and growth over a typical interval, and the chance of capture."""

    phi: float
    p: float
    lam: float
    lam_by_time: Array | float


# Long lives and rare captures keep the chances of all histories within reach of floating point.
_GENERIC = Rough(phi=0.85, p=0.25, lam=1.1, lam_by_time=1.1)


def rough_rates(data: Captures, caution: int | None) -> Rough:
    if caution is None:
        return _GENERIC
    # Animals that are seen both before and after an occasion show how often capture succeeds.
    tally = data.tally
    recaptured, missed = tally.recaptured[1:-1].sum(), tally.missed[1:-1].sum()
    p = float(np.clip((recaptured + 1) / (recaptured + missed + 2), 0.02, 0.9))
    seen_again = (tally.recaptured.sum() + 1) / (tally.released[:-1].sum() + 2)
    phi = float(np.clip(seen_again / (p + seen_again * (1 - p)), 0.1, 0.9))
    caught = tally.caught.sum(axis=1, keepdims=True) + 1
    trend = np.polyfit(np.arange(len(caught)), np.log(caught[:, 0]), 1)[0]
    lam = max(float(np.clip(np.exp(trend), 0.5, 2.0)), phi + 0.1)
    by_time = np.clip(caught[1:] / caught[:-1], phi + 0.1, 3.0)
    return Rough(phi * 0.4**caution, p * 0.7**caution, lam * 1.3**caution, by_time * 1.3**caution)


def per_unit(problem: Problem[Captures], rate: Array | float) -> Array | float:
    """A rate over a typical interval, as one per unit of time."""
    return rate ** (1 / float(problem.layout.intervals.mean()))


def survival_starts(problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
    rough = rough_rates(problem.data, caution)
    return dict.fromkeys(("phi", "gamma"), per_unit(problem, rough.phi)) | {"p": rough.p}

"""Rough estimates from pooled counts, to start a fit."""

from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.data.tallies import Tally


class Rough(NamedTuple):
    """Survival and growth over a typical interval, and the chance of capture."""

    phi: float
    p: float
    lam: float
    lam_by_time: Array | float


# Long lives and rare captures keep the chances of all histories within reach of floating point.
GENERIC = Rough(phi=0.85, p=0.25, lam=1.1, lam_by_time=1.1)


def rough_rates(tally: Tally, caution: int) -> Rough:
    """A greater `caution` moves them further from any wall."""
    # Animals that are seen both before and after an occasion show how often capture succeeds.
    recaptured, missed = tally.recaptured[1:-1].sum(), tally.missed[1:-1].sum()
    p = float(np.clip((recaptured + 1) / (recaptured + missed + 2), 0.02, 0.9))
    seen_again = (tally.recaptured.sum() + 1) / (tally.released[:-1].sum() + 2)
    phi = float(np.clip(seen_again / (p + seen_again * (1 - p)), 0.1, 0.9))
    lam = max(_trend(tally.caught.sum(axis=1)), phi + 0.1)
    caught = tally.caught.sum(axis=1, keepdims=True) + 1
    by_time = np.clip(caught[1:] / caught[:-1], phi + 0.1, 3.0)
    return Rough(phi * 0.4**caution, p * 0.7**caution, lam * 1.3**caution, by_time * 1.3**caution)


def _trend(counts: Array) -> float:
    slope = np.polyfit(np.arange(len(counts)), np.log(counts + 1), 1)[0]
    return float(np.clip(np.exp(slope), 0.5, 2.0))

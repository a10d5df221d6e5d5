"""Signed tests of the three commonest flaws of capture histories.

Each adds up 2 x 2 tables as Mantel and Haenszel (1959) do, so many sparse strata lose no power. Under the
time-dependent CJS model each is standard normal.
"""

from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.data.tallies import first_and_last

# A sum with less variance rests on a few animals, and needs the correction for continuity.
_SPARSE = 5.0


class Flaws(NamedTuple):
    """Each is NaN if no table can show it."""

    transience: float  # newly marked animals are seen again less often, as in test 3.SR
    trap_response: float  # a capture makes the next more likely, as in test 2.CT
    unequal_capture: float  # it makes later ones more likely too (after Carothers 1971)


def flaw_scores(caught: Array, freq: Array, stratum: Array) -> Flaws:
    """Animals of one stratum must have been sought on the same occasions."""
    (first, last), times = first_and_last(caught), np.arange(caught.shape[1])
    marked, returning = first[:, None] < times, last[:, None] > times
    released, known = caught & (returning | (freq[:, None] > 0)), (marked | caught) & returning
    before, after = marked * 1.0, returning * 1.0
    sums, apart = np.zeros((3, 2)), np.triu(np.ones((len(times), len(times)), dtype=bool), 2)
    order = np.argsort(stratum, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1):
        animals, seen = np.abs(freq[rows]) * 1.0, caught[rows]
        free, old, back = released[rows], marked[rows], returning[rows]
        sums[0] += _excess(*(animals @ cells for cells in (free, free & old, free & back, free & old & back)))
        alive, now, then = known[rows, :-1], seen[:, :-1], seen[:, 1:]
        sums[1] += _excess(*(animals @ cells for cells in (alive, alive & now, alive & then, alive & now & then)))
        # Between an animal's first and last capture, those at any two occasions are independent.
        early, late = animals[:, None] * before[rows], after[rows]
        pairs = (early.T @ late, (early * seen).T @ late, early.T @ (late * seen), (early * seen).T @ (late * seen))
        sums[2] += _excess(*(counts[apart] for counts in pairs))
    excess, variance = sums.T
    excess = np.sign(excess) * np.maximum(np.abs(excess) - 0.5 * (variance < _SPARSE), 0.0)
    with np.errstate(all="ignore"):
        return Flaws(*np.where(variance > 0, excess / np.sqrt(variance), np.nan).tolist())


def _excess(total: Array, in_row: Array, in_column: Array, in_both: Array) -> Array:
    """The sum over tables of a cell less its expectation, and the variance of that."""
    expected = in_row * in_column / np.maximum(total, 1)
    variance = expected * (total - in_row) * (total - in_column) / np.maximum(total * (total - 1), 1)
    return np.array([(in_both - expected).sum(), variance.sum()])

"""Further maxima of a Laplace approximation, from warm starts and with some coordinates held."""

from collections.abc import Mapping, Sequence

import numpy as np

from ddml.arrays import Array
from ddml.design.predictor import TYPICAL_SD
from ddml.inference.mixed.laplace import Laplace, Marginal
from ddml.inference.mixed.scoring import ascend
from ddml.inference.stacks import rows_of, set_rows

# A refit adds its predicted gain, and that leaves an error far below this.
QUICK_TOLERANCE, QUICK_MODE = 1e-2, 1.0
_MOST_STEPS = 60


def with_typical_sds(laplace: Laplace, points: Array, sds: Sequence[int]) -> Array:
    cold = np.where(laplace.roles.precision > 0, 0.0, points)
    cold[:, sds] = TYPICAL_SD
    return cold


def refit(laplace: Laplace, start: Marginal, held: Mapping[int, float], *, quick: bool = False) -> Marginal:
    """The maximum from each row, whose value is NaN if none is reached."""
    if held:
        search = _for_search(laplace, quick)
        start = search.at(search.predicted(start, np.array(list(held)), np.array(list(held.values()))), start.study)
    return _maximum(laplace, start, held, quick)


def refit_from(
    laplace: Laplace, points: Array, studies: Array, held: Mapping[int, float], *, quick: bool = False
) -> Marginal:
    """The same from plain points."""
    points = points.copy()
    points[:, list(held)] = list(held.values())
    return _maximum(laplace, _for_search(laplace, quick).at(points, studies), held, quick)


def keep_higher(best: Marginal, rows: Array, others: Marginal) -> None:
    """`others` are further maxima for these rows of `best`."""
    is_higher = others.peak > np.nan_to_num(best.peak[rows], nan=-np.inf)
    set_rows(best, rows[is_higher], rows_of(others, is_higher))


def _for_search(laplace: Laplace, quick: bool) -> Laplace:
    return laplace.rough(QUICK_MODE) if quick else laplace


def _maximum(laplace: Laplace, start: Marginal, held: Mapping[int, float], quick: bool) -> Marginal:
    free, tolerance = np.setdiff1d(laplace.roles.outer, list(held)), QUICK_TOLERANCE if quick else 1e-5
    end = ascend(_for_search(laplace, quick), start, free, tolerance, _MOST_STEPS)
    if (failed := ~end.converged).any():
        cold = with_typical_sds(laplace, start.point[failed], [sd for sd in laplace.roles.sds if sd not in held])
        set_rows(end, failed, ascend(laplace, laplace.at(cold, start.study[failed]), free, tolerance, _MOST_STEPS))
    return end.marginal._replace(value=np.where(end.converged, end.marginal.value, np.nan))

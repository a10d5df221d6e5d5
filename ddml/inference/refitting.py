"""Further maxima of a Laplace approximation, from a warm start and with some coordinates held."""

from dataclasses import replace

import numpy as np

from ddml.arrays import Array
from ddml.design.predictor import TYPICAL_SD
from ddml.inference.laplace import Laplace, Marginal
from ddml.inference.scoring import ascend

# A refit adds its predicted gain, and that leaves an error far below this.
QUICK_TOLERANCE, QUICK_MODE = 1e-2, 1.0
_MOST_STEPS = 60


def with_typical_sds(laplace: Laplace, point: Array, sds: list[int]) -> Array:
    cold = np.where(laplace.precision(len(point)) > 0, 0.0, point)
    cold[sds] = TYPICAL_SD
    return cold


def refit(laplace: Laplace, start: Array | Marginal, held: dict[int, float], *, quick: bool = False) -> Marginal | None:
    """The maximum from a warm start with some coordinates held, or None if none is reached."""
    point = start.point.copy() if isinstance(start, Marginal) else start.copy()
    if held:
        indices, values = np.array(list(held)), np.array(list(held.values()))
        point[indices] = values
        start = laplace.predicted(start, indices, values) if isinstance(start, Marginal) else point
    free = np.setdiff1d(laplace.outer(len(point)), list(held))
    tolerance = QUICK_TOLERANCE if quick else 1e-5
    end = ascend(replace(laplace, near_mode=QUICK_MODE) if quick else laplace, start, free, tolerance, _MOST_STEPS)
    if not end.converged:
        cold = with_typical_sds(laplace, point, [sd for sd in laplace.sds if sd not in held])
        end = ascend(laplace, cold, free, tolerance, _MOST_STEPS)
    return end.marginal._replace(value=end.marginal.value + end.gain) if end.converged and end.marginal else None

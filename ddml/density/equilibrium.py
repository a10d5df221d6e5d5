"""The index at which a population would neither grow nor shrink."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ddml.arrays import Array
from ddml.design.links import LINKS
from ddml.inference.solution import Quantity
from ddml.inference.status import Range
from ddml.models.quantities import class_labels

if TYPE_CHECKING:
    from ddml.density.pradel import DensityPradel

_LOG_INDICES = np.linspace(-8, 8, 641)


def equilibrium(model: DensityPradel, point: Array) -> Quantity:
    """Where mean log growth falls through 0, without random effects or losses. It is NaN if it never does."""
    design, weights = model._design, model._histories._intervals[1:]

    def mean_growth(points: Array, log_index: Array) -> Array:
        centred = points.copy()
        centred[:, design.latent] = 0.0
        density = design.density(log_index)
        growth = design.log_growth(design.lines(centred), slice(1, None), density, density)
        return weights @ growth / weights.sum()

    n_strata = len(model._strata)
    grid = np.broadcast_to(mean_growth(point[None], _LOG_INDICES[:, None, None]), (len(_LOG_INDICES), n_strata))
    falls = (grid[:-1] > 0) & (grid[1:] <= 0)
    root = np.where(falls.any(axis=0), _LOG_INDICES[falls.argmax(axis=0)], np.nan)[None, None]
    for _ in range(6):
        stepped = mean_growth(point[None], root + 1e-30j)
        slope = stepped.imag / 1e-30
        root = root - stepped.real / slope

    def function(points: Array) -> Array:
        # One more Newton step leaves the root where it is, and gives it its exact derivatives.
        moved = root[0] - mean_growth(points, root) / slope
        return np.exp(moved - design.reals(points)["log_index"][:, model._reference])

    return Quantity(class_labels(model._histories, model._columns), function, Range(), LINKS["log"])

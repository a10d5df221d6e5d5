"""The index at which a population would neither grow nor shrink."""

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Fitted
from ddml.design.links import LINKS
from ddml.inference.solution import Quantity
from ddml.inference.status import Range
from ddml.terms.captures.data import Captures
from ddml.terms.density.feedback import feedback_of

_LOG_INDICES = np.linspace(-8, 8, 641)


def equilibrium(reference: int, fit: Fitted[Captures], name: str) -> Quantity:
    """Where mean log growth falls through 0, without random effects or losses. It is NaN if it never does."""
    rates, layout, point = feedback_of(fit.problem), fit.problem.layout, fit.point
    weights = layout.intervals[1:]

    def mean_growth(points: Array, log_index: Array) -> Array:
        centred = points.copy()
        centred[:, rates.design.latent] = 0.0
        density = rates.density(log_index)
        growth = rates.log_growth(rates.lines(centred), slice(1, None), density, density)
        return weights @ growth / weights.sum()

    n_strata = layout.n_strata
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
        return np.exp(moved - rates.reals(points)["log_index"][:, reference])

    return Quantity(layout.labels(), function, Range(), LINKS["log"])

"""The results of the density-dependent Pradel model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ddml.density.plotting import plot_on_density
from ddml.density.slopes import SlopeResults
from ddml.errors import listing
from ddml.models.mixed_results import ZERO_SD

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ddml.density.pradel import DensityPradel


class DensityResults(SlopeResults):
    """A fitted `DensityPradel`. Its rates have a row for each group and time.

    ``estimates("index")`` gives the population index, and ``estimates("equilibrium")`` the index at which
    growth falls through 1; that is NaN if it never does.
    """

    model: DensityPradel

    @property
    def _default_parameter(self) -> str:
        return self.model._design.driver

    def _plot(self, name: str, x: str | None, subset: str | None, alpha: float, ax: Axes | None) -> Axes:
        if x == "density":
            return plot_on_density(self, name, subset, alpha, ax)
        return super()._plot(name, x, subset, alpha, ax)

    def _notes(self) -> list[str]:
        notes, design = super()._notes(), self.model._design
        reals = design.reals(self._marginal.point[None])
        if (raised := (reals["lam"] > reals["latent_lam"])[0].any(axis=1)).any():
            times = listing(self.model._histories._times[:-1][raised])
            notes.append(
                f"Recruitment is below {design.threshold:.3g} at time {times}, where the floor that keeps growth above "
                "survival binds."
            )
        point = self._marginal.point
        is_positive = np.any(point[design.slopes.get(design.driver, [])[:1]] > 0)
        if is_positive and np.all(point[design.sds_of(design.driver)] < ZERO_SD):
            notes.append(
                "A positive slope with no yearly variance bends a smooth curve through the data. Random walks "
                "often fit this way, so it is no evidence of an Allee effect."
            )
        return notes

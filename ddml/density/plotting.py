"""A rate against the density that acts on it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ddml.design.formula import LINEAR
from ddml.errors import ModelError, choices, label
from ddml.expressions import chosen_rows
from ddml.inference.estimates import normal_quantile
from ddml.inference.solution import Quantity
from ddml.models.plotting import GRID, needed_variables, prediction_grid, with_predictions
from ddml.plots.figures import axis_title, cross_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ddml.density.results import DensityResults


def plot_on_density(fit: DensityResults, name: str, subset: str | None, alpha: float, ax: Axes | None) -> Axes:
    """The yearly estimates, and the line with random effects at 0 and other covariates at their means."""
    model, design = fit.model, fit.model._design
    if name not in design.slopes:
        raise ModelError(f"The formula of {name!r} has no density term. {choices(name, design.slopes)}")
    rates = fit.estimates(name, alpha=alpha)
    own = fit._quantity(name)
    density = fit._solution.estimates(
        Quantity(
            own.labels, lambda points: design.density(design.reals(points)["log_index"][:, :-1]), own.extent, own.link
        )
    )
    reach = normal_quantile(alpha) * np.linalg.norm(density.loadings, axis=1)
    points = rates.assign(x=density.values, x_lower=density.values - reach, x_upper=density.values + reach)
    if name == design.driver:
        # The first interval has a parameter of its own.
        points = points[points["time"] > points["time"].min()]
    points = points.iloc[chosen_rows(points, subset)]
    rows = prediction_grid(design.blocks[name], LINEAR, np.linspace(points["x"].min(), points["x"].max(), GRID))
    shared = [column for column in rows if column in points and column in model._columns]
    rows = rows.merge(points[shared].drop_duplicates()) if shared else rows
    lines = with_predictions(fit, name, rows, alpha).assign(x=rows[LINEAR])
    ratio = f"N / N at time {label(model._histories._times[1])}"
    scale = f"log of {ratio}" if model.form == "log" else f"{ratio}, less 1"
    by = needed_variables(lines, list(rows), [LINEAR])[1:]
    return cross_plot(points, lines, by, (f"Density ({scale})", axis_title(name)), ax)

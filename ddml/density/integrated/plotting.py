"""The counts with the fitted sizes, and each rate against size."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ddml.design.formula import LINEAR
from ddml.errors import ModelError
from ddml.inference.estimates import normal_quantile
from ddml.models.plotting import GRID, needed_variables, prediction_grid, with_predictions
from ddml.plots.figures import axis_title, cross_plot, curve_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ddml.density.integrated.results import IPMResults


def plot_sizes(fit: IPMResults, alpha: float, ax: Axes | None) -> Axes:
    table = fit.estimates("N", alpha=alpha)
    ax = curve_plot(table, "time", [], "N", ax, points=False)
    ax.lines[-1].set_label("Fitted size")
    ax.plot(table["time"], fit.model._sizes.counts, "o", color="0.2", markersize=4, label="Count")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax


def plot_on_size(fit: IPMResults, name: str, alpha: float, ax: Axes | None) -> Axes:
    """As Figure 3 of Abadi et al. (2012). The line has random effects at 0, and other covariates at their means."""
    design = fit.model._design
    if name in ("N", "p", "sd") or name in design.measured:
        raise ModelError(f"{name} is no vital rate, so it has no plot against size.")
    sizes = fit.estimates("N", alpha=alpha)[["time", "estimate", "lower", "upper"]].set_axis(
        ["time", "x", "x_lower", "x_upper"], axis=1
    )
    points = fit.estimates(name, alpha=alpha).merge(sizes)
    grid = design.density(np.linspace(points["x"].min(), points["x"].max(), GRID))
    if name == "lam":
        line, densities = fit.growth_regression(), design.density(points["x"])
        middle = line["intercept"] + line["per_sd"] * grid
        reach = normal_quantile(alpha) * line["se_per_sd"] * np.hypot(densities.std(ddof=0), grid - densities.mean())
        lines = pd.DataFrame(
            {
                LINEAR: grid,
                "estimate": np.exp(middle),
                "lower": np.exp(middle - reach),
                "upper": np.exp(middle + reach),
            }
        )
        by = []
    else:
        rows = prediction_grid(design.blocks[name], LINEAR, grid)
        lines = with_predictions(fit, name, rows, alpha)
        by = needed_variables(lines, list(rows), [LINEAR])[1:]
    lines = lines.assign(x=design.centre + design.spread * lines[LINEAR])
    return cross_plot(points, lines, by, ("Population size (N)", axis_title(name)), ax)

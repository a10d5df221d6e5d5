"""Where the animals of a spatial fit were, and the densities that they met."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ddml.core.fit import Fit
from ddml.design.formula import LINEAR
from ddml.errors import ModelError, label, listing
from ddml.plots.figures import curve_plot, map_plot
from ddml.results.plotting import GRID, needed_variables, plot_fit, prediction_grid, with_predictions
from ddml.terms.spatial.derived import density_moments, traces
from ddml.terms.spatial.detections import filter_at
from ddml.terms.spatial.survey import MaskedSurvey

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def use_map(fit: Fit[MaskedSurvey]) -> pd.DataFrame:
    (survey, mask), forward = fit.problem.data, filter_at(fit.problem, fit.point)
    kernel = forward.kernel.weights
    uses = [
        habitat * ((trace.alive.sum(axis=0) / (kernel @ habitat + ~mask.valid)) @ kernel)
        for habitat, trace in zip(forward.values.habitat, fit.remembered(traces), strict=True)
    ]
    return survey.data.habitat[["time", "site", "x", "y"]].assign(use=forward.total_time * np.concatenate(uses))


def density_map(fit: Fit[MaskedSurvey]) -> pd.DataFrame:
    mask, parts = fit.problem.data.mask, []
    for time, trace in zip(fit.times, fit.remembered(traces), strict=True):
        columns = {"centres": trace.alive.sum(axis=0) / np.prod(mask.cell), "local_density": trace.density[0]}
        parts.append(
            pd.DataFrame({"time": time, "x": mask.centres[:, 0], "y": mask.centres[:, 1]} | columns)[mask.valid]
        )
    return pd.concat(parts, ignore_index=True)


def centres(fit: Fit[MaskedSurvey]) -> pd.DataFrame:
    (survey, mask), members, parts = fit.problem.data, fit.problem.terms[0][1].animals, []
    places = mask.centres - mask.centres[0]
    for t, (trace, animals) in enumerate(zip(fit.remembered(traces), members, strict=True)):
        alive = trace.alive[1:].sum(axis=1)
        weights = trace.alive[1:] / np.maximum(alive, 1e-300)[:, None]
        means = weights @ places
        variance = (weights @ (places**2).sum(axis=1) - (means**2).sum(axis=1)) / 2 + np.prod(mask.cell) / 12
        (x, y), density = (means + mask.centres[0]).T, (weights * trace.density[1:]).sum(axis=1)
        who = {
            "id": survey.ids[animals],
            "time": fit.times[t],
            "caught": survey.seen[t, animals],
            "alive": alive.clip(0, 1),
        }
        parts.append(pd.DataFrame(who | {"x": x, "y": y, "sd": np.sqrt(variance), "local_density": density}))
    return pd.concat(parts, ignore_index=True)


def plot_map(fit: Fit[MaskedSurvey], name: str, time: float | None, ax: Axes | None) -> Axes:
    time = fit.times[-1] if time is None else time
    if name not in ("use", "local_density", "centres") or time not in fit.times.tolist():
        raise ModelError(f"Choose 'use', 'local_density' or 'centres', and a time among {listing(fit.times)}.")
    table, animals = use_map(fit) if name == "use" else density_map(fit), centres(fit)
    cell = (fit.problem.data.survey.data.site_spacing,) * 2 if name == "use" else fit.problem.data.mask.cell
    title = f"{name.replace('_', ' ').capitalize()} at time {label(time)}"
    return map_plot(
        table[table["time"] == time], name, cell, animals[(animals["time"] == time) & animals["caught"]], title, ax
    )


def plot_rate(
    fit: Fit[MaskedSurvey], name: str, x: str | None, subset: str | None, alpha: float, ax: Axes | None
) -> Axes:
    """A rate with a slope on density is drawn against local density, unless `x` says otherwise."""
    if name not in fit.problem.design.slopes or x not in (None, LINEAR):
        return plot_fit(fit, name, x, subset, alpha, ax)
    design, (mean, sd) = fit.problem.design, fit.remembered(density_moments)
    rows = prediction_grid(design.blocks[name], LINEAR, np.linspace(max(mean - 2.5 * sd, 0), mean + 2.5 * sd, GRID))
    table = with_predictions(fit, name, rows, alpha)
    ax = curve_plot(table, LINEAR, needed_variables(table, list(rows), [LINEAR])[1:], name, ax, points=False)
    ax.set_xlabel("Local density")
    return ax

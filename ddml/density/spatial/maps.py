"""Where the animals of a spatial fit were, and the densities that they met."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ddml.design.formula import LINEAR
from ddml.errors import ModelError, label, listing
from ddml.inference.solution import Quantity
from ddml.likelihoods.spatial import Trace
from ddml.models.plotting import GRID, needed_variables, prediction_grid, with_predictions
from ddml.models.results import Results
from ddml.plots.figures import curve_plot, map_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ddml.density.spatial.model import DensitySCR


class Maps(Results):
    model: DensitySCR

    def use_map(self) -> pd.DataFrame:
        """For each ``time`` and ``site``, with its ``x`` and ``y``: the ``use`` expected of all animals."""
        own = self.model._evaluation
        values = own.parameters(self._solution.maximum.point)[1]
        kernel, parts = own.mask.kernels(values.kappa)[0], []
        for habitat, trace in zip(values.habitat, self._traces, strict=True):
            parts.append(
                own.total_time * habitat * ((trace.alive.sum(axis=0) / (kernel @ habitat + ~own.mask.valid)) @ kernel)
            )
        return self.model.survey_data._habitat[["time", "site", "x", "y"]].assign(use=np.concatenate(parts))

    def density_map(self) -> pd.DataFrame:
        """For each ``time`` and cell, at ``x`` and ``y``: the ``centres`` per unit of area, and the ``local_density``.

        The latter is what a newcomer would meet there, as the model takes it: given the data up to that year.
        """
        mask, parts = self.model._evaluation.mask, []
        for time, trace in zip(self._times, self._traces, strict=True):
            columns = {"centres": trace.alive.sum(axis=0) / np.prod(mask.cell), "local_density": trace.density[0]}
            parts.append(
                pd.DataFrame({"time": time, "x": mask.centres[:, 0], "y": mask.centres[:, 1]} | columns)[mask.valid]
            )
        return pd.concat(parts, ignore_index=True)

    def centres(self) -> pd.DataFrame:
        """Each animal in each year from its first capture on: the chance that it was ``alive``, and if so, where.

        ``x`` and ``y`` are the mean of its centre, ``sd`` is the doubt along each axis, and ``local_density`` what it
        met.
        """
        own, parts = self.model._evaluation, []
        places = own.mask.centres - own.mask.centres[0]
        for t, (trace, animals) in enumerate(zip(self._traces, own.layout[1], strict=True)):
            alive = trace.alive[1:].sum(axis=1)
            weights = trace.alive[1:] / np.maximum(alive, 1e-300)[:, None]
            means = weights @ places
            variance = (weights @ (places**2).sum(axis=1) - (means**2).sum(axis=1)) / 2 + np.prod(own.mask.cell) / 12
            x, y = (means + own.mask.centres[0]).T
            columns = {
                "x": x,
                "y": y,
                "sd": np.sqrt(variance),
                "local_density": (weights * trace.density[1:]).sum(axis=1),
            }
            parts.append(
                pd.DataFrame(
                    {
                        "id": own.survey.ids[animals],
                        "time": self._times[t],
                        "caught": own.survey.seen[t, animals],
                        "alive": alive.clip(0, 1),
                    }
                    | columns
                )
            )
        return pd.concat(parts, ignore_index=True)

    def plot_map(self, name: str = "use", *, time: float | None = None, ax: Axes | None = None) -> Axes:
        """Draw ``"use"``, ``"local_density"`` or ``"centres"`` at a time, by default the last, with its animals."""
        time = self._times[-1] if time is None else time
        if name not in ("use", "local_density", "centres") or time not in self._times.tolist():
            raise ModelError(f"Choose 'use', 'local_density' or 'centres', and a time among {listing(self._times)}.")
        table, animals = self.use_map() if name == "use" else self.density_map(), self.centres()
        cell = (self.model.survey_data._site_spacing,) * 2 if name == "use" else self.model._evaluation.mask.cell
        title = f"{name.replace('_', ' ').capitalize()} at time {label(time)}"
        return map_plot(
            table[table["time"] == time], name, cell, animals[(animals["time"] == time) & animals["caught"]], title, ax
        )

    @cached_property
    def _traces(self) -> list[Trace]:
        return self.model._evaluation.traces(self._solution.maximum.point)

    @cached_property
    def _density_moments(self) -> tuple[float, float]:
        """The mean and standard deviation of local density over the living animals, in all years but the last."""
        count, total, squares = (
            sum(np.vdot(own.alive, own.density**power) for own in self._traces[:-1]) for power in range(3)
        )
        return float(total / count), float(np.sqrt(squares / count - (total / count) ** 2))

    def _at_mean_density(self, name: str) -> Quantity:
        block = self.model._design.blocks[name]
        times = self._times[:-1]
        rows = pd.DataFrame({"time": times, LINEAR: self._density_moments[0]})
        rows = rows if block.spec.needs.time else rows[:1]
        labels = rows[["time", LINEAR] if block.spec.needs.time else [LINEAR]]
        return replace(
            self.model._prediction(name, rows), labels=labels, layout=block.layout if len(rows) == 1 else None
        )

    def _plot(self, name: str, x: str | None, subset: str | None, alpha: float, ax: Axes | None) -> Axes:
        design = self.model._design
        if name not in design.slopes or x not in (None, LINEAR):
            return Results._plot(self, name, x, subset, alpha, ax)
        mean, sd = self._density_moments
        rows = prediction_grid(design.blocks[name], LINEAR, np.linspace(max(mean - 2.5 * sd, 0), mean + 2.5 * sd, GRID))
        table = with_predictions(self, name, rows, alpha)
        ax = curve_plot(table, LINEAR, needed_variables(table, list(rows), [LINEAR])[1:], name, ax, points=False)
        ax.set_xlabel("Local density")
        return ax

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in self.__dict__.items() if name != "_traces"}

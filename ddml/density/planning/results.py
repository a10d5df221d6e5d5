"""The results of a power study."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ddml.density.planning.studies import Plan
from ddml.errors import ModelError, ReliabilityWarning, choices, label, warn
from ddml.plots.figures import power_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PowerResults:
    """What `power` found.

    Attributes
    ----------
    table : DataFrame
        For each combination: the ``power``, its Monte Carlo error ``se``, and ``lower`` and ``upper`` of Wilson's 95%
        interval; ``n_sets``, and ``n_failed`` that died out or could not be fitted. Those count as finding nothing.
    replicates : DataFrame
        Each simulated study, with ``rejects`` as 1, 0, or NaN if it failed.
    """

    def __init__(self, replicates: pd.DataFrame, alpha: float) -> None:
        from statsmodels.stats.proportion import proportion_confint

        self.replicates, self.alpha = replicates, alpha
        sets = replicates.groupby(list(Plan._fields), sort=False)["rejects"]
        found, size = sets.sum(), sets.size()
        share, (lower, upper) = found / size, proportion_confint(found, size, method="wilson")
        columns = {"power": share, "se": np.sqrt(share * (1 - share) / size), "lower": lower, "upper": upper}
        self.table = pd.DataFrame(columns | {"n_sets": size, "n_failed": size - sets.count()}).reset_index()
        if (failed := (self.table["n_failed"] / self.table["n_sets"]).max()) > 0.05:
            warn(
                f"Up to {failed:.0%} of the studies died out or could not be fitted. They count as finding nothing.",
                ReliabilityWarning,
            )

    def plot(self, *, x: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw power against a setting, with a line for each value of the others.

        Parameters
        ----------
        x : str, optional
            The setting, such as ``"n_occasions"``. By default it is the first that varies.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        varying = [name for name in Plan._fields if self.table[name].nunique() > 1]
        x = next(iter(varying), "n_occasions") if x is None else x
        if x not in Plan._fields:
            raise ModelError(f"x is {x!r}. {choices(x, Plan._fields)}")
        rows = self.table.to_dict("records")
        lines = [", ".join(f"{name} {label(row[name])}" for name in varying if name != x) for row in rows]
        return power_plot(self.table.assign(line=lines), x, self.alpha, ax)

    def __repr__(self) -> str:
        return f"Power of the density test at {self.alpha:g}\n{self.table.round(3).to_string(index=False)}"

    def _repr_html_(self) -> str:
        return self.table.round(3).to_html(index=False)

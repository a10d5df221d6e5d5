"""A fit's rates on rows that the user supplies."""

from typing import Any

import pandas as pd

from ddml.arrays import Array, Seed
from ddml.core.fit import Fit
from ddml.design.new_rows import checked_rows
from ddml.escaping import printable_lines
from ddml.inference.parallel import Jobs
from ddml.inference.solution import Quantity
from ddml.results.intervals.methods import Intervals


class Prediction:
    """Real values on new rows. ``predicted`` and ``se`` are arrays, as in statsmodels."""

    def __init__(self, fit: Fit[Any], name: str, rows: Any) -> None:
        self._fit, self._name, self._rows = fit, name, checked_rows(rows)
        self._estimates = fit.estimates_of(self._quantity(fit))
        table = self._estimates.table(0.05)
        self.predicted, self.se = table["estimate"].to_numpy(), table["se"].to_numpy()

    def summary_frame(
        self, alpha: float = 0.05, *, method: str = "wald", n_boot: int = 499, seed: Seed = None, n_jobs: Jobs = 1
    ) -> pd.DataFrame:
        """The predictions with their errors and intervals.

        Parameters
        ----------
        alpha, method, n_boot, seed, n_jobs
            As in a fit's ``estimates``.

        Returns
        -------
        DataFrame
            It has ``estimate``, ``se``, ``lower``, ``upper`` and ``status``, and the index of the new rows.
        """
        intervals = Intervals(method, alpha, n_boot, seed, n_jobs)
        return intervals.table(self._fit, self._name, self._quantity, self._estimates).set_axis(self._rows.index)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Wald intervals, made on the link scale.

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.

        Returns
        -------
        array
            Each row holds the lower and the upper end for one new row.
        """
        return self.summary_frame(alpha)[["lower", "upper"]].to_numpy()

    def __repr__(self) -> str:
        return printable_lines(repr(self.summary_frame()))

    def _repr_html_(self) -> str:
        return printable_lines(self.summary_frame()._repr_html_())

    def _quantity(self, fit: Fit[Any]) -> Quantity:
        return fit.prediction(self._name, self._rows)

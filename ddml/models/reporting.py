"""The tables of estimates that every fitted model offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
from statsmodels.iolib.summary import Summary

from ddml.arrays import Array, Seed
from ddml.data.histories import as_names
from ddml.design.parameter import Parameter
from ddml.errors import ModelError, choices, listing
from ddml.inference.estimates import BOUNDARY, CONFOUNDED, OUT_OF_RANGE, Estimates, joint_covariance
from ddml.inference.parallel import Jobs
from ddml.models.growth import Contributions, OfSeries, geometric_mean, survivors_and_recruits
from ddml.models.intervals import Intervals
from ddml.models.plotting import plot_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATUS_NOTES = {
    BOUNDARY: "On a boundary or held by one, where standard errors do not apply",
    CONFOUNDED: "Confounded, and so without an estimate",
    OUT_OF_RANGE: "Out of range",
}


class ReportsEstimates(ABC):
    """Results that can estimate named quantities."""

    def estimates(
        self,
        name: str,
        *,
        alpha: float = 0.05,
        method: str = "wald",
        n_boot: int = 499,
        seed: Seed = None,
        n_jobs: Jobs = 1,
    ) -> pd.DataFrame:
        """The estimates of a modelled or derived quantity, sorted by time.

        A modelled quantity has a row for each distinct value that its formula can take, and a derived one
        a row for each group and time. The columns are the design variables, then ``estimate``, ``se``,
        ``lower``, ``upper`` and ``status``.

        ``status`` is ``"ok"``, ``"fixed"``, ``"out_of_range"``, ``"boundary"`` (at a limit or held by
        one, where the delta method gives no error) or ``"confounded"`` (the data do not determine it, so it is NaN).

        Parameters
        ----------
        name : str
            Such as ``"phi"`` or ``"N"``.
        alpha : float
            The intervals have the level ``1 - alpha``.
        method : {"wald", "profile", "bootstrap"}
            How they are made. Profile intervals hold at boundaries too. The bootstrap is parametric, and takes
            percentiles.
        n_boot, seed : int
            The number of simulated studies for the bootstrap, and their seed.
        n_jobs : int or dask.distributed.Client
            The number of processes for either, or -1 for every core. It does not change the result.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> fit.estimates("phi").round(2)
              sex  estimate    se  lower  upper status
        0  Female      0.63  0.01   0.61   0.65     ok
        1    Male      0.65  0.01   0.63   0.66     ok
        """
        self._named(name)
        return self._table(name, Intervals(method, alpha, n_boot, seed, n_jobs).checked())

    def plot(
        self, name: str, *, x: str | None = None, subset: str | None = None, alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """Draw a quantity with its band, and return the matplotlib axes. Each class of animals has a line.

        Parameters
        ----------
        name : str
        x : str, optional
            A variable of the formula, or ``"density"``; by default, time. Along a covariate, the other covariates
            stay at their means.
        subset : str, optional
            A query that chooses lines, such as ``"sex == 'Male'"``.
        alpha : float
        ax : Axes, optional

        Examples
        --------
        >>> import ddml
        >>> ddml.CJS(ddml.load_sample(), phi="~time").fit().plot("phi").get_xlabel()
        'time'
        """
        self._named(name)
        return self._plot(name, x, subset, alpha, ax)

    def cov_estimates(self, names: str | Sequence[str]) -> pd.DataFrame:
        """The joint covariance of the rows of `estimates`, for each name in turn.

        Rows and columns are labelled like ``"phi[time=3]"``. Those without a standard error are NaN.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> fit.cov_estimates(["phi", "p"]).shape
        (3, 3)
        """
        wanted = as_names(names)
        if not wanted:
            raise ModelError(f"cov_estimates needs at least one name. {choices('', self._quantity_names)}")
        return joint_covariance({name: self._named(name) for name in wanted})

    def geometric_mean(
        self, name: str = "lam", *, start: float | None = None, end: float | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean of a rate per unit of time, from the occasion `start` to the occasion `end`, for each group.

        Each interval weighs by its length. By default the span is the longest that begins and ends with an estimate.
        """
        return geometric_mean(self, name, start, end, alpha)

    def contributions(self, *, alpha: float = 0.05) -> Contributions:
        """The shares of survivors and recruits in growth, with ``growth_after`` and ``management``."""
        return self._contributions(alpha)

    def _contributions(self, alpha: float) -> Contributions:
        return survivors_and_recruits(self, alpha)

    @property
    @abstractmethod
    def _times(self) -> Array: ...

    @abstractmethod
    def _function_of(
        self, names: Sequence[str], function: OfSeries, labels: pd.DataFrame, rate: Parameter
    ) -> Estimates:
        """The estimates of an analytic function of some yearly rates. `rate` says what kind of number it is."""

    def _by_time(self, name: str) -> Estimates:
        """A rate with a row for every time and class."""
        return self._estimates(name)

    @property
    @abstractmethod
    def _quantity_names(self) -> list[str]: ...

    @abstractmethod
    def _estimates(self, name: str) -> Estimates: ...

    @abstractmethod
    def summary(self) -> Summary: ...

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _table(self, name: str, intervals: Intervals) -> pd.DataFrame:
        if intervals.method != "wald":
            raise ModelError(f"method={intervals.method!r} needs a likelihood fit. Use POPAN or Pradel.")
        return self._estimates(name).table(intervals.alpha)

    def _plot(self, name: str, x: str | None, subset: str | None, alpha: float, ax: Axes | None) -> Axes:
        return plot_table(self.estimates(name, alpha=alpha), name, x, subset, ax)

    def _named(self, name: str) -> Estimates:
        if not isinstance(name, str) or name not in self._quantity_names:
            raise ModelError(f"This model does not estimate {name!r}. {choices(name, self._quantity_names)}")
        return self._estimates(name)

    def _rows_with(self, status: str, names: Sequence[str]) -> list[str]:
        rows = []
        for name in names:
            part = self._estimates(name)
            if (chosen := part.status == status).any():
                rows += [row for row, wanted in zip(part.row_names(name), chosen, strict=True) if wanted]
        return rows

    def _status_notes(self, names: Sequence[str]) -> list[str]:
        found = {note: self._rows_with(status, names) for status, note in _STATUS_NOTES.items()}
        return [f"{note}: {listing(rows, 20)}." for note, rows in found.items() if rows]

"""The variance of a series of true values, apart from that of their estimates (Burnham and White 2002)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri
from statsmodels.iolib.summary import Summary

from ddml.arrays import Array
from ddml.inference.estimates import normal_quantile
from ddml.inference.process_variance import process_variance
from ddml.results.summary import build_summary, number, text_table
from ddml.selection.series import Series, series_from_fit, series_from_numbers


class VarianceComponents:
    """A series, as a regression plus process variation plus sampling error.

    Attributes
    ----------
    sigma2 : float
        The process variance. It may be negative, and then counts as 0 in all that follows.
    sigma2_interval : tuple of float
    sigma : float
    params, bse : Series
        The regression's coefficients and their errors, which include the process variance.
    shrunk : Series
        The estimates, drawn toward the regression until they vary only as much as the true values.
    table : DataFrame
        ``estimate``, ``se``, ``fitted``, ``shrunk``, its ``shrunk_se``, and ``rmse``, which adds the shrinkage.
    effective_df : float
        The number of parameters that the shrunk estimates amount to.

    Examples
    --------
    >>> import ddml
    >>> parts = ddml.variance_components(ddml.CJS(ddml.load_sample(), phi="~time").fit(), "phi")
    >>> round(parts.sigma, 2), parts.sigma2_interval[0] < parts.sigma2 < parts.sigma2_interval[1]
    (0.09, True)
    """

    def __init__(self, series: Series, alpha: float) -> None:
        values, columns, sampling = series.values, series.design.to_numpy(), series.covariance
        self._name, self._alpha, df = series.name, alpha, len(values) - columns.shape[1]
        self.sigma2 = process_variance(values, columns, sampling)
        lower, upper = (
            process_variance(values, columns, sampling, chdtri(df, tail)) for tail in (alpha / 2, 1 - alpha / 2)
        )
        self.sigma2_interval, self.sigma = (lower, upper), float(np.sqrt(max(self.sigma2, 0.0)))

        variances, axes = np.linalg.eigh(sampling)
        whiten = axes / np.sqrt(variances + self.sigma**2) @ axes.T
        solver = np.linalg.pinv(whiten @ columns, rcond=0.0) @ whiten
        self.params = pd.Series(solver @ values, index=series.design.columns)
        self.bse = pd.Series(np.linalg.norm(solver @ np.linalg.inv(whiten), axis=1), index=series.design.columns)
        hat = columns @ solver
        smoother: Array = hat + self.sigma * whiten @ (np.eye(len(values)) - hat)
        shrunk, shrunk_se = smoother @ values, np.sqrt(np.diag(smoother @ sampling @ smoother.T))
        self.effective_df = float(np.trace(smoother))
        self.table = series.labels.assign(
            estimate=values,
            se=np.sqrt(np.diag(sampling)),
            fitted=hat @ values,
            shrunk=shrunk,
            shrunk_se=shrunk_se,
            rmse=np.hypot(shrunk_se, shrunk - values),
        )
        self.shrunk = self.table["shrunk"]

    def summary(self) -> Summary:
        """The process variance and the regression.

        Returns
        -------
        Summary
        """
        facts = {
            "Estimates": len(self.table),
            "Process variance": number(self.sigma2),
            "Process sd": number(self.sigma),
            f"{1 - self._alpha:.0%} interval": " to ".join(map(number, self.sigma2_interval)),
        }
        rows = [[number(value), number(se)] for value, se in zip(self.params, self.bse, strict=True)]
        notes = ["The estimates vary less than their sampling error explains."] if self.sigma2 < 0 else []
        table = text_table(rows, ["coef", "std err"], list(self.params.index))
        return build_summary(f"Variance components of {self._name}", facts, [table], notes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def variance_components(
    source: Any,
    name: str | None = None,
    *,
    formula: str = "~1",
    cov: Any = None,
    covariates: Any = None,
    subset: str | None = None,
    link: str = "identity",
    alpha: float = 0.05,
) -> VarianceComponents:
    """Separate the process variance of a series from its sampling variance, as MARK does (Burnham and White 2002).

    Parameters
    ----------
    source : results, or a sequence of estimates
        A fit in which the quantity is free at each time, or any series with its `cov`.
    name : str
        For a fit, the quantity, such as ``"phi"``. Its confounded and fixed rows are left out.
    formula : str
        The mean of the series. It may use ``Time``, the columns of the fit's estimates, and `covariates`.
    cov : array
        For a plain series, its sampling covariance matrix, or its sampling variances.
    covariates : DataFrame or dict of lists, optional
        For a fit, as ``time_covariates`` in the models, to which they add. For a plain series, a row an estimate.
    subset : str, optional
        For a fit, a query that chooses rows, such as ``"sex == 'Male'"``.
    link : {"identity", "logit", "log"}
        The scale on which the series is analysed and reported.
    alpha : float

    Returns
    -------
    VarianceComponents

    Examples
    --------
    >>> import ddml
    >>> parts = ddml.variance_components([0.4, 0.5, 0.6], cov=[0.004, 0.004, 0.004])
    >>> round(parts.sigma2, 6), parts.shrunk.round(3).tolist()
    (0.006, [0.423, 0.5, 0.577])
    """
    normal_quantile(alpha)
    if hasattr(source, "cov_estimates"):
        return VarianceComponents(series_from_fit(source, name, formula, cov, covariates, subset, link), alpha)
    return VarianceComponents(series_from_numbers(source, name, formula, cov, covariates, subset, link), alpha)

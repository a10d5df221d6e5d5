"""The regression of log growth on size, outside the model (equation 8 of Abadi et al. 2012)."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from ddml.arrays import Array
from ddml.core.fit import Fit
from ddml.core.problem import Problem
from ddml.errors import ModelError
from ddml.inference.estimates import normal_quantile
from ddml.inference.matrices import dense
from ddml.terms.integrated.averaging import around_mean
from ddml.terms.integrated.rates import rates_of
from ddml.terms.integrated.records import Records

_DRAWS = 2000


def growth_regression(fit: Fit[Records], alpha: float = 0.05) -> pd.Series:
    normal_quantile(alpha)
    fitted, rates = around_mean(fit, fit.quantity("N")), rates_of(fit.problem)
    if not np.nanstd(fit.problem.data.counts) > 0:
        raise ModelError("Every count is the same, so growth cannot be regressed on size.")
    normals = np.random.default_rng(0).standard_normal((_DRAWS // 2, fitted.cov_root.shape[1]))
    draws = fitted.values * np.exp(np.vstack([normals, -normals]) @ dense(fitted.cov_root).T / fitted.values)
    intercepts, slopes, errors = _regressions(draws, rates.scale.density(draws))
    df, slope, se = len(fitted.values) - 3, slopes.mean(), np.sqrt((errors**2).mean() + slopes.var())
    reach = stdtrit(df, 1 - alpha / 2) * se
    values = {
        "intercept": intercepts.mean(),
        "per_sd": slope,
        "se_per_sd": se,
        "lower": slope - reach,
        "upper": slope + reach,
    }
    unit, spread = rates.scale.unit, rates.scale.spread
    values |= {f"per_{unit}": slope / spread, f"se_per_{unit}": se / spread}
    return pd.Series(values | {"prob_negative": stdtr(df, -slopes / errors).mean()}, name="growth_regression")


def growth_statistic(problem: Problem[Records], point: Array) -> float:
    sizes = problem.rates.reals(point[None])["N"][..., 0]
    _, slope, error = _regressions(sizes, rates_of(problem).scale.density(sizes))
    return float(slope[0] / error[0])


def _regressions(sizes: Array, density: Array) -> tuple[Array, Array, Array]:
    """For each row of sizes: the intercept and slope of log growth on density, and the slope's error."""
    growth, x = np.diff(np.log(sizes)), density[:, :-1] - density[:, :-1].mean(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        slopes = (x * growth).sum(axis=1) / (x**2).sum(axis=1)
        residuals = growth - growth.mean(axis=1, keepdims=True) - slopes[:, None] * x
        errors = np.sqrt((residuals**2).sum(axis=1) / (x.shape[1] - 2) / (x**2).sum(axis=1))
    return growth.mean(axis=1) - slopes * density[:, :-1].mean(axis=1), slopes, errors

"""What survival and recruitment contribute to the variation in growth (Nichols and Hines 2002, section 4.2.1).

Each contribution is a quadratic form in the true rates. That of their estimates is too large by a trace of the sampling
covariance, which is taken off.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.core.fit import Fit
from ddml.errors import ModelError, ReliabilityWarning, listing, warn
from ddml.inference.estimates import CONFOUNDED, FIXED, OK, joint_covariance, normal_quantile
from ddml.results.tables import Estimated

_FEWEST_INTERVALS = 3
# For each component, the weights on the covariances among growth and recruitment.
_FORMS = {"survivors": [[1, -0.5], [-0.5, 0]], "recruits": [[0, 0.5], [0.5, 0]], "total": [[1, 0], [0, 0]]}


class _Parts(NamedTuple):
    values: Array
    covariance: Array


def growth_variation(fit: Estimated, alpha: float) -> pd.DataFrame:
    _require_free_rates(fit)
    series = {name: fit.by_time(name) for name in ("lam", "f")}
    (lam, f), z = series.values(), normal_quantile(alpha)
    n_classes = len(lam.values) // (len(fit.times) - 1)
    values, covariance = np.append(lam.values, f.values), joint_covariance(series).fillna(0.0).to_numpy()
    known = (lam.status != CONFOUNDED) & (f.status != CONFOUNDED)
    if (held := known & ~(lam.has_se & f.has_se)).any():
        warn(
            f"A rate is on a boundary at time {listing(lam.labels['time'][held].unique())}, so its sampling error is "
            "unknown and counts as true variation.",
            ReliabilityWarning,
        )
    tables = []
    for number in range(n_classes):
        rows = np.flatnonzero(known & (np.arange(len(known)) % n_classes == number))
        if len(rows) < _FEWEST_INTERVALS or np.ptp(lam.values[rows]) < 1e-9:
            raise ModelError(
                f"That needs growth that varies, and is estimable over at least {_FEWEST_INTERVALS} intervals. Use "
                "JollySeber, or a model such as Pradel(data, phi='~time', f='~time')."
            )
        rows = np.append(rows, rows + len(known))
        table = _table(_contributions(values[rows], covariance[np.ix_(rows, rows)]), z)
        labels = lam.labels.iloc[[number] * len(table)].drop(columns="time").reset_index(drop=True)
        tables.append(pd.concat([labels.rename(columns={name: f"{name}_" for name in table}), table], axis=1))
    return pd.concat(tables, ignore_index=True)


def _require_free_rates(fit: Estimated) -> None:
    if not {"lam", "f"} <= set(fit.names):
        raise ModelError("This model does not estimate growth and recruitment. Use Pradel, POPAN or JollySeber.")
    if isinstance(fit, Fit):
        design = fit.problem.design
        rates = [name for name in ("phi", "lam", "gamma", "f", "pent", "beta") if name in design.blocks]
        if fit.problem.description.density or any(design.sds_of(name) for name in rates):
            raise ModelError("Random effects or density have already shrunk the yearly rates. Fit them with '~time'.")


def _contributions(rates: Array, sampling: Array) -> _Parts:
    """`rates` are growth in each interval, and then recruitment."""
    size = len(rates) // 2
    forms = np.array([np.kron(np.array(form), (np.eye(size) - 1 / size) / (size - 1)) for form in _FORMS.values()])
    slopes, weighted = 2 * forms @ rates, forms @ sampling
    # The slopes hold sampling error too, which counts the second order twice.
    second = 2 * np.einsum("aij,bji->ab", weighted, weighted)
    variances, axes = np.linalg.eigh(slopes @ sampling @ slopes.T - 2 * second)
    values = slopes @ rates / 2 - np.trace(weighted, axis1=1, axis2=2)
    return _Parts(values, axes * np.maximum(variances, 0.0) @ axes.T + second)


def _table(parts: _Parts, z: float) -> pd.DataFrame:
    (values, covariance), se = parts, np.sqrt(np.abs(parts.covariance.diagonal()))
    # A rate that the model holds constant contributes nothing, whatever the data.
    is_fixed = se <= 1e-6 * se.max()
    is_nil = is_fixed & (np.abs(values) <= 1e-9 * np.abs(values).max())
    values, se = np.where(is_nil, 0.0, values), np.where(is_fixed, 0.0, se)
    # Fieller's interval holds the shares s for which a contribution less s times the total could be 0.
    excess = np.outer(values, values) - z**2 * covariance
    clear = np.where(values[-1] > z * se[-1], 1.0, np.nan)
    reach = np.sqrt(np.maximum(excess[-1] ** 2 - excess.diagonal() * excess[-1, -1], 0.0))
    return pd.DataFrame(
        {
            "component": list(_FORMS),
            "estimate": values,
            "se": se,
            "lower": values - z * se,
            "upper": values + z * se,
            "status": np.where(is_fixed, FIXED, OK),
            "share": values / (clear * values[-1]),
            "share_lower": (excess[-1] - reach) / (clear * excess[-1, -1]),
            "share_upper": (excess[-1] + reach) / (clear * excess[-1, -1]),
        }
    )

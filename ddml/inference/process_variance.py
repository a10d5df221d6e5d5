"""The variance of true values around a regression, net of their sampling error."""

import numpy as np
from scipy.optimize import brentq

from ddml.arrays import Array


def process_variance(estimates: Array, design: Array, covariance: Array, target: float | None = None) -> float:
    """The moment estimate of Burnham and White (2002), which may be negative.

    It is the sigma2 at which the residuals, weighted by the inverse of sigma2 I + covariance, have a sum of
    squares equal to their degrees of freedom. A quantile of chi-square as the `target` gives the end of an interval.
    """
    variances, axes = np.linalg.eigh(covariance)
    response, columns = estimates @ axes, axes.T @ np.linalg.qr(design)[0]
    target = len(estimates) - design.shape[1] if target is None else target

    def excess(sigma2: float) -> float:
        weights = 1 / np.sqrt(sigma2 + variances)
        coefficients = np.linalg.lstsq(columns * weights[:, None], response * weights, rcond=None)[0]
        return float((((response - columns @ coefficients) * weights) ** 2).sum() - target)

    total = float(((response - columns @ (response @ columns)) ** 2).sum() / target)
    scale = max(total, variances[-1], 1e-300)
    lowest = 1e-9 * scale - variances[0]
    if excess(lowest) <= 0:
        return float(lowest)
    return float(brentq(excess, lowest, lowest + 2 * total, xtol=1e-14 * scale))

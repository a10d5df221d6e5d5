"""Information criteria, as MARK defines them."""

import math
from numbers import Real
from typing import Any

from ddml.core.fit import Fit
from ddml.errors import ModelError

CRITERIA = ("aicc", "aic", "bic")


def checked_c_hat(c_hat: object) -> float:
    # The results of the fit tests stand for their own estimate.
    c_hat = getattr(c_hat, "c_hat", c_hat)
    if not isinstance(c_hat, Real) or not 1 <= float(c_hat) < math.inf:
        raise ModelError(f"c_hat is {c_hat!r}. Give a number of at least 1; use 1 for an estimate below that.")
    return float(c_hat)


def criterion_of(fit: Fit[Any], name: str, c_hat: float) -> float:
    """AICc is infinite where there are too few observations for its correction."""
    n_params, nobs = fit.solution.n_params, fit.problem.data.nobs
    if name == "bic":
        penalty = n_params * math.log(max(nobs, 1))
    elif name == "aic":
        penalty = 2.0 * n_params
    else:
        spare = nobs - n_params - 1
        penalty = 2 * n_params * nobs / spare if spare > 0 else math.inf
    return -2 * fit.llf / c_hat + penalty

"""Information criteria, as MARK defines them."""

import math

CRITERIA = ("aicc", "aic", "bic")


def information_criterion(name: str, llf: float, n_params: int, nobs: int, c_hat: float = 1.0) -> float:
    """AICc is infinite where there are too few observations for its correction."""
    if name == "bic":
        penalty = n_params * math.log(max(nobs, 1))
    elif name == "aic":
        penalty = 2.0 * n_params
    else:
        spare = nobs - n_params - 1
        penalty = 2 * n_params * nobs / spare if spare > 0 else math.inf
    return -2 * llf / c_hat + penalty

"""SciPy's optimisers, under the names that statsmodels gives them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from ddml.arrays import Array

NEWTON = "newton"
_WITH_GRADIENT = {"bfgs": "BFGS", "lbfgs": "L-BFGS-B", "cg": "CG", "ncg": "Newton-CG", "minimize": "BFGS"}
_WITHOUT = {"nm": "Nelder-Mead", "powell": "Powell"}
METHODS = (NEWTON, *_WITH_GRADIENT, *_WITHOUT, "basinhopping")
_HOPS = 20


def optimised(
    function: Callable[[Array], tuple[float, Array]], start: Array, method: str, maxiter: int, tolerance: float = 1e-5
) -> tuple[Array, int]:
    """Where the optimiser stops in its search for a maximum, and its steps. Its own verdict is not trusted."""
    first = function(start)
    known = {start.tobytes(): first}
    scale = max(1.0, abs(first[0]) / 10)

    def loss(point: Array) -> tuple[float, Array]:
        value, gradient = known.get(point.tobytes()) or function(point)
        # A finite penalty turns a line search back from a constraint, where an infinite one would end it.
        return (-value / scale, -gradient / scale) if value > -np.inf else (10 - first[0] / scale, np.zeros(len(point)))

    options: dict[str, Any] = {"options": {"maxiter": maxiter}, "tol": tolerance}
    with np.errstate(all="ignore"):
        if method in _WITHOUT:
            end = optimize.minimize(lambda point: loss(point)[0], start, method=_WITHOUT[method], **options)
        elif method in _WITH_GRADIENT:
            end = optimize.minimize(loss, start, jac=True, method=_WITH_GRADIENT[method], **options)
        else:
            local = {"method": "BFGS", "jac": True} | options
            end = optimize.basinhopping(loss, start, _HOPS, T=1 / scale, stepsize=2.0, minimizer_kwargs=local, seed=0)
    return (end.x if -end.fun * scale > first[0] else start), int(end.nit)

"""How the luck of a period's catch goes with the other errors of a robust design's estimates.

Marked animals count twice there: in the catch, and as recaptures. When more are caught by chance, the estimate of
capture rises with the catch, and abundance moves less than the fit's own errors say.
"""

import numpy as np

from ddml.arrays import Array
from ddml.core.fit import Fit
from ddml.inference.complex_step import jacobian
from ddml.inference.matrices import dense
from ddml.terms.captures.data import Captures


def luck_of_catches(fit: Fit[Captures], groups: Array) -> Array | None:
    """The covariance of each period's catch, over its chance, with each of the fit's independent errors.

    It is None if the recaptures are not a term of their own, as where animals keep a hidden class for life.
    """
    problem = fit.problem
    if "recaptures" not in (terms := dict(zip(problem.description.terms, problem.terms, strict=True))):
        return None
    term, statistics = terms["recaptures"]

    def surplus(points: Array) -> Array:
        """The marked animals that were caught beyond those expected, over their chance. It is a score."""
        values = problem.values(points)
        slopes = term.evaluate(statistics, values, 0.0)[1]["recapture"]
        return np.asarray((slopes * (1 - values["recapture"]))[:, :, groups].sum(axis=2))

    # The covariance of a score with the estimates is minus its derivative, times their own covariance.
    later = -dense(fit.solution.errors(np.nan_to_num(jacobian(surplus, fit.point, problem.cost))))
    return np.vstack([np.zeros(later.shape[1]), later])

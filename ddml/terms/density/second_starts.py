"""Second starts for the density model.

Its likelihood often has two maxima. In one the population is pulled back from yearly shocks. In the other
there are no shocks, and the slope bends a smooth curve through the data. A search that starts with a large
variance of growth finds the first, and one that starts from the fit without density tends to the second.
The real data and each resample get both, so that their statistics mean the same. Growth without a
random effect has two maxima as well, and gets a second start at a negative slope.
"""

import numpy as np

from ddml.core.problem import Problem
from ddml.inference.laplace import Laplace, Marginal
from ddml.inference.refitting import refit, with_typical_sds
from ddml.terms.captures.data import Captures
from ddml.terms.density.feedback import feedback_of

# In coordinates: a deviation of growth this small may trap a search.
_SMALL_SD = 0.15
# A slope this many errors below 0 has no second maximum that starts from 0.
_CLEAR = 2.5


def from_null(problem: Problem[Captures], laplace: Laplace, found: Marginal) -> Marginal | None:
    """The maximum that lies nearest to the fit without density on growth, unless `found` is clear of it."""
    design, driver = problem.design, feedback_of(problem).driver
    slopes = design.slopes.get(driver, [])
    if not slopes:
        return None
    if not design.sds_of(driver):
        return _from_negative(laplace, found, slopes[0], quick=False)
    outer = laplace.outer(design.size)
    variances = np.diag(np.linalg.pinv(laplace.information(found)[np.ix_(outer, outer)]))
    if np.all(found.point[slopes] < -_CLEAR * np.sqrt(np.abs(variances[np.searchsorted(outer, slopes)]))):
        return None
    null = refit(laplace, found, dict.fromkeys(slopes, 0.0), quick=True)
    return None if null is None else refit(laplace, null, {})


def freed(problem: Problem[Captures], laplace: Laplace, null: Marginal) -> Marginal | None:
    """The quick fit of a resample's full model, given that of its null."""
    design, driver = problem.design, feedback_of(problem).driver
    found = [refit(laplace, null, {}, quick=True)]
    if found[0] is not None and found[0].value < null.value + 0.03:
        # The null may sit on a shoulder, which only a careful search leaves.
        found[0] = refit(laplace, found[0], {})
    if np.any(null.point[design.sds_of(driver)] < _SMALL_SD):
        found.append(refit(laplace, with_typical_sds(laplace, null.point, laplace.sds), {}, quick=True))
    if not design.sds_of(driver) and driver in design.slopes:
        found.append(_from_negative(laplace, null, design.slopes[driver][0], quick=True))
    return max(filter(None, found), key=lambda marginal: marginal.value, default=None)


def _from_negative(laplace: Laplace, near: Marginal, slope: int, *, quick: bool) -> Marginal | None:
    held = refit(laplace, near.point, {slope: -1.0}, quick=True)
    return None if held is None else refit(laplace, held, {}, quick=quick)

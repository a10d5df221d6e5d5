"""Second starts for the density model.

Its likelihood often has two maxima. In one the population is pulled back from yearly shocks. In the other
there are no shocks, and the slope bends a smooth curve through the data. A search that starts with a large
variance of growth finds the first, and one that starts from the fit without density tends to the second.
The real data and each resample get both, so that their statistics mean the same. Growth without a
random effect has two maxima as well, and gets a second start at a negative slope.
"""

import numpy as np

from ddml.core.problem import Problem
from ddml.inference.mixed.information import information
from ddml.inference.mixed.laplace import Laplace, Marginal
from ddml.inference.mixed.refitting import QUICK_MODE, keep_higher, refit, refit_from, with_typical_sds
from ddml.inference.stacks import joined, rows_of, set_rows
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
    variances = np.diag(np.linalg.pinv(information(laplace.roles, found)[0], hermitian=True))
    if np.all(
        found.point[0, slopes] < -_CLEAR * np.sqrt(np.abs(variances[np.searchsorted(laplace.roles.outer, slopes)]))
    ):
        return None
    null = refit(laplace, found, dict.fromkeys(slopes, 0.0), quick=True)
    return refit(laplace, null, {}) if null.is_found[0] else None


def freed(problem: Problem[Captures], laplace: Laplace, null: Marginal) -> Marginal:
    """The quick fits of resamples' full models, given those of their nulls."""
    design, driver, n_rows = problem.design, feedback_of(problem).driver, len(null.value)
    starts, trapped = [null], np.flatnonzero((null.point[:, design.sds_of(driver)] < _SMALL_SD).any(axis=1))
    if len(trapped):
        shaken = with_typical_sds(laplace, null.point[trapped], laplace.roles.sds)
        starts.append(laplace.rough(QUICK_MODE).at(shaken, null.study[trapped]))
    both = refit(laplace, joined(starts), {}, quick=True)
    full, others = rows_of(both, slice(n_rows)), rows_of(both, slice(n_rows, None))
    # The null may sit on a shoulder, which only a careful search leaves.
    if (is_near := full.peak < null.peak + 0.03).any():
        set_rows(full, is_near, refit(laplace, rows_of(full, is_near), {}))
    keep_higher(full, trapped, others)
    if not design.sds_of(driver) and driver in design.slopes:
        keep_higher(full, np.arange(n_rows), _from_negative(laplace, null, design.slopes[driver][0], quick=True))
    return full


def _from_negative(laplace: Laplace, near: Marginal, slope: int, *, quick: bool) -> Marginal:
    return refit(laplace, refit_from(laplace, near.point, near.study, {slope: -1.0}, quick=True), {}, quick=quick)

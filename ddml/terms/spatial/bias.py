"""The coefficients of entry, corrected for the bias of a small sample (Firth 1993).

A recruit is seen only after its step of dispersal, so the data tell ever less of a slope the steeper it is, and its
estimate has a long tail. The first-order bias is that of a Poisson regression of the recruits that are caught in each
cell (Cordeiro and McCullagh 1991), and it is taken off the model's own score.
"""

from collections.abc import Callable

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Fitted
from ddml.likelihoods.landscape import Needs, disperse
from ddml.terms.spatial.derived import traces
from ddml.terms.spatial.detections import filter_at
from ddml.terms.spatial.surface import Surface
from ddml.terms.spatial.survey import MaskedSurvey

_STEP, _TOLERANCE, _LEAST_CURVATURE, _MOST_STEPS = 1e-3, 1e-3, 1e-6, 50


def corrected_slopes(fit: Fitted[MaskedSurvey]) -> dict[str, tuple[float, float]]:
    """Each slope of entry on density, with its standard error. It is NaN if no corrected estimate is found."""
    design, indices = fit.problem.design, fit.problem.design.slopes.get("entry", [])
    rows, found = design.to_coefficients[indices], None
    with np.errstate(all="ignore"):
        if indices and fit.solution.maximum.converged and fit.solution.curvature.determines(rows).any():
            found = _corrected(fit)
        point, covariance = found or (np.nan * fit.point, np.nan * fit.solution.maximum.hessian)
        errors = np.sqrt(np.diag(rows @ covariance @ rows.T) * fit.solution.c_hat)
    is_known = fit.solution.curvature.determines(rows) & np.isfinite(errors) if found else False
    values, errors = np.where(is_known, [rows @ point, errors], np.nan)
    return {design.names[index]: (value, se) for index, value, se in zip(indices, values, errors, strict=True)}


def _corrected(fit: Fitted[MaskedSurvey]) -> tuple[Array, Array] | None:
    """The point at which the adjusted score is 0, and the covariance there."""
    design, surface, recruits = fit.problem.design, Surface(fit.problem), _recruits(fit)
    own, point, last, pace = np.arange(design.size)[design.slices["entry"]], fit.point, 0 * fit.point, 1.0
    added, here = _adjustment(recruits, point, own)
    # The information on entry changes fast with its slope, and the rest is taken to stay as at the maximum.
    rest, score = -fit.solution.maximum.hessian, np.zeros(design.size)
    rest[np.ix_(own, own)] -= here
    for _ in range(_MOST_STEPS):
        information = rest.copy()
        information[np.ix_(own, own)] += here
        score[own] += added
        if not np.isfinite(information + score).all():
            break
        sizes, axes = np.linalg.eigh(information)
        covariance = axes / np.maximum(np.abs(sizes), _LEAST_CURVATURE) @ axes.T
        if (step := covariance @ score) @ score < _TOLERANCE:
            return point + step, covariance
        pace = pace / 2 if last @ score < 0 else min(1.0, 1.5 * pace)
        last = pace * step / max(1.0, np.abs(step).max())
        point = point + last
        score, (added, here) = surface(point)[1].copy(), _adjustment(recruits, point, own)
    return None


def _recruits(fit: Fitted[MaskedSurvey]) -> Callable[[Array], Array]:
    """The recruits that are expected to be caught in each year, group and cell, with the fit's densities and pool."""
    years, problem = fit.remembered(traces), fit.problem

    def expected(point: Array) -> Array:
        forward, parts = filter_at(problem, point), []
        for t, interval in enumerate(problem.layout.intervals):
            entering = years[t].waiting * forward.entry.entry(t, years[t].density[:1], interval, forward.has_pool)[0]
            sigmas, appeal = forward.values.sigma * interval**0.5, forward.values.centres[t + 1]
            parts.append(disperse(forward.mask, sigmas, appeal, entering, Needs())[0] * years[t + 1].caught)
        return np.ravel(parts)

    return expected


def _adjustment(recruits: Callable[[Array], Array], point: Array, own: Array) -> tuple[Array, Array]:
    """What is added to the score in these coordinates, and the information on them."""
    means, steps = recruits(point), _STEP * np.eye(len(point))[own]
    slopes = np.array([recruits(point + step) - recruits(point - step) for step in steps]) / (2 * _STEP)
    scores = slopes / np.maximum(means, 1e-12 * means.max())
    sizes, axes = np.linalg.eigh(np.nan_to_num(information := scores @ slopes.T))
    # The trace of each mean's second derivatives times the covariance.
    bends = sum(
        (recruits(point + axis @ steps) - 2 * means + recruits(point - axis @ steps)) / (size * _STEP**2)
        for size, axis in zip(sizes, axes.T, strict=True)
        if size > 1e-6 * sizes[-1]
    )
    return (scores * bends).sum(axis=1) / 2, information

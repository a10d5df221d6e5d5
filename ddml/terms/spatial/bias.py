"""The coefficients of entry, corrected for the bias of a small sample (Firth 1993).

A recruit is seen only after its step of dispersal, so the data tell ever less of a slope the steeper it is, and its
estimate has a long tail. The first-order bias is that of a Poisson regression of the recruits that are caught in each
cell (Cordeiro and McCullagh 1991), and it is taken off the model's own score.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Fitted
from ddml.inference.quasi_newton import quasi_climb
from ddml.likelihoods.landscape import Needs, disperse
from ddml.terms.spatial.derived import traces
from ddml.terms.spatial.detections import filter_at
from ddml.terms.spatial.surface import Surface
from ddml.terms.spatial.survey import MaskedSurvey

_STEP, _TOLERANCE, _MOST_ROUNDS, _MOST_STEPS = 1e-3, 1e-3, 8, 30


class Corrected(NamedTuple):
    point: Array
    covariance: Array


def corrected_entry(fit: Fitted[MaskedSurvey]) -> Corrected | None:
    """None if no corrected estimate is found."""
    design, hessian, surface = fit.problem.design, fit.solution.maximum.hessian, Surface(fit.problem)
    own, point, tilt = np.arange(design.size)[design.slices["entry"]], fit.point, np.zeros(design.size)
    recruits, information = _recruits(fit), -hessian
    tilt[own], at_maximum = _adjustment(recruits, point, own)

    def tilted(trial: Array) -> tuple[float, Array]:
        llf, gradient = surface(trial)
        return llf + tilt @ (trial - fit.point), gradient + tilt

    for _ in range(_MOST_ROUNDS):
        end = quasi_climb(tilted, point, -information, np.arange(design.size), _TOLERANCE, _MOST_STEPS)
        if not end.converged:
            return None
        if end.iterations == 0:
            return Corrected(point, np.linalg.pinv(information))
        point, information = end.point, -hessian
        tilt[own], here = _adjustment(recruits, point, own)
        information[np.ix_(own, own)] += here - at_maximum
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
    sizes, axes = np.linalg.eigh(information := scores @ slopes.T)
    # The trace of each mean's second derivatives times the covariance.
    bends = sum(
        (recruits(point + axis @ steps) - 2 * means + recruits(point - axis @ steps)) / (size * _STEP**2)
        for size, axis in zip(sizes, axes.T, strict=True)
        if size > 1e-6 * sizes[-1]
    )
    return (scores * bends).sum(axis=1) / 2, information

"""Errors of single years, sites and other levels of a random effect, with the doubt about its standard deviation.

A short study often puts a deviation at or near 0. At that one value all levels are alike, with hardly any error,
although far larger deviations fit nearly as well. So whatever depends on the levels takes its error from draws of
all the coordinates: it is their root mean square distance from the estimate, on the scale of the interval.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.core.plausible import plausible_modes
from ddml.core.problem import Fitted
from ddml.design.links import LINKS, Link, MultinomialLogit
from ddml.errors import ReliabilityWarning, warn
from ddml.inference.complex_step import in_batches
from ddml.inference.matrices import Matrix, dense, row_norms, unit_vectors
from ddml.inference.mixed.sampling import Effort
from ddml.inference.mixed.scoring import ZERO_SD
from ddml.inference.solution import Quantity, Solution

_N_DRAWS, _EFFORT = 512, Effort(32, 24)
# With more levels than this the deviations are better known, and drawing them would take far longer than the fit.
_MOST_LEVELS = 200
# The delta method serves if every deviation lies this many errors above 0.
_CLEAR = 3.0


class _Draws(NamedTuple):
    """`along` is by (error of the solution, draw), and says how the draws share the coefficients' own errors."""

    points: Array
    along: Array


def allowing_for_deviations(fit: Fitted[Any]) -> Solution:
    """The fit's solution, for estimates of real values."""
    if _can_draw(fit) and _has_vague_deviation(fit):
        return replace(fit.solution, spread=partial(_spread, fit))
    return fit.solution


def takes_deviations_as_known(fit: Fitted[Any]) -> bool:
    """Whether it has levels whose errors lack that doubt."""
    return fit.problem.description.for_estimates is None and len(_levels(fit)) > 0 and not _can_draw(fit)


def _levels(fit: Fitted[Any]) -> Array:
    return np.concatenate([np.empty(0, dtype=int), *(latent for _, latent in fit.problem.design.effects)])


def _can_draw(fit: Fitted[Any]) -> bool:
    is_sound = fit.marginal is not None and fit.solution.maximum.converged and fit.problem.is_analytic
    return bool(is_sound and 0 < len(_levels(fit)) <= _MOST_LEVELS)


def _has_vague_deviation(fit: Fitted[Any]) -> bool:
    design, curvature = fit.problem.design, fit.solution.curvature
    sds = np.array([sd for sd, _ in design.effects])
    rows, sizes = unit_vectors(sds, design.size), np.abs(fit.point[sds])
    return not np.all(
        curvature.determines(rows) & (sizes > np.maximum(_CLEAR * row_norms(curvature.errors(rows)), ZERO_SD))
    )


def _draws(fit: Fitted[Any]) -> _Draws | None:
    design = fit.problem.design
    slopes = [int(index) for indices in design.slopes.values() for index in indices]
    if (modes := plausible_modes(fit, slopes, effort=_EFFORT)) is None:
        warn(
            "The doubt about the standard deviations could not be traced, so the intervals of single years and other "
            "levels are too narrow. Give the model fewer random effects.",
            ReliabilityWarning,
        )
        return None
    points = modes.drawn(_N_DRAWS, np.random.default_rng(0))
    effects = np.append(design.fixed_effects, slopes).astype(int)
    errors = dense(fit.solution.curvature.errors(unit_vectors(effects, design.size)))
    # The nearest matrix with orthonormal rows, so that splitting an error along it keeps its size.
    left, sizes, right = np.linalg.svd(np.linalg.lstsq(errors, (points - fit.point)[:, effects].T)[0], False)
    is_used = sizes > 1e-6 * sizes.max(initial=0.0)
    return _Draws(points, left[:, is_used] @ right[is_used])


def _spread(fit: Fitted[Any], quantity: Quantity, values: Array, gradients: Matrix, cov_root: Matrix) -> Array:
    """Every quantity gets a further error for each draw, so that any two still have a covariance."""
    plain = np.hstack([dense(cov_root), np.zeros((len(values), _N_DRAWS))])
    by_level = (np.abs(dense(gradients)[:, _levels(fit)]) > 0).any(axis=1)
    if not by_level.any() or (draws := fit.remembered(_draws)) is None:
        return plain
    drawn = in_batches(quantity.function, draws.points, fit.problem.cost).reshape(_N_DRAWS, -1)
    root = _distances(quantity.link, values, drawn).T / np.sqrt(_N_DRAWS)
    shared = root @ draws.along.T
    is_drawn = by_level & np.isfinite(root).all(axis=1)
    return np.where(is_drawn[:, None], np.hstack([shared, root - shared @ draws.along]), plain)


def _distances(link: Link, values: Array, drawn: Array) -> Array:
    """Measured on the link's scale where it has one for all the draws, and given in the units of the values."""
    link = LINKS["logit"] if isinstance(link, MultinomialLogit) else link
    centre = link.predictors(values)
    linked = (link.predictors(drawn) - centre) * link.slope(centre, values)
    return np.where(np.isfinite(linked).all(axis=0), linked, drawn - values)

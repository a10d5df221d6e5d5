"""The values of slopes and standard deviations that a fit's data allow, each with its weight."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Fitted
from ddml.core.stack import laplace_of
from ddml.inference.matrices import dense, row_norms, unit_vectors
from ddml.inference.mixed.sampling import Effort, Weighted, weighted_modes

_NEAR_MODE, _MOST_WEAK = 0.1, 4
# In coordinates: beyond the first error a coefficient is far from normal, and beyond the second it is at a boundary.
_WEAK, _LOST = 0.5, 4.0
# The priors are flat, but fall off beyond the estimates as normal curves of these widths in coordinates. On the scale
# of the link they are 0.5 for a standard deviation, and 2 for an intercept.
_SD_TAPER, _EFFECT_TAPER, _SLOPE_TAPER = 1.7, 2.0, 6.0


def plausible_modes(
    fit: Fitted[Any],
    slopes: Sequence[int],
    *,
    at_zero: Sequence[int] = (),
    telling: Sequence[int] = (),
    least_sds: Mapping[int, float] | None = None,
    correction: Callable[[Array], Array] | None = None,
    weight: float = 1.0,
    effort: Effort | None = None,
) -> Weighted | None:
    """Sample the slopes, the deviations, and those of the `telling` coefficients that are weakly determined.

    The other coefficients are integrated out, as in REML, save the slopes held `at_zero`. `correction` is added to the
    log-likelihood, which has this `weight`.
    """
    design, point = fit.problem.design, fit.point.copy()
    effects, least = design.fixed_effects, np.zeros(design.size)
    rows = dense(unit_vectors(effects, design.size))
    errors = np.where(fit.solution.curvature.determines(rows), row_norms(fit.solution.errors(rows)), np.inf)
    is_weak = np.isin(effects, telling) & (errors > _WEAK) & (errors < _LOST)
    weak = effects[is_weak][np.argsort(-errors[is_weak])[:_MOST_WEAK]]
    laplace = laplace_of(replace(fit.problem, weight=weight)).rough(_NEAR_MODE)
    inner = np.union1d(design.latent, np.setdiff1d(effects[errors < _LOST], weak)).astype(int)
    laplace, sds = replace(laplace, roles=replace(laplace.roles, inner=inner)), laplace.roles.sds
    point[list(at_zero)] = 0.0
    for sd, value in (least_sds or {}).items():
        least[sd] = value

    def log_prior(points: Array) -> Array:
        moves, beyond = points - fit.point, np.maximum(points - np.maximum(np.abs(point), least), 0.0)[:, sds]
        scaled = np.hstack([beyond / _SD_TAPER, moves[:, weak] / _EFFECT_TAPER, moves[:, slopes] / _SLOPE_TAPER])
        return (0.0 if correction is None else correction(points)) - (scaled**2).sum(axis=1) / 2

    with np.errstate(all="ignore"):
        return weighted_modes(laplace, point, np.array([*slopes, *weak, *sds], dtype=int), least, log_prior, effort)

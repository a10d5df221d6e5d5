"""From a model with random effects to the maximum of its marginal likelihood."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ddml.arrays import Array
from ddml.design.predictor import TYPICAL_SD
from ddml.errors import ModelError
from ddml.inference.curvature import Curvature
from ddml.inference.laplace import Laplace, Marginal
from ddml.inference.maximum import Maximum
from ddml.inference.solution import Solution
from ddml.models.fitting import identifiability, starting_point

if TYPE_CHECKING:
    from ddml.models.base import FormulaModel

TOLERANCE, MOST_STEPS = 1e-6, 100
# Every gradient is 0 at a standard deviation of 0, so no search may start there.
LEAST_START, NEARLY_ZERO = 0.25, 1e-8


def laplace_of(model: FormulaModel, reml: bool = False) -> Laplace:
    design = model._design
    inner = np.union1d(design.latent, design.fixed_effects) if reml else design.latent
    return Laplace(model._objective(), design.effects, inner)


def refit(laplace: Laplace, start: Array, held: dict[int, float], tolerance: float = TOLERANCE) -> Marginal | None:
    """The maximum from a warm start with some coordinates held, or None if none is reached."""
    point = start.copy()
    for sd, latent in laplace.effects:
        if sd not in held and abs(point[sd]) < LEAST_START:
            point[latent] *= point[sd] / LEAST_START
            point[sd] = LEAST_START
    point[list(held)] = list(held.values())
    free = np.setdiff1d(laplace.outer(len(point)), list(held))
    found, converged, _ = laplace.maximize(point, free, tolerance, MOST_STEPS)
    if not converged:
        point[laplace.precision(len(point)) > 0] = 0.0
        point[[sd for sd in laplace.sds if sd not in held]] = TYPICAL_SD
        found, converged, _ = laplace.maximize(point, free, tolerance, MOST_STEPS)
    return found if converged else None


def solve_mixed(model: FormulaModel, start: Array | None, maxiter: int, reml: bool) -> tuple[Solution, Marginal]:
    design, laplace = model._design, laplace_of(model, reml)
    point = starting_point(model, start, maxiter)
    point[laplace.sds] = np.maximum(np.abs(point[laplace.sds]), LEAST_START)
    outer = laplace.outer(design.size)
    found, converged, iterations = laplace.maximize(point, outer, TOLERANCE, maxiter)
    if found is None:
        raise ModelError(
            "The random effects have no mode at the starting values. "
            + ("REML needs every coefficient to be identifiable and off its boundary. " if reml else "")
            + "Use bounded links, model f instead of lam, or simplify the model."
        )
    if np.any(found.point[laplace.sds] < 0):
        flipped = found.point.copy()
        for sd, latent in laplace.effects:
            flipped[[sd, *latent]] *= np.sign(flipped[sd])
        found = laplace.at(flipped) or found

    generic, null, n_params = identifiability(model)
    hessian = laplace.hessian(found, outer)
    own = Curvature.of(hessian, null.shape[1])
    # A coordinate's error is that of the outer ones, carried through the mode, and its own around the mode.
    lift = np.eye(design.size)[:, outer]
    lift[laplace.inner] = found.follow[:, outer]
    around = np.zeros((design.size, len(laplace.inner)))
    around[laplace.inner] = found.root
    curvature = Curvature(np.column_stack([lift @ own.root, around]), lift @ own.flat)
    converged = converged and bool(np.isfinite(hessian).all())
    maximum = Maximum(found.point, found.value, hessian, converged, iterations, found.point)
    return Solution(maximum, curvature, generic, null, n_params, design.n_cells), found

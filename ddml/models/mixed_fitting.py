"""From a model with random effects to the maximum of its marginal likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ddml.arrays import Array
from ddml.design.predictor import TYPICAL_SD
from ddml.errors import ModelError
from ddml.inference.curvature import Curvature
from ddml.inference.laplace import Laplace, Marginal
from ddml.inference.maximum import Maximum
from ddml.inference.scoring import LEAST_SD, ascend
from ddml.inference.solution import Solution
from ddml.models.fitting import identifiability, starting_point

if TYPE_CHECKING:
    from ddml.models.base import FormulaModel
    from ddml.models.likelihood import CoefficientModel

_TOLERANCE, _MOST_STEPS = 1e-7, 60
# A refit adds its predicted gain, and that leaves an error far below this.
_QUICK_TOLERANCE, _QUICK_MODE = 1e-2, 1.0


def laplace_of(model: CoefficientModel, reml: bool = False) -> Laplace:
    design = model._design
    inner = np.union1d(design.latent, design.fixed_effects) if reml else design.latent
    return Laplace(model._objective(), design.effects, design.latent, inner)


def with_typical_sds(laplace: Laplace, point: Array, sds: list[int]) -> Array:
    cold = np.where(laplace.precision(len(point)) > 0, 0.0, point)
    cold[sds] = TYPICAL_SD
    return cold


def refit(laplace: Laplace, start: Array | Marginal, held: dict[int, float], *, quick: bool = False) -> Marginal | None:
    """The maximum from a warm start with some coordinates held, or None if none is reached."""
    point = start.point.copy() if isinstance(start, Marginal) else start.copy()
    if held:
        indices, values = np.array(list(held)), np.array(list(held.values()))
        point[indices] = values
        start = laplace.predicted(start, indices, values) if isinstance(start, Marginal) else point
    free = np.setdiff1d(laplace.outer(len(point)), list(held))
    tolerance = _QUICK_TOLERANCE if quick else 1e-5
    end = ascend(replace(laplace, near_mode=_QUICK_MODE) if quick else laplace, start, free, tolerance, _MOST_STEPS)
    if not end.converged:
        cold = with_typical_sds(laplace, point, [sd for sd in laplace.sds if sd not in held])
        end = ascend(laplace, cold, free, tolerance, _MOST_STEPS)
    return end.marginal._replace(value=end.marginal.value + end.gain) if end.converged and end.marginal else None


def solve_mixed(
    model: FormulaModel,
    start: Array | None,
    maxiter: int,
    reml: bool,
    rival: Callable[[Laplace, Marginal], Marginal | None] | None = None,
) -> tuple[Solution, Marginal]:
    """`rival` may offer another maximum, given the first."""
    design, laplace = model._design, laplace_of(model, reml)
    point = starting_point(model, start, maxiter)
    point[laplace.sds] = np.maximum(np.abs(point[laplace.sds]), LEAST_SD)
    outer = laplace.outer(design.size)
    rough = ascend(replace(laplace, near_mode=_QUICK_MODE), point, outer, _QUICK_TOLERANCE, maxiter)
    end = ascend(
        laplace, (rough.marginal.point if rough.marginal else point), outer, _TOLERANCE, maxiter - rough.iterations
    )
    has_rivals = False
    if rival and start is None and end.marginal and (other := rival(laplace, end.marginal)):
        lead = other.value - end.marginal.value
        has_rivals = abs(lead) > 0.01
        if lead > (1e-4 if end.converged else 0.0):
            end = ascend(laplace, other.point, outer, _TOLERANCE, maxiter)
    found, converged, iterations = end.marginal, end.converged, rough.iterations + end.iterations
    if found is None:
        raise ModelError(
            "The random effects have no mode. "
            + ("REML needs every coefficient to be identifiable and off its boundary. " if reml else "")
            + model._MODE_CURE
        )
    maximum = Maximum(found.point, found.value, point[:0], converged, iterations, found.point, has_rivals)
    return mixed_solution(model, laplace, found, maximum), found


def mixed_solution(model: FormulaModel, laplace: Laplace, found: Marginal, maximum: Maximum) -> Solution:
    """The solution at a maximum that is known but for its Hessian."""
    design, outer = model._design, laplace.outer(model._design.size)
    generic, null, n_params = identifiability(model)
    hessian = laplace.hessian(found, outer)
    own = Curvature.of(hessian, null.shape[1])
    # A coordinate's error is that of the outer ones, carried through the mode, and its own around the mode.
    lift = np.eye(design.size)[:, outer]
    lift[laplace.inner] = found.follow[:, outer]
    around = np.zeros((design.size, len(laplace.inner)))
    around[laplace.inner] = found.root
    curvature = Curvature(np.column_stack([lift @ own.root, around]), lift @ own.flat)
    maximum = replace(maximum, hessian=hessian, converged=maximum.converged and bool(np.isfinite(hessian).all()))
    return Solution(maximum, curvature, generic, null, n_params, design.n_cells)

"""Second looks at a maximum that has estimates on a boundary."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ddml.arrays import Array
from ddml.design.design import Design, Reals
from ddml.inference.estimates import BOUNDARY
from ddml.inference.maximum import Maximum, Search
from ddml.inference.solution import Neighbour, Solution
from ddml.likelihoods.terms import Evaluation, log_term
from ddml.models.quantities import modelled

if TYPE_CHECKING:
    from ddml.models.base import FormulaModel

_MOST_RETREATS, _MOST_STEPS = 3, 50
# The log-likelihood that each estimate may give up to leave its boundary.
_PULL = 0.1


def released(model: FormulaModel, search: Search, maximum: Maximum) -> Maximum:
    """A better maximum, if this one only seems to lie on a boundary."""
    for _ in range(_MOST_RETREATS * model._IS_ANALYTIC):
        with np.errstate(all="ignore"):
            point = model._design.retreat(lambda reals: model._kernel(reals, 0.0), maximum.point)
        if np.array_equal(point, maximum.point) or search.objective(point)[0] == -np.inf:
            break
        other = search.maximize(point, [], 0)
        if other.llf < maximum.llf + 1e-6:
            break
        maximum = replace(other, has_rivals=maximum.has_rivals)
    return maximum


def loosened(model: FormulaModel, solution: Solution) -> Neighbour | None:
    """A point that fits almost as well, with each boundary estimate drawn inside.

    Errors treat such estimates as known. Where a nearly flat ridge ends at the boundary, that makes the
    errors of everything else on the ridge far too small, and this point shows it.
    """
    design, maximum = model._design, solution.maximum
    pulls = {name: pull for name in design.blocks if (pull := _pulls(model, solution, name)).any()}
    if not pulls:
        return None

    objective, kernel = model._objective(), pull_kernel(design, pulls)

    def function(points: Array, barrier: float) -> tuple[Array, Array]:
        (values, gradients), extra = objective.function(points, barrier), design.evaluate(kernel, points)
        return values + extra[0], gradients + extra[1]

    pulled = replace(objective, function=function)
    point = Search(pulled, _MOST_STEPS, model._has_walls).approach(maximum.inside).point
    return Neighbour(point, maximum.llf - objective(point)[0])


def pull_kernel(design: Design, pulls: dict[str, Array]) -> Callable[[Reals], Evaluation]:
    """A term that draws cells off their limits: log(x (1 - x)) on a chance, and log(x / (1 + x)) on anything else."""

    def kernel(reals: Reals) -> Evaluation:
        llf, gradient = np.zeros(1), {name: np.zeros_like(values) for name, values in reals.items()}
        for name, pull in pulls.items():
            sign = 1 if design.blocks[name].parameter.is_chance else -1
            low, d_low = log_term(pull, np.where(pull > 0, reals[name], 0.5), 0.0)
            high, d_high = log_term(pull, np.where(pull > 0, 1 - sign * reals[name], 0.5), 0.0)
            llf, gradient[name] = llf + low + sign * high, d_low - d_high
        return llf, gradient

    return kernel


def _pulls(model: FormulaModel, solution: Solution, name: str) -> Array:
    """A weight for each cell, which sums to the pull over each row that is on a boundary."""
    design, block = model._design, model._design.blocks[name]
    values = design.rows(name, solution.maximum.point[None])[0]
    at_limit = (values < 1e-3) | (block.parameter.is_chance & (values > 1 - 1e-3))
    if at_limit[: block.n_free].any():
        at_limit[block.order] &= solution.estimates(modelled(design, name)).status == BOUNDARY
    at_limit[block.n_free :] = False
    return (_PULL * at_limit)[block.index] / np.bincount(block.index.ravel())[block.index]

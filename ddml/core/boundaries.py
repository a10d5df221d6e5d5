"""Second looks at a maximum that has estimates on a boundary."""

from dataclasses import replace
from typing import Any

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Problem
from ddml.core.quantities import modelled
from ddml.inference.estimates import BOUNDARY
from ddml.inference.maximum import Maximum, Search
from ddml.inference.solution import Neighbour, Solution

_MOST_RETREATS, _MOST_STEPS = 3, 50
# The log-likelihood that each estimate may give up to leave its boundary.
_PULL = 0.1


def off_false_boundaries(problem: Problem[Any], search: Search, maximum: Maximum) -> Maximum:
    """A better maximum, if this one only seems to lie on a boundary."""
    for _ in range(_MOST_RETREATS * problem.is_analytic):
        with np.errstate(all="ignore"):
            point = problem.design.retreat(problem.kernel, maximum.point)
        if np.array_equal(point, maximum.point) or search.objective(point)[0] == -np.inf:
            break
        other = search.maximize(point, [], 0)
        if other.llf < maximum.llf + 1e-6:
            break
        maximum = replace(other, is_multimodal=maximum.is_multimodal)
    return maximum


def interior_neighbour(problem: Problem[Any], solution: Solution) -> Neighbour | None:
    """A point that fits almost as well, with each boundary estimate drawn inside.

    Errors treat such estimates as known. Where a nearly flat ridge ends at the boundary, that makes the
    errors of everything else on the ridge far too small, and this point shows it.
    """
    design, maximum, objective = problem.design, solution.maximum, problem.objective
    pulls = {name: pull for name in design.blocks if (pull := _pulls(problem, solution, name)).any()}
    if not pulls:
        return None

    def function(points: Array, barrier: float) -> tuple[Array, Array]:
        values, gradients = objective.function(points, barrier)
        extra = design.evaluate(lambda reals: problem.pull_inside(pulls, reals), points)
        return values + extra[0], gradients + extra[1]

    search = Search(replace(objective, function=function), _MOST_STEPS, problem.is_constrained)
    point = search.approach(maximum.inside).point
    return Neighbour(point, maximum.llf - objective(point)[0])


def _pulls(problem: Problem[Any], solution: Solution, name: str) -> Array:
    """A weight for each cell, which sums to the pull over each row that is on a boundary."""
    design, block = problem.design, problem.design.blocks[name]
    values = design.rows(name, solution.maximum.point[None])[0]
    at_limit = (values < 1e-3) | (block.parameter.is_chance & (values > 1 - 1e-3))
    if at_limit[: block.n_free].any():
        at_limit[block.order] &= solution.estimates(modelled(design, name)).status == BOUNDARY
    at_limit[block.n_free :] = False
    return (_PULL * at_limit)[block.index] / np.bincount(block.index.ravel())[block.index]

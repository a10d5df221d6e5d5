"""From a problem to its fit: by maximum likelihood, or with random effects by Laplace's approximation."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from ddml.arrays import Array
from ddml.core.boundaries import off_false_boundaries
from ddml.core.fit import Fit
from ddml.core.parts import Data
from ddml.core.problem import Problem
from ddml.errors import ModelError
from ddml.inference.complex_step import jacobian
from ddml.inference.curvature import Curvature, null_space
from ddml.inference.laplace import Laplace, Marginal
from ddml.inference.maximum import Maximum, Search, highest
from ddml.inference.newton import Climb
from ddml.inference.numerical import with_jacobian
from ddml.inference.refitting import QUICK_MODE, QUICK_TOLERANCE, refit
from ddml.inference.scoring import LEAST_SD, ascend
from ddml.inference.solution import Solution

_MOST_CAUTION, _FURTHER_STARTS, _MOST_TRIES, _TOLERANCE = 6, 4, 40, 1e-7
# Further starts are tried up to this size of model, in coefficients times cells; and up to the second size
# if there are under ten observations a coefficient.
_CHEAP, _CHEAP_IF_SPARSE = 5_000, 100_000
# With so many cells, one Hessian costs as much as a whole search by gradients.
_MANY_CELLS = 10_000


def estimate(problem: Problem[Data], start: Array | None = None, maxiter: int = 500, reml: bool = False) -> Fit[Data]:
    search = problem.description.search
    if search.maximise is not None:
        return _taken_as_identified(*search.maximise(problem, starting_point(problem, start, maxiter), maxiter))
    fit = _marginal(problem, start, maxiter, reml) if _is_marginal(problem) else _ordinary(problem, start, maxiter)
    maximum = fit.solution.maximum
    if search.relabelled is None or (in_order := search.relabelled(problem, maximum)) is maximum:
        return fit
    return restored(problem, in_order, reml)[0]


def restored(problem: Problem[Data], maximum: Maximum, reml: bool) -> tuple[Fit[Data], float]:
    """The fit at a maximum that is known but for its Hessian, and the log-likelihood that it has now."""
    if (maximise := problem.description.search.maximise) is not None:
        problem, found = maximise(problem, maximum.point, 0)
        return _taken_as_identified(problem, replace(maximum, hessian=found.hessian)), found.llf
    if not _is_marginal(problem):
        hessian = replace(problem.objective, barrier=maximum.barrier).hessian(maximum.point)
        return _with_curvature(problem, replace(maximum, hessian=hessian)), problem.objective(maximum.point)[0]
    if (mode := problem.laplace(reml).at(maximum.point)) is None:
        raise ModelError("the random effects have no mode at the saved estimates. Fit the model again.")
    return _with_modes(problem, mode._replace(point=maximum.point), maximum, reml), mode.value


def starting_point(problem: Problem[Any], given: Array | None, maxiter: int) -> Array:
    if not isinstance(maxiter, Integral) or maxiter < 1:
        raise ModelError(f"maxiter is {maxiter!r}. Give a whole number of at least 1.")
    if given is not None:
        if problem.objective(given)[0] == -np.inf:
            raise ModelError("start_params give some history a probability of 0 or less. Leave them out.")
        return given.copy()
    for caution in range(_MOST_CAUTION):
        if problem.objective(start := problem.start(caution))[0] > -np.inf:
            return start
    explain = problem.description.search.explain
    raise ModelError(
        (explain and explain(problem))
        or "No starting values give every history a positive probability. Check that the fixed values, "
        "offsets and links allow these data, and that a typical interval is not far from 1."
    )


def _is_marginal(problem: Problem[Any]) -> bool:
    # A test of density refits by Laplace's method, which serves a model without random effects too.
    return problem.design.is_mixed or problem.description.density is not None


def _ordinary(problem: Problem[Data], given: Array | None, maxiter: int) -> Fit[Data]:
    design, objective, rng = problem.design, problem.objective, np.random.default_rng(0)
    start, is_multimodal = starting_point(problem, given, maxiter), problem.description.search.is_multimodal
    search = Search(objective, maxiter, problem.is_constrained)
    budget = _CHEAP_IF_SPARSE if problem.data.nobs < 10 * len(start) else _CHEAP
    n_tries = _MOST_TRIES if given is None and (is_multimodal or len(start) * design.n_cells <= budget) else 0

    def others() -> Iterator[Array]:
        scattered = (start + design.jitter(rng, 2.0) for _ in range(n_tries))
        return islice((point for point in scattered if objective(point)[0] > -np.inf), _FURTHER_STARTS)

    if objective.cost >= _MANY_CELLS and len(start) and (quick := search.by_gradient(start)).converged:
        further = map(search.by_gradient, others() if is_multimodal else ())
        # A sharp maximum proves that every coefficient is identifiable.
        return _taken_as_identified(problem, highest([quick, *(found for found in further if found.converged)]))
    rank = _identifiability(problem)
    found = search.maximize(start, others(), rank[1].shape[1], thorough=is_multimodal)
    maximum = off_false_boundaries(problem, search, found)
    if given is not None and maximum.llf < (height := objective(given)[0]) - 1e-7:
        # The first stage keeps off boundaries, and so may leave a start that was better.
        maximum = max(maximum, search.finish(Climb(given, height, False, 0)), key=lambda end: end.llf)
    return _with_curvature(problem, maximum, rank)


def _marginal(problem: Problem[Data], given: Array | None, maxiter: int, reml: bool) -> Fit[Data]:
    laplace, search, point = problem.laplace(reml), problem.description.search, starting_point(problem, given, maxiter)
    point[laplace.sds] = np.maximum(np.abs(point[laplace.sds]), LEAST_SD)
    outer, is_multimodal = laplace.outer(len(point)), False
    rough = ascend(replace(laplace, near_mode=QUICK_MODE), point, outer, QUICK_TOLERANCE, maxiter)
    point = rough.marginal.point if rough.marginal else point
    end = ascend(laplace, point, outer, _TOLERANCE, maxiter - rough.iterations)
    second_maximum = search.second_maximum or _without_variance
    if given is None and end.marginal and (other := second_maximum(problem, laplace, end.marginal)):
        lead = other.value - end.marginal.value
        is_multimodal = abs(lead) > 0.01
        if lead > (1e-4 if end.converged else 0.0):
            end = ascend(laplace, other.point, outer, _TOLERANCE, maxiter)
    if (found := end.marginal) is None:
        restricted = "REML needs every coefficient to be identifiable and off its boundary. " * reml
        raise ModelError(f"The random effects have no mode. {restricted}{search.advice}")
    steps = rough.iterations + end.iterations
    maximum = Maximum(found.point, found.value, point[:0], end.converged, steps, found.point, is_multimodal)
    return _with_modes(problem, found, maximum, reml)


def _without_variance(problem: Problem[Any], laplace: Laplace, found: Marginal) -> Marginal | None:
    """Beside many fixed effects, there is often a second maximum at which no random effect varies."""
    if not np.any(found.point[laplace.sds] > 10 * LEAST_SD):
        return None
    other = refit(laplace, found, dict.fromkeys(laplace.sds, LEAST_SD), quick=True)
    return other if other is not None and other.value > found.value else None


def _identifiability(problem: Problem[Any]) -> tuple[Array, Array, int]:
    """A generic point, the directions that the model cannot identify there, and the number of parameters."""
    design, generic = problem.design, _generic_point(problem)
    coefficients = np.setdiff1d(design.outer, [*(sd for sd, _ in design.effects), *design.nuisance])
    embedding = np.eye(design.size)[coefficients]

    def unidentified(as_released: bool) -> Array:
        def expected(steps: Array) -> Array:
            return problem.expectation(problem.values(generic + steps @ embedding), len(steps), as_released)

        function, precision = (expected, 1e-9) if problem.is_analytic else (with_jacobian(expected), 1e-7)
        slopes = jacobian(function, np.zeros(len(coefficients)), problem.objective.cost)
        return embedding.T @ null_space(slopes, precision)

    # An occasion without releases costs a parameter, but confounds only what the Hessian then shows flat:
    # a capture probability of 0 there is a boundary.
    with np.errstate(all="ignore"):
        values = problem.values(generic[None])
        all_released = np.array_equal(problem.expectation(values, 1), problem.expectation(values, 1, as_released=True))
    null = unidentified(False)
    n_lost = (null if all_released else unidentified(True)).shape[1]
    return generic, null, len(design.names) - len(design.nuisance) - n_lost


def _generic_point(problem: Problem[Any]) -> Array:
    return problem.start(None) + problem.design.jitter(np.random.default_rng(0), 0.3)


def _taken_as_identified(problem: Problem[Data], maximum: Maximum) -> Fit[Data]:
    size = len(maximum.point)
    return _with_curvature(problem, maximum, (_generic_point(problem), np.empty((size, 0)), size))


def _with_curvature(
    problem: Problem[Data], maximum: Maximum, rank: tuple[Array, Array, int] | None = None
) -> Fit[Data]:
    generic, null, n_params = rank or _identifiability(problem)
    curvature = Curvature.of(maximum.hessian, null.shape[1])
    return Fit(problem, Solution(maximum, curvature, generic, null, n_params, problem.design.n_cells))


def _with_modes(problem: Problem[Data], found: Marginal, maximum: Maximum, reml: bool) -> Fit[Data]:
    laplace, size = problem.laplace(reml), problem.design.size
    hessian = laplace.hessian(found, outer := laplace.outer(size))
    maximum = replace(maximum, hessian=hessian, converged=maximum.converged and bool(np.isfinite(hessian).all()))
    solution = _with_curvature(problem, maximum).solution
    # A coordinate's error is that of the outer ones, carried through the mode, and its own around the mode.
    lift, around = np.eye(size)[:, outer], np.zeros((size, len(laplace.inner)))
    lift[laplace.inner], around[laplace.inner] = found.follow[:, outer], found.root
    curvature = Curvature(np.column_stack([lift @ solution.curvature.root, around]), lift @ solution.curvature.flat)
    return Fit(problem, replace(solution, curvature=curvature), found, reml)

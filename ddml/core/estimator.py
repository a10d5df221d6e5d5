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
from ddml.core.stack import laplace_of
from ddml.design.limits import check_crossed_levels
from ddml.errors import ModelError
from ddml.inference.blocks import Blocks
from ddml.inference.curvature import Curvature, Modes
from ddml.inference.maximum import Maximum, Search, highest
from ddml.inference.mixed.information import marginal_hessian
from ddml.inference.mixed.laplace import Laplace, Marginal
from ddml.inference.mixed.refitting import QUICK_MODE, QUICK_TOLERANCE, refit, rescue
from ddml.inference.mixed.scoring import LEAST_SD, ascend
from ddml.inference.newton import Climb
from ddml.inference.numerical import with_jacobian
from ddml.inference.sensitivities import GroupedRows
from ddml.inference.solution import Solution

_MOST_CAUTION, _FURTHER_STARTS, _MOST_TRIES, _TOLERANCE = 6, 4, 40, 1e-7
# Further starts are tried up to this size of model, in coefficients times cells; and up to the second size
# if there are under ten observations a coefficient.
_CHEAP, _CHEAP_IF_SPARSE = 5_000, 100_000
# A search by Laplace's method that takes more steps than this is creeping, and is better started anew.
_LONGEST = 100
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
    if not (mode := laplace_of(problem, reml).at(maximum.point[None])).is_found[0]:
        raise ModelError("the random effects have no mode at the saved estimates. Fit the model again.")
    return _with_modes(problem, mode._replace(point=maximum.point[None]), maximum, reml), mode.value.item()


def starting_point(problem: Problem[Any], given: Array | None, maxiter: int) -> Array:
    if not isinstance(maxiter, Integral) or maxiter < 1:
        raise ModelError(f"maxiter is {maxiter!r}. Give a whole number of at least 1.")
    if given is not None:
        if problem.objective(given)[0] == -np.inf:
            raise ModelError("start_params give some history a probability of 0 or less. Leave them out.")
        return given.copy()
    if problem.description.search.maximise is not None:
        # Its gradients are dear, so such a search checks the start itself.
        return problem.start(0)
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

    if (
        objective.cost >= _MANY_CELLS
        and len(start)
        and not objective.blocks
        and (quick := search.by_gradient(start)).converged
    ):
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
    laplace, search, point = (
        laplace_of(problem, reml),
        problem.description.search,
        starting_point(problem, given, maxiter),
    )
    sds, outer, is_multimodal = laplace.roles.sds, laplace.roles.outer, False
    check_crossed_levels(Blocks.of(problem.groups, problem.design.latent).n_directions)
    point[sds] = np.maximum(np.abs(point[sds]), LEAST_SD)
    quick = laplace.rough(QUICK_MODE)
    rough = ascend(quick, quick.at(point[None]), outer, QUICK_TOLERANCE, min(maxiter, _LONGEST))
    end = ascend(
        laplace, laplace.at(rough.marginal.point), outer, _TOLERANCE, min(maxiter - rough.iterations[0], _LONGEST)
    )
    if rough.iterations[0] + end.iterations[0] < maxiter:
        rescue(laplace, end, point[None], outer, _TOLERANCE)
    if not end.marginal.is_found[0]:
        restricted = "REML needs every coefficient to be identifiable and off its boundary. " * reml
        raise ModelError(f"The random effects have no mode. {restricted}{search.advice}")
    second_maximum = search.second_maximum or _without_variance
    if given is None and (other := second_maximum(problem, laplace, end.marginal)) is not None:
        lead = (other.peak - end.marginal.value).item()
        is_multimodal = abs(lead) > 0.01
        if lead > (1e-4 if end.converged[0] else 0.0) and (start := laplace.at(other.point)).is_found[0]:
            further = ascend(laplace, start, outer, _TOLERANCE, min(maxiter, _LONGEST))
            end = further if further.converged[0] or not end.converged[0] else end
    found, steps, point = end.marginal, (rough.iterations + end.iterations).item(), end.marginal.point[0]
    maximum = Maximum(point, found.value.item(), point[:0], end.converged.item(), steps, point, is_multimodal)
    return _with_modes(problem, found, maximum, reml)


def _without_variance(problem: Problem[Any], laplace: Laplace, found: Marginal) -> Marginal | None:
    """Beside many fixed effects, there is often a second maximum at which no random effect varies."""
    if not np.any(found.point[0, laplace.roles.sds] > 10 * LEAST_SD):
        return None
    other = refit(laplace, found, dict.fromkeys(laplace.roles.sds, LEAST_SD), quick=True)
    return other if other.peak > found.peak else None


def _identifiability(problem: Problem[Any]) -> tuple[Array, Array, int]:
    """A generic point, the directions that the model cannot identify there, and the number of parameters."""
    design, generic = problem.design, problem.generic_point
    coefficients = np.setdiff1d(design.outer, [*(sd for sd, _ in design.effects), *design.nuisance])
    blocks = Blocks.of(problem.groups, coefficients)

    def unidentified(as_released: bool) -> Array:
        def expected(points: Array) -> Array:
            return problem.expectation(problem.values(points), len(points), as_released)

        function, precision = (expected, 1e-9) if problem.is_analytic else (with_jacobian(expected), 1e-7)
        return GroupedRows.of(function, blocks, problem.objective.cost, generic).null_space(generic, precision)

    # An occasion without releases costs a parameter, but confounds only what the Hessian then shows flat:
    # a capture probability of 0 there is a boundary.
    with np.errstate(all="ignore"):
        values = problem.values(generic[None])
        all_released = np.array_equal(problem.expectation(values, 1), problem.expectation(values, 1, as_released=True))
    null = unidentified(False)
    n_lost = (null if all_released else unidentified(True)).shape[1]
    return generic, null, len(design.names) - len(design.nuisance) - n_lost


def _taken_as_identified(problem: Problem[Data], maximum: Maximum) -> Fit[Data]:
    size = len(maximum.point)
    return _with_curvature(problem, maximum, (problem.generic_point, np.empty((size, 0)), size))


def _with_curvature(
    problem: Problem[Data], maximum: Maximum, rank: tuple[Array, Array, int] | None = None
) -> Fit[Data]:
    generic, null, n_params = rank or _identifiability(problem)
    curvature = Curvature.of(maximum.hessian, null.shape[1], None if _is_marginal(problem) else problem.blocks)
    return Fit(problem, Solution(maximum, curvature, generic, null, n_params, problem.design.n_cells, problem.blocks))


def _outer_hessian(laplace: Laplace, found: Marginal) -> Array:
    """A deviation at its bound stands for 0, where by symmetry it is tied to no other coordinate."""
    hessian, roles = marginal_hessian(laplace, found), laplace.roles
    is_zero = np.isin(roles.outer, roles.sds) & (np.abs(found.point[0, roles.outer]) < 1.5 * LEAST_SD)
    return np.where(is_zero | is_zero[:, None], -np.diag(np.abs(hessian.diagonal())), hessian)


def _with_modes(problem: Problem[Data], found: Marginal, maximum: Maximum, reml: bool) -> Fit[Data]:
    roles = (laplace := laplace_of(problem, reml)).roles
    hessian = _outer_hessian(laplace, found)
    is_saddle = np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).max(initial=0.0) > 0.01
    if maximum.converged and is_saddle and (sharp := laplace.exact().at(found.point)).is_found[0]:
        hessian = _outer_hessian(laplace.exact(), sharp)
    maximum = replace(maximum, hessian=hessian, converged=maximum.converged and bool(np.isfinite(hessian).all()))
    solution = _with_curvature(problem, maximum).solution
    around = found.root.matrix(roles.inner_blocks)
    modes = Modes(roles.outer, around, around.T @ roles.blocks.matrix(found.hessian)[:, roles.outer])
    curvature = replace(solution.curvature, modes=modes)
    return Fit(problem, replace(solution, curvature=curvature), found, reml)

"""From a model to its maximum and the number of its identifiable parameters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from ddml.arrays import Array
from ddml.errors import ModelError, choices, label
from ddml.inference.complex_step import jacobian
from ddml.inference.curvature import Curvature, null_space
from ddml.inference.maximum import Maximum, Search, highest
from ddml.inference.newton import Climb
from ddml.inference.optimisers import METHODS, NEWTON, optimised
from ddml.inference.solution import Solution
from ddml.models.boundaries import released
from ddml.models.starts import GENERIC, rough_rates

if TYPE_CHECKING:
    from ddml.models.base import FormulaModel

_MOST_CAUTION, _FURTHER_STARTS, _MOST_TRIES = 6, 4, 40
# Further starts are tried up to this size of model, in coefficients times cells; and up to the second size
# if there are under ten observations a coefficient.
_CHEAP, _CHEAP_IF_SPARSE = 5_000, 100_000
# With so many cells, one Hessian costs as much as a whole search by gradients.
_MANY_CELLS = 10_000


def solve(model: FormulaModel, start: Array | None, maxiter: int) -> Solution:
    design, objective, rng = model._design, model._objective(), np.random.default_rng(0)
    own = starting_point(model, start, maxiter)
    search = Search(objective, maxiter, model._has_walls)
    budget = _CHEAP_IF_SPARSE if model.nobs < 10 * len(own) else _CHEAP
    n_tries = _MOST_TRIES if start is None and (model._has_rivals or len(own) * design.n_cells <= budget) else 0

    def others() -> Iterator[Array]:
        scattered = (own + design.jitter(rng, 2.0) for _ in range(n_tries))
        return islice((point for point in scattered if objective(point)[0] > -np.inf), _FURTHER_STARTS)

    if objective.cost >= _MANY_CELLS and len(own) and (quick := search.by_gradient(own)).converged:
        rivals = map(search.by_gradient, others() if model._has_rivals else ())
        quick = highest([quick, *(found for found in rivals if found.converged)])
        # A sharp maximum proves that every coefficient is identifiable.
        return Solution(
            quick,
            Curvature.of(quick.hessian, 0),
            generic_point(model),
            np.empty((len(own), 0)),
            len(own),
            design.n_cells,
        )
    generic, null, n_params = identifiability(model)
    maximum = released(model, search, search.maximize(own, others(), null.shape[1], thorough=model._has_rivals))
    if start is not None and maximum.llf < (height := objective(start)[0]) - 1e-7:
        # The first stage keeps off boundaries, and so may leave a start that was better.
        maximum = max(maximum, search.finish(Climb(start, height, False, 0)), key=lambda own: own.llf)
    curvature = Curvature.of(maximum.hessian, null.shape[1])
    return Solution(maximum, curvature, generic, null, n_params, design.n_cells)


def identifiability(model: FormulaModel) -> tuple[Array, Array, int]:
    """A generic point, the directions that the model cannot identify there, and the number of parameters."""
    design = model._design
    generic = generic_point(model)
    coefficients = np.setdiff1d(design.outer, [*(sd for sd, _ in design.effects), *design.nuisance])
    embedding = np.eye(design.size)[coefficients]

    def unidentified(releases: Array) -> Array:
        def observables(steps: Array) -> Array:
            return model._observables(design.reals(generic + steps @ embedding), releases)

        slopes = jacobian(model._differentiable(observables), np.zeros(len(coefficients)), model._objective().cost)
        return embedding.T @ null_space(slopes, 1e-9 if model._IS_ANALYTIC else 1e-7)

    # An occasion without releases costs a parameter, but confounds only what the Hessian then shows flat:
    # a capture probability of 0 there is a boundary.
    possible, observed = model._release_patterns()
    null = unidentified(possible)
    n_lost = (null if np.array_equal(possible[:-1], observed[:-1]) else unidentified(observed)).shape[1]
    return generic, null, len(design.names) - len(design.nuisance) - n_lost


def restored(model: FormulaModel, maximum: Maximum) -> Solution:
    """The solution at a maximum that is known but for its Hessian."""
    generic, null, n_params = identifiability(model)
    hessian = replace(model._objective(), barrier=maximum.barrier).hessian(maximum.point)
    curvature = Curvature.of(hessian, null.shape[1])
    return Solution(replace(maximum, hessian=hessian), curvature, generic, null, n_params, model._design.n_cells)


def handed_over(model: FormulaModel, start: Array | None, method: str, maxiter: int) -> Array | None:
    """The point from which Newton's method finishes another optimiser's search."""
    if method not in METHODS:
        raise ModelError(f"method is {method!r}. {choices(method, METHODS)}")
    if method == NEWTON or not model._design.names:
        return start
    point, outer = starting_point(model, start, maxiter).copy(), model._design.outer

    def function(values: Array) -> tuple[float, Array]:
        point[outer] = values
        return model._value_and_gradient(point)

    point[outer] = optimised(function, point[outer], method, maxiter)[0]
    return point


def starting_point(model: FormulaModel, given: Array | None, maxiter: int) -> Array:
    if not isinstance(maxiter, Integral) or maxiter < 1:
        raise ModelError(f"maxiter is {maxiter!r}. Give a whole number of at least 1.")
    objective = model._objective()
    if given is not None:
        if objective(given)[0] == -np.inf:
            raise ModelError("start_params give some history a probability of 0 or less. Leave them out.")
        return given
    for caution in range(_MOST_CAUTION):
        with np.errstate(all="ignore"):
            start = model._design.coordinates_near(model._start_values(rough_rates(model._tally, caution)))
        if objective(start)[0] > -np.inf:
            return start
    raise ModelError(
        _contradiction(model)
        or "No starting values give every history a positive probability. Check that the fixed values, "
        "offsets and links allow these data, and that a typical interval is not far from 1."
    )


def generic_point(model: FormulaModel) -> Array:
    design = model._design
    with np.errstate(all="ignore"):
        return design.coordinates_near(model._start_values(GENERIC)) + design.jitter(np.random.default_rng(0), 0.3)


def _contradiction(model: FormulaModel) -> str | None:
    """The commonest fixed values that the data rule out."""
    tally = model._tally
    checks = [
        ("p", 0, tally.recaptured if model._CONDITIONS_ON_RELEASE else tally.caught, "were caught"),
        ("p", 1, tally.missed, "were missed, and caught later"),
        ("phi", 0, tally.survived, "survived"),
        ("eta", 0, tally.released, "were released"),
        ("eta", 1, tally.lost, "were lost"),
    ]
    for name, value, counts, fate in checks:
        if (
            (block := model._design.blocks.get(name))
            and not model._strata.variant
            and block.index.shape[1] == len(model._strata)
        ):
            occasions = block.spec.variables.occasions
            against = np.where(block.fixed_cells() == value, counts[occasions], 0).sum(axis=1)
            if against.any():
                position = np.flatnonzero(against)[0]
                time = label(model._histories._times[occasions[position]])
                return (
                    f"{name} is fixed at {value} at time {time}, but {against[position]} animal(s) {fate} "
                    "then. Change the fixed value, or correct the data."
                )
    return None

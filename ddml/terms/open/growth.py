"""What follows from a fit of Pradel's model: the other rates, and numbers of animals. Hidden classes are pooled."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.core import quantities
from ddml.core.fit import out_of_range
from ddml.core.problem import Doubt, Fitted, Problem
from ddml.design.design import Reals
from ddml.design.links import LINKS
from ddml.inference.estimates import BOUNDARY, CONFOUNDED
from ddml.inference.solution import Quantity
from ddml.inference.status import Range
from ddml.likelihoods.pradel import Trajectory
from ddml.terms.captures.data import Captures
from ddml.terms.hidden.classes import class_mean
from ddml.terms.open.pradel import first_captures_of, trajectory_of, transients_of


def rates_from(phi: Array, lam: Array) -> Reals:
    return {"lam": lam, "gamma": phi / lam, "f": lam - phi}


def per_animal_seen(problem: Problem[Captures], values: Reals) -> Array:
    """The first population: each animal caught stands for 1 / Pr(caught at all) (Horvitz and Thompson 1952)."""
    firsts = class_mean(first_captures_of(values), values)
    return problem.data.tally.first.sum(axis=0) / firsts.sum(axis=1, keepdims=True)


def pooled_trajectory(values: Reals) -> Trajectory:
    path = trajectory_of(values)
    if "shares" not in values:
        return path
    size, unmarked, entries, left = (class_mean(part, values) for part in (*path[:3], path.size[:, :-1] * path.spared))
    return Trajectory(size, unmarked, entries, left / size[:, :-1])


def rate_values(problem: Problem[Captures], name: str, points: Array) -> Array:
    values, power, description = problem.values(points), 1 / problem.layout.intervals[:, None], problem.description
    size, _, entries, spared = pooled_trajectory(values)
    if name == "index":
        return size / size[:, 1:2]
    phi, lam, is_realised = values["phi"], values["lam"], "realised growth" in description.transforms
    if "shares" in values:
        left = size[:, :-1] * spared
        phi, lam = ((size[:, 1:] - entries) / left) ** power, (size[:, 1:] / left) ** power
    if name == "lam_realized":
        return lam if is_realised else lam * spared**power
    # Unmarked animals that were only counted stay in the population, so their growth is the realised one.
    return rates_from(
        phi, values["growth"] ** power if is_realised and "resighting" not in description.options else lam
    )[name]


def rate(fit: Fitted[Captures], name: str) -> Quantity:
    problem = fit.problem
    if name in problem.design.blocks and problem.description.rates is None:
        quantity = quantities.modelled(problem.design, name)
    else:
        quantity = quantities.yearly_rate(problem, quantities.RATES[name], lambda at: rate_values(problem, name, at))
    if name != "lam" or not problem.is_constrained:
        return quantity
    # Growth can fall no further once it leaves no unmarked animal for the next occasion.
    path = pooled_trajectory(problem.values(fit.point[None]))
    may_have_none = (problem.data.tally.first == 0) | ("transients" in problem.description.options)
    held = ((path.unmarked < 1e-5 * path.size) & may_have_none)[0, 1:]
    if block := problem.design.blocks.get("lam"):
        return replace(quantity, pinned=np.isin(block.order, block.index[:, : held.shape[1]][held]))
    return replace(quantity, pinned=held.ravel())


def predicted_rate(problem: Problem[Captures], name: str, rows: pd.DataFrame) -> Quantity:
    driver = next(form for form in ("lam", "gamma", "f") if form in problem.design.blocks)

    def function(reals: Reals) -> Array:
        phi, given = reals["phi"], reals[driver]
        return rates_from(phi, given if driver == "lam" else phi + given if driver == "f" else phi / given)[name]

    return quantities.predicted(problem.design, name, rows, ["phi", driver], function)


def ever_present(fit: Fitted[Captures]) -> Array:
    """The superpopulation of each stratum, less any part of it that the data do not determine."""
    problem, first = fit.problem, fit.problem.data.tally.first

    def last_missed(points: Array) -> Array:
        values = problem.values(points)
        path = trajectory_of(values)
        path.unmarked[:, :-1] *= 1 - values["survival"]
        missed = (path.unmarked + transients_of(path, values)) * (1 - values["capture"])
        return per_animal_seen(problem, values) * class_mean(missed, values)

    parts = fit.solution.estimates(Quantity(pd.DataFrame(), last_missed, Range(), LINKS["log"]))
    unseen = np.where(parts.status == CONFOUNDED, 0.0, parts.values).reshape(first.shape)
    return first.sum(axis=0) + np.maximum(unseen.sum(axis=0), 0.0)


def count(fit: Fitted[Captures], name: str) -> Quantity:
    """Abundance `N`, or the entries `B`."""
    problem, caught, membership = fit.problem, fit.problem.data.tally.first.sum(axis=0), fit.problem.layout.membership()

    def by_stratum(points: Array) -> Array:
        values = problem.values(points)
        size, _, entries, _ = pooled_trajectory(values)
        if "resighting" in problem.description.options:
            entries = size[:, 1:] - size[:, :-1] * values["survival"]
        return per_animal_seen(problem, values) * (size if name == "N" else entries)

    # The likelihood takes the number caught as given, so its binomial error comes on top.
    errors = by_stratum(fit.point[None])[0] * np.sqrt(1 / caught - 1 / ever_present(fit))
    quantity = quantities.yearly_count(problem, lambda points: by_stratum(points) @ membership, present=name == "N")
    return replace(quantity, outside_errors=(errors[:, None, :] * membership.T).reshape(-1, len(caught)))


def check_recruitment(fit: Fitted[Captures]) -> Iterator[Doubt]:
    problem = fit.problem
    if problem.is_constrained and "f" not in problem.design.blocks:
        with np.errstate(all="ignore"):
            is_negative = np.any(rate_values(problem, "f", fit.point[None]) < 0)
        yield from out_of_range(fit, "f") if is_negative else ()


def note_expected_growth(fit: Fitted[Captures]) -> Iterator[str]:
    blocks, options = fit.problem.design.blocks, fit.problem.description.options
    drivers = [blocks[name].spec.formula for name in ("lam", "f", "gamma") if name in blocks]
    if drivers and "time" not in drivers[0].names and "density" not in options and not fit.problem.data.is_scaffold:
        cure = "estimates('lam')" if "abundance data" in options else "estimates('lam', demographic=True)"
        yield (
            "The errors of the coefficients of growth leave out the luck of births and deaths, so they are too small "
            f"for expected growth. In Python, {cure} allows for it."
        )
    if not options & {"density", "periods", "abundance data"}:
        yield (
            "N and B are expected numbers, so their intervals are wider than the realised numbers need. In Python, "
            "estimates('N', demographic=True) has those of realised abundance."
        )


def note_least_growth(fit: Fitted[Captures]) -> Iterator[str]:
    if fit.problem.description.density is not None:
        return
    lam = fit.estimates("lam")
    if np.any((lam.status == BOUNDARY) & (lam.values > 1e-3)):
        yield (
            "Growth is at the least value that leaves no history a negative probability. Errors and tests of "
            "the coefficients assume that it stays there, and so are too confident."
        )

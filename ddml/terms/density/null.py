"""The distribution of the signed likelihood-ratio root of a slope on density (Dennis and Taper 1994)."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic

import numpy as np

from ddml.arrays import Array
from ddml.core.parts import Data
from ddml.core.problem import Fitted, Problem
from ddml.errors import ModelError
from ddml.inference.complex_step import jacobian
from ddml.inference.laplace import Laplace, Marginal
from ddml.inference.refitting import refit

# Standard errors that are added to the variance of growth. In simulation, 0 left the test liberal at 5
# occasions, and 1 made it far too cautious there.
_CAUTION = 0.5


def _from_null(problem: Problem[Any], laplace: Laplace, null: Marginal) -> Marginal | None:
    return refit(laplace, null, {}, quick=True)


@dataclass(frozen=True)
class Population(Generic[Data]):
    """How a model's population is simulated under a null hypothesis, and refitted."""

    first_sizes: Callable[[Problem[Data], Array], Array]  # at a point
    draw: Callable[[Problem[Data], Array, np.random.Generator, Array], Data]  # from such sizes
    drift: Callable[[Problem[Data], Array], Array]  # the log of growth over the whole study, by (batch, 1)
    noisy_sds: Callable[[Problem[Data], Collection[int]], list[int]]  # those that a null fit must not put too low
    full_fit: Callable[[Problem[Data], Laplace, Marginal], Marginal | None] = _from_null
    keeps_latent: bool = True  # whether the latent values that made a study are a good start for its fit


def signed_root(gain: float, point: Array, held: dict[int, float]) -> float:
    """The root of the likelihood ratio, from the full fit's gain and point. It has a sign if one slope is held."""
    size = np.sqrt(2 * max(gain, 0.0))
    (index, value), *others = held.items()
    return float(size if others else np.copysign(size, point[index] - value))


@dataclass(frozen=True)
class LaplaceNull(Generic[Data]):
    """A null hypothesis with random effects. `statistic` may replace the signed root by a function of the full fit."""

    population: Population[Data]
    problem: Problem[Data]
    held: dict[int, float]
    truth: Array
    first_sizes: Array
    root: float
    lead: float
    statistic: Callable[[Problem[Data], Array], float] | None

    @classmethod
    def fitted(
        cls,
        population: Population[Data],
        fit: Fitted[Data],
        held: dict[int, float],
        statistic: Callable[[Problem[Data], Array], float] | None = None,
    ) -> LaplaceNull[Data] | None:
        problem, full = fit.problem, fit.marginal
        with np.errstate(all="ignore"):
            if full is None or (null := refit(problem.laplace(), full, held)) is None:
                return None
            truth, sizes = _corrected(population, problem, null, held), population.first_sizes(problem, null.point)
        root = statistic(problem, full.point) if statistic else signed_root(full.value - null.value, full.point, held)
        return cls(population, problem, held, truth, sizes, root, null.value - full.value, statistic)

    def resample(self, seed: np.random.SeedSequence) -> float:
        rng, point, latent = np.random.default_rng(seed), self.truth.copy(), self.problem.design.latent
        point[latent] = rng.standard_normal(len(latent))
        try:
            with np.errstate(all="ignore"):
                drawn = self.population.draw(self.problem, point, rng, self.first_sizes)
                problem = self.problem.with_data(self.problem.completed(point, rng, drawn))
        except ModelError:
            return np.nan
        laplace = replace(problem.laplace(), by_differences=True)
        null = refit(laplace, point if self.population.keeps_latent else self.truth, self.held, quick=True)
        if null is None or (full := self.population.full_fit(problem, laplace, null)) is None:
            return np.nan
        if self.statistic:
            return self.statistic(problem, full.point)
        return signed_root(full.value - null.value, full.point, self.held)


def _corrected(population: Population[Data], problem: Problem[Data], null: Marginal, held: dict[int, float]) -> Array:
    """The null fit, moved away from the values that would make the test too liberal.

    The root is furthest from normal for a walk with much noise and no drift. Maximum likelihood underestimates
    the noise, often as 0, so a cautious REML estimate replaces it. The square of an estimated drift is too
    large by its variance, so that is taken off.
    """
    design, laplace, drift = problem.design, problem.laplace(reml=True), partial(population.drift, problem)
    restricted = refit(laplace, null.point, held, quick=True)
    if restricted is None:
        # REML needs every fixed effect to be determined. Without it, the other corrections still apply.
        laplace, restricted = problem.laplace(), null
    point = restricted.point.copy()
    point[design.latent] = 0.0
    information = laplace.information(restricted)
    for sd in population.noisy_sds(problem, held):
        if information[sd, sd] > 0:
            point[sd] = np.sqrt(point[sd] ** 2 + _CAUTION * 2 * point[sd] / np.sqrt(information[sd, sd]))

    if restricted is null:
        covariance = np.linalg.pinv(information[np.ix_(design.fixed_effects, design.fixed_effects)], 1e-7)
    else:
        root = restricted.root[np.isin(laplace.inner, design.fixed_effects)]
        covariance = root @ root.T
    gradient = jacobian(drift, point, design.n_cells)[0, design.fixed_effects]
    value, variance = drift(point[None]).item(), gradient @ covariance @ gradient
    if variance > 0:
        change = np.sign(value) * np.sqrt(max(value**2 - variance, 0.0)) - value
        point[design.fixed_effects] += covariance @ gradient * change / variance
    return point

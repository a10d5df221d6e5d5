"""The distribution of the signed likelihood-ratio root of a slope on density (Dennis and Taper 1994)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np

from ddml.arrays import Array
from ddml.errors import ModelError
from ddml.inference.complex_step import jacobian
from ddml.inference.laplace import Marginal
from ddml.models.mixed_fitting import laplace_of, refit

if TYPE_CHECKING:
    from ddml.density.resampled import Resampled

Statistic: TypeAlias = Callable[["Resampled", Marginal], float]

# Standard errors that are added to the variance of growth. In simulation, 0 left the test liberal at 5
# occasions, and 1 made it far too cautious there.
_CAUTION = 0.5


class Null(Protocol):
    """A model with some slopes held, from which data can be drawn."""

    @property
    def root(self) -> float:
        """The statistic of the real data."""

    @property
    def lead(self) -> float:
        """By how much it fits the real data better than the full model, which it should not."""

    def resample(self, seed: np.random.SeedSequence) -> float:
        """The statistic of one simulated study, or NaN if it cannot be fitted."""


def signed_root(gain: float, point: Array, held: dict[int, float]) -> float:
    """The root of the likelihood ratio, from the full fit's gain and point. It has a sign if one slope is held."""
    size = np.sqrt(2 * max(gain, 0.0))
    (index, value), *others = held.items()
    return float(size if others else np.copysign(size, point[index] - value))


@dataclass(frozen=True)
class Hypothesis:
    """A `Null` with random effects. `statistic` may replace the signed root by another function of the full fit."""

    model: Resampled
    held: dict[int, float]
    truth: Array
    initial: Array
    root: float
    lead: float
    statistic: Statistic | None

    @classmethod
    def fitted(
        cls, model: Resampled, full: Marginal, held: dict[int, float], statistic: Statistic | None = None
    ) -> Hypothesis | None:
        with np.errstate(all="ignore"):
            null = refit(laplace_of(model), full, held)
            if null is None:
                return None
            truth, initial = _corrected(model, null, held), model._initial_sizes(null.point)
        root = statistic(model, full) if statistic else signed_root(full.value - null.value, full.point, held)
        return cls(model, held, truth, initial, root, null.value - full.value, statistic)

    def resample(self, seed: np.random.SeedSequence) -> float:
        rng, design = np.random.default_rng(seed), self.model._design
        point = self.truth.copy()
        point[design.latent] = rng.standard_normal(len(design.latent))
        try:
            with np.errstate(all="ignore"):
                model = self.model._resampled(point, self.initial, rng)
        except ModelError:
            return np.nan
        laplace = replace(laplace_of(model), by_differences=True)
        null = refit(laplace, model._warm_start(point), self.held, quick=True)
        if null is None or (full := model._freed(laplace, null)) is None:
            return np.nan
        return (
            self.statistic(model, full)
            if self.statistic
            else signed_root(full.value - null.value, full.point, self.held)
        )


def _corrected(model: Resampled, null: Marginal, held: dict[int, float]) -> Array:
    """The null fit, moved away from the values that would make the test too liberal.

    The root is furthest from normal for a walk with much noise and no drift. Maximum likelihood underestimates
    the noise, often as 0, so a cautious REML estimate replaces it. The square of an estimated drift is too
    large by its variance, so that is taken off.
    """
    design = model._design
    laplace = laplace_of(model, reml=True)
    restricted = refit(laplace, null.point, held, quick=True)
    if restricted is None:
        # REML needs every fixed effect to be determined. Without it, the other corrections still apply.
        laplace, restricted = laplace_of(model), null
    point = restricted.point.copy()
    point[design.latent] = 0.0
    information = laplace.information(restricted)
    for sd in model._noisy_sds(held):
        if information[sd, sd] > 0:
            point[sd] = np.sqrt(point[sd] ** 2 + _CAUTION * 2 * point[sd] / np.sqrt(information[sd, sd]))

    if restricted is null:
        covariance = np.linalg.pinv(information[np.ix_(design.fixed_effects, design.fixed_effects)], 1e-7)
    else:
        root = restricted.root[np.isin(laplace.inner, design.fixed_effects)]
        covariance = root @ root.T
    gradient = jacobian(model._drift, point, design.n_cells)[0, design.fixed_effects]
    value, variance = model._drift(point[None]).item(), gradient @ covariance @ gradient
    if variance > 0:
        change = np.sign(value) * np.sqrt(max(value**2 - variance, 0.0)) - value
        point[design.fixed_effects] += covariance @ gradient * change / variance
    return point

"""The distribution of the signed likelihood-ratio root of a slope on density (Dennis and Taper 1994)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ddml.arrays import Array
from ddml.density.rivals import freed
from ddml.errors import ModelError
from ddml.inference.complex_step import jacobian
from ddml.inference.laplace import Marginal
from ddml.models.mixed_fitting import laplace_of, refit

if TYPE_CHECKING:
    from ddml.density.pradel import DensityPradel

# Standard errors that are added to the variance of growth. In simulation, 0 left the test liberal at 5
# occasions, and 1 made it far too cautious there.
_CAUTION = 0.5


def signed_root(full: Marginal, null: Marginal, held: dict[int, float]) -> float:
    """The root of the likelihood ratio. It has a sign only if one slope is held."""
    size = np.sqrt(2 * max(full.value - null.value, 0.0))
    (index, value), *others = held.items()
    return float(size if others else np.copysign(size, full.point[index] - value))


@dataclass(frozen=True)
class Hypothesis:
    """A model with some slopes held, from which data can be drawn. `root` is the statistic of the real data."""

    model: DensityPradel
    held: dict[int, float]
    truth: Array
    initial: Array
    root: float
    lead: float  # by how much it fits the real data better than the full model, which it should not

    @classmethod
    def fitted(cls, model: DensityPradel, full: Marginal, held: dict[int, float]) -> Hypothesis | None:
        with np.errstate(all="ignore"):
            null = refit(laplace_of(model), full, held)
            if null is None:
                return None
            truth, initial = _corrected(model, null, held), model._initial_sizes(null.point)
        return cls(model, held, truth, initial, signed_root(full, null, held), null.value - full.value)

    def resample(self, seed: np.random.SeedSequence) -> float:
        """The statistic of one simulated study, or NaN if it cannot be fitted."""
        rng, design = np.random.default_rng(seed), self.model._design
        point = self.truth.copy()
        point[design.latent] = rng.standard_normal(len(design.latent))
        try:
            with np.errstate(all="ignore"):
                model = self.model._resampled(point, self.initial, rng)
        except ModelError:
            return np.nan
        laplace = laplace_of(model)
        null = refit(laplace, point, self.held, quick=True)
        full = None if null is None else freed(design, laplace, null)
        return np.nan if null is None or full is None else signed_root(full, null, self.held)


def _corrected(model: DensityPradel, null: Marginal, held: dict[int, float]) -> Array:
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
    for sd in design.sds_of(design.driver):
        if information[sd, sd] > 0:
            point[sd] = np.sqrt(point[sd] ** 2 + _CAUTION * 2 * point[sd] / np.sqrt(information[sd, sd]))

    def drift(points: Array) -> Array:
        return design.reals(points)["log_index"][:, -1].mean(axis=1, keepdims=True)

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

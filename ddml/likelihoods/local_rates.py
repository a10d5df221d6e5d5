"""Survival and entry as functions of local density, which is by (row, group, cell)."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ddml.arrays import Array


class Rate(NamedTuple):
    """By (interval, group): the predictor where density is 0 with its linear and quadratic slopes; any fixed value."""

    line: Array
    fixed: Array
    has_density: bool

    def survival(self, t: int, density: Array, interval: float) -> tuple[Array, Array]:
        """The chances over the interval and over a unit of time. A fixed rate has 1 for that, and so no gradient."""
        predictor = self._predictor(t, density)
        chance = expit(predictor, out=predictor)
        if np.isnan(fixed := self.fixed[t, :, None]).all():
            return chance if interval == 1 else chance**interval, chance
        return np.where(np.isnan(fixed), chance, fixed) ** interval, np.where(np.isnan(fixed), chance, 1.0)

    def entry(self, t: int, density: Array, interval: float, has_pool: bool) -> tuple[Array, Array]:
        """The chance over the interval, or without a pool the number; and its derivative in the predictor."""
        predictor, is_free = self._predictor(t, density), np.isnan(fixed := self.fixed[t, :, None])
        rate = np.where(is_free, expit(predictor) if has_pool else np.exp(predictor), fixed)
        if not has_pool:
            return interval * rate, interval * rate * is_free
        stays_out = (1 - rate) ** interval
        return 1 - stays_out, interval * stays_out * rate * is_free

    def pull_back(self, t: int, density: Array, d_predictor: Array, d_line: Array) -> Array:
        """Add to the gradient in the line, and return that in density."""
        weighted = d_predictor * density
        d_line[t, :, 0] += d_predictor.sum(axis=(0, 2))
        d_line[t, :, 1] += weighted.sum(axis=(0, 2))
        d_line[t, :, 2] += np.einsum("rgc,rgc->g", weighted, np.broadcast_to(density, weighted.shape))
        _, linear, quadratic = self.line[t].T[..., None]
        return d_predictor * (linear + 2 * quadratic * density if quadratic.any() else linear)

    def _predictor(self, t: int, density: Array) -> Array:
        base, linear, quadratic = self.line[t].T[..., None]
        predictor = density * (linear + quadratic * density if quadratic.any() else linear)
        predictor += base
        return predictor

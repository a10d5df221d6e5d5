"""The true size of the population in each year, as latent coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ddml.arrays import Array, side_by_side
from ddml.design.predictor import TYPICAL_SD
from ddml.likelihoods.integrated import poisson_likelihood

ERRORS = ("normal", "lognormal", "poisson")
# A step of 1 in the deviation's coordinate, in Poisson errors of the mean count.
_SD_SCALE = 0.7


@dataclass(frozen=True)
class Sizes:
    """Its coordinates are the counts' standard deviation, if that is estimated, and one for each year.

    A year with a normal or lognormal count lies sd * z from it, so that a deviation of 0 is no special case. Any other
    year has a flat prior, which stands here as a standard normal one that `log_density` takes off again.
    """

    counts: Array  # NaN where there is none
    error: str
    given_sd: Array | None
    scale: float  # the mean of the real counts
    of_batch: tuple[Array, Array] | None = None  # the counts and guesses, if each member of a batch has its own

    @property
    def names(self) -> list[str]:
        return ["count.sd(time)"] if self.given_sd is None and self.error != "poisson" else []

    @property
    def occasions(self) -> Array:
        return np.arange(len(self.counts))

    @property
    def size(self) -> int:
        return len(self.names) + len(self.counts)

    @property
    def to_coefficients(self) -> Array:
        return np.eye(len(self.names)) * _SD_SCALE * self.scale ** (0.5 if self.error == "normal" else -0.5)

    @property
    def start(self) -> Array:
        return np.append(np.full(len(self.names), TYPICAL_SD), np.zeros(len(self.counts)))

    @staticmethod
    def binomial_sd(share: float) -> float:
        """The coordinate of the error that comes of counting each animal with this chance."""
        return float(np.sqrt(1 - share) / _SD_SCALE)

    def with_counts(self, counts: Array) -> Self:
        return replace(self, counts=counts)

    def guess_from(self, counts: Array) -> Array:
        """The size that each year's coordinate starts from."""
        known = ~np.isnan(counts)
        return np.interp(self.occasions, self.occasions[known], np.maximum(counts[known], 0.5))

    @cached_property
    def guess(self) -> Array:
        return self.guess_from(self.counts) if self.of_batch is None else self.of_batch[1]

    @cached_property
    def _is_anchored(self) -> Array:
        return ~np.isnan(self.counts) & (self.error != "poisson")

    @cached_property
    def _is_additive(self) -> Array:
        return self._is_anchored & (self.error == "normal")

    def sd(self, coordinates: Array) -> Array:
        """That of each year's count."""
        if self.names:
            return coordinates[:, :1] * self.to_coefficients[0]
        return np.zeros(1) if self.given_sd is None else self.given_sd

    def values(self, coordinates: Array) -> Array:
        """By (batch, year)."""
        steps = self._steps(coordinates) * coordinates[:, len(self.names) :]
        if self._is_additive.all():
            return self.guess + steps
        return np.where(self._is_additive, self.guess + steps, self.guess * np.exp(steps * ~self._is_additive))

    def log_density(self, coordinates: Array, sizes: Array, d_sizes: Array) -> tuple[Array, Array]:
        """What the counts and the change of variable add; and the gradient, with one in the sizes carried back too."""
        latent, steps, free = coordinates[:, len(self.names) :], self._steps(coordinates), ~self._is_anchored
        if self._is_additive.all():
            d_sd = (d_sizes * latent).sum(axis=1, keepdims=True) * self.to_coefficients.diagonal()
            return np.zeros(1), side_by_side([d_sd, d_sizes * steps])
        stretch = np.where(free, np.log(np.sqrt(2 * np.pi * self.guess)) + latent.real**2 / 2, 0.0)
        llf = (stretch + (steps * latent).real * ~self._is_additive).sum(axis=1)
        if self.error == "poisson":
            known = ~np.isnan(self.counts)[:, None]
            counts = np.nan_to_num(self.counts if self.of_batch is None else self.of_batch[0])[..., None]
            of_counts, gradient = poisson_likelihood(counts, known, sizes[..., None])
            llf, d_sizes = llf + of_counts, d_sizes + gradient[..., 0]
        d_moves = np.where(self._is_additive, d_sizes, d_sizes * sizes + 1)
        d_sd = (d_moves * latent * self._is_anchored).sum(axis=1, keepdims=True) * self.to_coefficients.diagonal()
        return llf, side_by_side([d_sd, d_moves * steps + latent * free])

    def drawn(self, sizes: Array, coordinates: Array, rng: np.random.Generator) -> Array:
        """Counts of these sizes, in the years that have one."""
        errors = self.sd(coordinates[None]).ravel() * rng.standard_normal(len(sizes))
        if self.error == "poisson":
            counts = rng.poisson(sizes)
        else:
            counts = sizes * np.exp(errors) if self.error == "lognormal" else np.maximum(sizes + errors, 0.5)
        return np.where(np.isnan(self.counts), np.nan, counts)

    def _steps(self, coordinates: Array) -> Array:
        sd = self.sd(coordinates)
        return sd if self._is_anchored.all() else np.where(self._is_anchored, sd, 1 / np.sqrt(self.guess))

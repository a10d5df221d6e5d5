"""What a model states so that its slopes on density can be tested by simulation."""

from abc import abstractmethod
from collections.abc import Collection
from typing import Self

import numpy as np

from ddml.arrays import Array
from ddml.inference.laplace import Laplace, Marginal
from ddml.models.base import FormulaModel
from ddml.models.mixed_fitting import refit


class Resampled(FormulaModel):
    _HAS_DENSITY = True

    @abstractmethod
    def _initial_sizes(self, mode: Array) -> Array:
        """The first population of each class at this point."""

    @abstractmethod
    def _resampled(self, point: Array, initial: Array, rng: np.random.Generator) -> Self:
        """This model with a simulated study for its data, good only for its likelihood."""

    @abstractmethod
    def _drift(self, points: Array) -> Array:
        """The log of the growth over the whole study, by (batch, 1)."""

    def _noisy_sds(self, held: Collection[int]) -> list[int]:
        """The deviations that a fit with these slopes held must not put too low."""
        return []

    def _warm_start(self, truth: Array) -> Array:
        """Where to start the fit of a resample that this point made."""
        return truth

    def _freed(self, laplace: Laplace, null: Marginal) -> Marginal | None:
        """The quick fit of a resample's full model, given that of its null."""
        return refit(laplace, null, {}, quick=True)

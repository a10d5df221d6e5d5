"""The density-dependent Pradel model for a robust design."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.density.population import Sample
from ddml.density.pradel import DensityPradel
from ddml.inference.solution import Quantity, Solution
from ddml.likelihoods.closed import Patterns
from ddml.models import quantities
from ddml.models.robust_pradel import PradelWithinPeriods, with_periods
from ddml.models.secondary import has_periods


class RobustDensityPradel(PradelWithinPeriods, DensityPradel, special_case_of=DensityPradel):
    _PARAMETERS = with_periods(DensityPradel._PARAMETERS)
    _WITH_MIXTURE = ()

    @classmethod
    def _applies(cls, data: Any, keywords: Mapping[str, Any]) -> bool:
        return has_periods(data)

    def _quantity(self, name: str, solution: Solution) -> Quantity:
        return quantities.modelled(self._design, name) if name in ("p", "c") else super()._quantity(name, solution)

    def _as_histories(self, sample: Sample, point: Array, rng: np.random.Generator) -> Histories:
        animal = np.repeat(np.arange(len(sample.freq)), np.abs(sample.freq))
        source, reals = self._strata.example[sample.stratum[animal]], self._design.reals(point[None])
        return self._as_drawn(reals, source, sample.caught[animal], sample.freq[animal] < 0, rng)

    def _resampled(self, point: Array, initial: Array, rng: np.random.Generator) -> Self:
        model = super()._resampled(point, initial, rng)
        period, stratum = np.nonzero(caught := model._tally.caught)
        row, places, animals = self._closed.drawn(
            self._design.reals(point[None]), period, stratum, caught[period, stratum], rng
        )
        model._captures = Patterns(self._closed, period[row], stratum[row], places, places | True, animals), None
        return model

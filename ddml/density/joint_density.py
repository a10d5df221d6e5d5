"""The joint model in which growth depends on abundance."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ddml.arrays import Array
from ddml.data.tallies import tally
from ddml.density.joint import FIRST_SIZE, OF_ABUNDANCE, JointData, JointPradel
from ddml.density.population import Sample, draw_population
from ddml.density.pradel import DensityPradel
from ddml.density.results import DensityResults
from ddml.likelihoods.abundance import Observations


class DensityJoint(JointPradel, DensityPradel, special_case_of=JointPradel):
    """What ``JointPradel(growth="density")`` makes."""

    _PARAMETERS = (*DensityPradel._PARAMETERS, *OF_ABUNDANCE)
    _DERIVED = (*JointPradel._DERIVED, "equilibrium")
    _MIXED_RESULTS = DensityResults  # type: ignore[assignment]

    @classmethod
    def _applies(cls, data: Any, keywords: Mapping[str, Any]) -> bool:
        return keywords.get("growth") == "density"

    def _initial_sizes(self, mode: Array) -> Array:
        return np.ones(len(self._strata)) if self._is_alone else super()._initial_sizes(mode)

    def _drawn_study(
        self, point: Array, initial: Array, rng: np.random.Generator
    ) -> tuple[Sample | None, Observations]:
        """The abundance data follow the realised population, on their own scale."""
        reals = self._design.reals(point[None])
        if self._is_alone:
            return None, self._drawn_abundance(self._sizes(reals), reals, rng)
        sample = draw_population(self._design, point, initial, self._histories._intervals, rng)
        totals = np.maximum(sample.sizes @ self._members, 0.5)
        first = reals[FIRST_SIZE][:, :, self._members.argmax(axis=0)]
        return sample, self._drawn_abundance(first * totals / totals[0], reals, rng)

    def _resampled(self, point: Array, initial: Array, rng: np.random.Generator) -> Self:
        model = copy.copy(self)
        sample, model._observations = self._drawn_study(point, initial, rng)
        if sample is not None:
            model._tally = tally(sample.caught, sample.freq, sample.stratum, len(initial))
        return model

    def _simulate(self, point: Array, rng: np.random.Generator) -> JointData:  # type: ignore[override]
        sample, drawn = self._drawn_study(point, self._sizes_given(point), rng)
        return self._as_data(sample and self._as_histories(sample, point, rng), drawn)

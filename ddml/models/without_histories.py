"""Models whose data are no capture histories, and so have no chance for each."""

from typing import NoReturn

import numpy as np

from ddml.arrays import Array
from ddml.design.design import Reals
from ddml.errors import ModelError
from ddml.likelihoods.by_history import Distinct
from ddml.models.base import FormulaModel


class WithoutHistories(FormulaModel):
    """Such a model lays out its design on a scaffold of times, and states its own `_simulate`."""

    @property
    def _has_sandwich(self) -> bool:
        return False

    def _saturated_llf(self) -> float:
        return np.nan

    def _require_expected_counts(self) -> NoReturn:
        raise ModelError(f"That needs the chance of each capture history, which {type(self).__name__} does not have.")

    def _log_chances(self, reals: Reals, histories: Distinct) -> Array:
        self._require_expected_counts()

    def _loss_chances(self, reals: Reals) -> Array:
        self._require_expected_counts()

    def _draw(self, reals: Reals, rng: np.random.Generator) -> NoReturn:
        self._require_expected_counts()

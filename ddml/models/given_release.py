"""What the models share that take each animal's first release, and the losses, as given."""

from functools import cached_property

import numpy as np

from ddml.arrays import Array
from ddml.data.tallies import first_and_last
from ddml.design.design import Reals
from ddml.likelihoods.saturated import saturated_likelihood
from ddml.models import simulation
from ddml.models.base import FormulaModel


class GivenRelease(FormulaModel):
    _CONDITIONS_ON_RELEASE = True

    @cached_property
    def _loss_shares(self) -> Array:
        """The share of recaptures that were lost at each occasion."""
        data, (first, last) = self._histories, first_and_last(self._histories._caught)
        lost = np.bincount(last, np.where((data._freq < 0) & (first < last), -data._freq, 0), data.n_occasions)
        shares = simulation.loss_shares(lost, self._tally.recaptured.sum(axis=1))
        return np.broadcast_to(shares[:, None], self._tally.caught.shape)

    def _loss_chances(self, reals: Reals) -> Array:
        return self._loss_shares[None, :-1]

    @property
    def _n_params_outside_histories(self) -> int:
        return -int(np.count_nonzero(self._loss_shares[:-1, 0]))

    def _saturated_llf(self) -> float:
        data = self._observed
        return saturated_likelihood(data._symbols * data._caught, data._freq, self._multinomials(), with_losses=False)

    def _releases(self) -> tuple[Array, Array, Array]:
        """For each animal: its row of the data, its first occasion, and whether it was lost there."""
        data, (first, last) = self._histories, first_and_last(self._histories._caught)
        source = np.repeat(np.arange(len(first)), np.abs(data._freq))
        return source, first[source], ((data._freq < 0) & (first == last))[source]

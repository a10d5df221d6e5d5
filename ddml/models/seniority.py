"""The reverse-time model of seniority."""

from functools import cached_property

import numpy as np

from ddml.arrays import Array
from ddml.data.factors import distinct_rows
from ddml.data.histories import Histories
from ddml.data.tallies import Tally, first_and_last
from ddml.design.design import Reals
from ddml.design.parameter import GAMMA, Parameter
from ddml.likelihoods.by_history import Distinct, log_recaptures, possible_histories
from ddml.likelihoods.recapture import recapture_likelihood, recapture_means
from ddml.likelihoods.saturated import saturated_likelihood
from ddml.likelihoods.terms import Evaluation, in_parts, over_intervals
from ddml.models import simulation
from ddml.models.base import DesignData, Fixed, FormulaModel, Links, TimeCovariates
from ddml.models.starts import Rough


class Seniority(FormulaModel):
    """Seniority and capture, given each animal's last capture (Pradel 1996; Nichols and Hines 2002).

    It is the CJS model with time reversed. Losses on capture do not bias it, since an animal's past does not depend on
    its release. ``nobs`` counts the captures after the first occasion.

    Parameters
    ----------
    data : Histories
    gamma : str
        The formula for the chance that an animal was already present one unit of time before. Its ``time`` is the
        start of an interval.
    p : str
        The formula for the chance that an animal present just after an occasion was caught at it. With losses that is
        less than the chance of capture, so let it vary as they do.
    time_covariates, fixed, links, design : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> frame = pd.DataFrame({"ch": ["111", "011", "101", "001"], "freq": [16, 24, 16, 44]})
    >>> ddml.Seniority(ddml.Histories(frame)).fit().estimates("gamma")["estimate"].round(3).tolist()
    [0.8]
    """

    _FAMILY = "Seniority"
    _PARAMETERS = (GAMMA, Parameter("p", "start", is_detection=True))

    def __init__(
        self,
        data: Histories,
        *,
        gamma: str = "~1",
        p: str = "~1",
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        super().__init__(data, {"gamma": gamma, "p": p}, time_covariates, fixed, links, design)

    @property
    def nobs(self) -> int:
        """The captures after the first occasion."""
        return int(self._tally.caught[1:].sum())

    @cached_property
    def _reversed(self) -> Tally:
        own = self._tally
        return Tally(own.caught[::-1], own.last[::-1], own.first[::-1], 0 * own.lost)

    def _backward(self, reals: Reals) -> tuple[Array, Array]:
        return over_intervals(reals["gamma"], self._histories._intervals)[0][:, ::-1], reals["p"][:, ::-1]

    def _kernel(self, reals: Reals, barrier: float) -> Evaluation:
        llf, gradient = in_parts(recapture_likelihood, self._reversed, *self._backward(reals), barrier=barrier)
        slope = over_intervals(reals["gamma"], self._histories._intervals)[1]
        return llf, {"gamma": gradient["phi"][:, ::-1] * slope, "p": gradient["p"][:, ::-1]}

    def _release_patterns(self) -> tuple[Array, Array]:
        return super()._release_patterns()[0][::-1], self._reversed.caught > 0

    def _observables(self, reals: Reals, released: Array) -> Array:
        return recapture_means(released, *self._backward(reals))

    def _multinomials(self) -> Array:
        last = first_and_last(self._histories._caught)[1]
        return distinct_rows([self._strata.code, last], len(last), sort=True)[0]

    def _lost(self) -> Array:
        return np.zeros(len(self._histories._freq), dtype=bool)

    def _log_chances(self, reals: Reals, histories: Distinct) -> Array:
        backward = histories._replace(caught=histories.caught[:, ::-1])
        return log_recaptures(backward, *self._backward(reals), len(self._strata))

    def _loss_chances(self, reals: Reals) -> Array:
        return np.zeros((1, *self._tally.lost[:-1].shape))

    def _n_possible(self, histories: Distinct, reals: Reals) -> Array:
        counts = possible_histories(self._fixed_captures()[::-1], self._loss_chances(reals)[0])
        return 1 + counts[first_and_last(histories.caught[:, ::-1])[0] + 1, histories.stratum]

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        return {"gamma": rough.phi ** (1 / self._histories._intervals.mean()), "p": rough.p}

    def _saturated_llf(self) -> float:
        data = self._histories
        return saturated_likelihood(data._caught, np.abs(data._freq), self._multinomials(), with_losses=False)

    def _draw(self, reals: Reals, rng: np.random.Generator) -> Histories:
        """Each animal keeps its last capture, and its fate there."""
        data = self._histories
        source = np.repeat(np.arange(len(data._freq)), np.abs(data._freq))
        last, never = first_and_last(data._caught[:, ::-1])[0][source], np.zeros(len(source), dtype=bool)
        no_loss = np.zeros(self._tally.lost.shape)
        caught = simulation.draw_recaptures(
            last, self._strata.code[source], *self._backward(reals), no_loss, never, rng
        )[0]
        return simulation.as_histories(data, source, caught[:, ::-1], data._freq[source] < 0, data._covariates)

"""The Cormack-Jolly-Seber model."""

import numpy as np

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.data.tallies import first_and_last
from ddml.design.design import Reals
from ddml.design.parameter import PHI, Parameter
from ddml.design.variables import stratify
from ddml.likelihoods.recapture import recapture_likelihood, recapture_means
from ddml.likelihoods.saturated import saturated_likelihood
from ddml.likelihoods.terms import Evaluation, over_intervals
from ddml.models import simulation
from ddml.models.base import DesignData, Fixed, FormulaModel, Links, TimeCovariates
from ddml.models.starts import Rough


class CJS(FormulaModel):
    """Survival and recapture, given each animal's first release (Cormack 1964; Jolly 1965; Seber 1965).

    ``llf`` has no multinomial constant, and ``nobs`` counts the releases before the last occasion, as in
    MARK. Formulas may use ``time``, ``Time``, ``age``, ``Age``, ``cohort``, ``Cohort`` and any column
    of the data.

    Parameters
    ----------
    data : Histories
    phi : str
        The formula for apparent survival per unit of time. Its ``time`` is the start of an interval.
    p : str
        The formula for the chance of recapture, from the second occasion on.
    time_covariates : DataFrame or dict of lists, optional
        Variables with one value an occasion. A frame is indexed by time.
    fixed : dict, optional
        For each parameter, queries and the real values they set: ``{"p": {"time == 1987": 1.0}}``.
        A number alone fixes the whole parameter.
    links : dict, optional
        For each parameter, ``"logit"`` (the default), ``"log"``, ``"sin"``, ``"identity"`` or ``"cloglog"``.
    design : dict of DataFrame, optional
        The edited result of `design_data`.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> frame = pd.DataFrame({"ch": ["111", "110", "101", "100"], "freq": [16, 24, 16, 44]})
    >>> ddml.CJS(ddml.Histories(frame)).fit().estimates("phi").round(3)
       estimate    se  lower  upper status
    0       0.8  0.09  0.571  0.923     ok
    """

    _FAMILY = "CJS"
    _PARAMETERS = (PHI, Parameter("p", "end"))
    _CONDITIONS_ON_RELEASE = True

    def __init__(
        self,
        data: Histories,
        *,
        phi: str = "~1",
        p: str = "~1",
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        super().__init__(data, {"phi": phi, "p": p}, time_covariates, fixed, links, design)

    @property
    def nobs(self) -> int:
        """The number of releases before the last occasion."""
        return int(self._tally.released[:-1].sum())

    def _kernel(self, reals: Reals, barrier: float) -> Evaluation:
        phi, slope = over_intervals(reals["phi"], self.histories._intervals)
        llf, gradient = recapture_likelihood(self._tally, phi, reals["p"], barrier)
        gradient["phi"] *= slope
        return llf, gradient

    def _observables(self, reals: Reals, released: Array) -> Array:
        return recapture_means(released, self._survival(reals), reals["p"])

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        return {"phi": rough.phi ** (1 / self.histories._intervals.mean()), "p": rough.p}

    def _saturated_llf(self) -> float:
        data = self.histories
        cohorts = stratify(data, [*data.groups, *self._columns], by_cohort=True).code
        return saturated_likelihood(data._caught, data._freq, cohorts, with_losses=False)

    def _draw(self, reals: Reals, rng: np.random.Generator) -> Histories:
        """Each animal keeps its first release. Recaptures are lost as often as at that occasion in the data."""
        data = self.histories
        first, last = first_and_last(data._caught)
        lost_at_first = (data._freq < 0) & (first == last)
        lost_later = np.bincount(last, np.where((data._freq < 0) & (first < last), -data._freq, 0), data.n_occasions)
        loss = simulation.loss_shares(lost_later, self._tally.recaptured.sum(axis=1))
        source = np.repeat(np.arange(len(first)), np.abs(data._freq))
        caught, lost = simulation.draw_recaptures(
            first[source],
            self._strata.code[source],
            self._survival(reals),
            reals["p"],
            np.broadcast_to(loss[:, None], self._tally.caught.shape),
            lost_at_first[source],
            rng,
        )
        return simulation.as_histories(data, source, caught, lost, data._covariates)

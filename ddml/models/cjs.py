"""The Cormack-Jolly-Seber model."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.data.tallies import repeats
from ddml.design.design import Reals
from ddml.design.parameter import PHI, Parameter
from ddml.likelihoods.by_history import Distinct, log_fates, log_recaptures
from ddml.likelihoods.recapture import recapture_likelihood, recapture_means
from ddml.likelihoods.terms import Evaluation, in_parts, over_intervals
from ddml.likelihoods.trap import trap_likelihood, trap_means
from ddml.models import simulation
from ddml.models.base import DesignData, Fixed, Links, TimeCovariates
from ddml.models.given_release import GivenRelease
from ddml.models.starts import Rough


class CJS(GivenRelease):
    """Survival and recapture, given each animal's first release (Cormack 1964; Jolly 1965; Seber 1965).

    ``llf`` has no multinomial constant, and ``nobs`` counts the releases before the last occasion, as in
    MARK. Formulas may use ``time``, ``Time``, ``age``, ``Age``, ``cohort``, ``Cohort``, any column
    of the data, ``just_caught`` for a trap response, and ``mixture`` or ``(1|individual)`` for hidden differences
    between animals.

    Parameters
    ----------
    data : Histories
    phi : str
        The formula for apparent survival per unit of time. Its ``time`` is the start of an interval.
    p : str
        The formula for the chance of recapture, from the second occasion on.
    pi : str, optional
        With ``mixture`` in a formula, the formula for the share of the first class among newly marked animals.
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
    _PARAMETERS: ClassVar[tuple[Parameter, ...]] = (PHI, Parameter("p", "end", is_detection=True))
    _HAS_TRAP_RESPONSE = True

    def __init__(
        self,
        data: Histories,
        *,
        phi: str = "~1",
        p: str = "~1",
        pi: str | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        super().__init__(data, {"phi": phi, "p": p} | self._share_formula(pi), time_covariates, fixed, links, design)

    @cached_property
    def _repeats(self) -> Array:
        return repeats(self._histories._caught, self._histories._freq, self._strata.code, self._strata.n_classes)

    def _kernel(self, reals: Reals, barrier: float) -> Evaluation:
        phi, slope = over_intervals(reals["phi"], self._histories._intervals)
        if self._strata.variant:
            llf, gradient = trap_likelihood(self._tally, self._repeats, phi, reals["p"], barrier)
        else:
            llf, gradient = in_parts(recapture_likelihood, self._tally, phi, reals["p"], barrier=barrier)
        if not isinstance(slope, float):
            gradient["phi"] *= slope
        return llf, gradient

    def _observables(self, reals: Reals, released: Array) -> Array:
        return (trap_means if self._strata.variant else recapture_means)(released, self._survival(reals), reals["p"])

    def _log_chances(self, reals: Reals, histories: Distinct) -> Array:
        recaptures = log_recaptures(histories, self._survival(reals), reals["p"], self._strata.n_classes)
        return recaptures + log_fates(histories, self._loss_chances(reals), from_first=False)

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        return {"phi": rough.phi ** (1 / self._histories._intervals.mean()), "p": rough.p}

    def _draw(self, reals: Reals, rng: np.random.Generator) -> Histories:
        """Each animal keeps its first release. Recaptures are lost as often as at that occasion in the data."""
        data = self._histories
        source, first, lost_at_first = self._releases()
        caught, lost = simulation.draw_recaptures(
            first,
            self._strata.code[source],
            self._survival(reals),
            reals["p"],
            self._loss_shares,
            lost_at_first,
            rng,
        )
        drawn = simulation.as_histories(data, source, caught, lost, data._covariates)
        followers = {
            name: own
            for block in self._design.blocks.values()
            for name, own in block.spec.variables.trap_columns.items()
        }
        return (
            drawn._with_frame(drawn._frame.assign(**{name: drawn._caught[:, at] * 1 for name, at in followers.items()}))
            if followers
            else drawn
        )

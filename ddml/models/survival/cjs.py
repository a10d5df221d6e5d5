"""The Cormack-Jolly-Seber model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Slot, slots
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.design.parameter import PHI, Parameter
from ddml.design.strata import JUST_CAUGHT, MIXTURE
from ddml.models.base import FormulaModel, given
from ddml.terms.captures.data import observed_captures
from ddml.terms.captures.recaptures import LossesAsGiven, Recaptures, draw_from_releases, of_histories
from ddml.terms.captures.requirements import single_state
from ddml.terms.captures.transforms import OverIntervals, Recapture
from ddml.terms.combinations import INDIVIDUAL

_SLOTS = slots(PHI, Parameter("p", "end", is_detection=True), by_cohort=True, hidden=(MIXTURE, JUST_CAUGHT, INDIVIDUAL))


class CJS(FormulaModel):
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
        observed, parameters = self._slots(data, {})
        description = of_histories(
            "CJS",
            parameters,
            formulas={"phi": phi, "p": p} | given(pi=pi),
            transforms={"intervals": OverIntervals({"survival": "phi"}, observed.intervals), "capture": Recapture()},
            terms={"recaptures": Recaptures(), "losses as given": LossesAsGiven()},
            simulator=draw_from_releases,
        )
        self._build(
            description,
            observed,
            DesignOptions(time_covariates, fixed, links, design),
            partial(observed_captures, given="release"),
        )

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        return single_state(data, cls.__name__), _SLOTS

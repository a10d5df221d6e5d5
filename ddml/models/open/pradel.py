"""Pradel's model of survival and population growth."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Slot
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.models.base import FormulaModel, given
from ddml.models.open.description import SLOTS, growth_formula, pradel, residents
from ddml.terms.captures.requirements import single_state
from ddml.terms.open.losses import USUAL_LOSSES


class Pradel(FormulaModel):
    """Survival, capture and population growth, given that an animal is caught at all (Pradel 1996).

    Give a formula for at most one of `lam`, `gamma` and `f`; the other two are derived from
    ``lam = phi + f = phi / gamma``. Also derived are ``lam_realized``, abundance ``N``, net entries ``B``
    and ``index``, which is abundance over that at the second occasion. ``nobs`` counts all captures.

    Losses on capture are treated as by Nichols and Hines (2002): `lam` is growth without the removals,
    and ``lam_realized`` growth with them.

    Parameters
    ----------
    data : Histories
    phi, p : str
        The formulas for apparent survival per unit of time, and for the chance of capture.
    lam : str, optional
        The formula for growth per unit of time, and the default form, with ``"~1"``. It allows growth
        below survival, and then warns of negative recruitment.
    gamma : str, optional
        The formula for seniority: the chance that an animal was already present one unit of time before.
    f : str, optional
        The formula for recruits per animal and unit of time.
    eta : str
        The formula for the chance of release after capture. By default each group has its own at each time; a "~time"
        that you give pools the groups. It is fixed at 1 where none were lost.
    resighting : bool
        Whether unmarked animals were counted and not marked; see `Histories.with_unmarked`. They stand as losses in the
        data but stay in the population, so growth is their equation 8, and seniority their equation 21.
    pi : str, optional
        With ``mixture`` in a formula, the formula for the share of the first class in the first population.
    transient : str, optional
        The formula for the share of transients among the animals present (Telenský et al. 2024). They are caught as
        residents are, and never again. All other rates and numbers are then those of residents, and ``transient_new``
        is the share of transients among the newly marked.
    confirmed : str, optional
        With `transient`, the column that is 1 for an animal known to be a resident from its first occasion on, as
        by a second capture in that season.
    omega : str
        The formula for the chance that a resident is so confirmed.
    time_covariates, fixed, links, design : optional
        As in `CJS`. The default link of `lam` and `f` is ``"log"``.

    Examples
    --------
    >>> import ddml
    >>> fit = ddml.Pradel(ddml.load_sample(), phi="~sex", lam="~time").fit()
    >>> list(fit.estimates("N"))
    ['sex', 'time', 'estimate', 'se', 'lower', 'upper', 'status']
    """

    resighting = False

    def __init__(
        self,
        data: Histories,
        *,
        phi: str = "~1",
        p: str = "~1",
        lam: str | None = None,
        gamma: str | None = None,
        f: str | None = None,
        eta: str = USUAL_LOSSES,
        resighting: bool = False,
        pi: str | None = None,
        transient: str | None = None,
        confirmed: str | None = None,
        omega: str = "~1",
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        observed, passing, captures = residents(self._slots(data, {})[0], transient, confirmed, omega)
        growth = growth_formula("Pradel", lam=lam, gamma=gamma, f=f)
        description = pradel(observed, {"phi": phi, "p": p, **growth, "eta": eta} | given(pi=pi) | passing, resighting)
        self.resighting = bool(resighting)
        self._build(description, observed, DesignOptions(time_covariates, fixed, links, design), captures)

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        return single_state(data, cls.__name__), SLOTS

"""Survival from live captures, resightings and reports of deaths."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Slot, slots
from ddml.data.live_dead_histories import LiveDeadHistories
from ddml.data.views import Encounters
from ddml.design.parameter import Parameter
from ddml.models.base import FormulaModel
from ddml.models.fates.plotting import plot_fates
from ddml.terms.fates.data import LiveDeadFates
from ddml.terms.fates.description import REPORTING, S, before_last, fate_tables
from ddml.terms.fates.encounters import RECAPTURE, live_and_dead, with_returns

_OF_INTERVALS = slots(S, REPORTING, Parameter("R", "start"), Parameter("R_prime", "start"), by_cohort=True)


class BarkerResight(FormulaModel):
    """Survival from recaptures at a site, and from resightings and deaths that are reported anywhere (Barker 1997).

    The parameters are MARK's. Only ``S`` is per unit of time; the others are chances for a whole interval. ``nobs``
    counts the releases, as in `LiveDead`. Formulas may use ``time``, ``Time``, ``age``, ``Age``, ``cohort``,
    ``Cohort`` and any column of the data.

    Parameters
    ----------
    data : LiveDeadHistories
        The second symbol of a pair is 2 for an animal that was resighted in that interval, and not found dead in it.
    S, p, r : str
        The formulas for survival, recapture at the site, and the report of a death, as in `LiveDead`.
    R : str
        That for the chance that an animal which survives an interval is resighted in it.
    R_prime : str
        The same for one which dies in it, and is not found.
    F, F_prime : str
        Those for the chance of being at the site at the next occasion, for an animal that is there now, and for one
        that is away. ``fixed={"F_prime": 0.0}`` makes leaving permanent.
    time_covariates, fixed, links, design : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> counts = {"1000": 160, "1002": 40, "1001": 10, "1200": 45, "1202": 25, "1201": 6, "1100": 25}
    >>> data = ddml.LiveDeadHistories(pd.DataFrame({"ch": list(counts), "freq": list(counts.values())}))
    >>> ddml.BarkerResight(data, fixed={"p": 0.0, "F": 1.0, "F_prime": 0.0}).fit().n_params
    4
    """

    def __init__(
        self,
        data: LiveDeadHistories,
        *,
        S: str = "~1",
        p: str = "~1",
        r: str = "~1",
        R: str = "~1",
        R_prime: str = "~1",
        F: str = "~1",
        F_prime: str = "~1",
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        tables, parameters = fate_tables(data, "BarkerResight"), self._slots(data, {})[1]
        formulas = {"S": S, "p": p, "r": r, "R": R, "R_prime": R_prime, "F": F, "F_prime": F_prime}
        description = with_returns(live_and_dead("BarkerResight", parameters, formulas, data.intervals))
        options = DesignOptions(time_covariates, fixed, links, design)
        self._build(
            description.adding(plot=plot_fates), tables.scaffold, options, partial(LiveDeadFates.observed, tables)
        )

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        scaffold, n_occasions = fate_tables(data, "BarkerResight").scaffold, data.n_occasions
        # An animal is at the site when it is first released, so it can come back only after its second occasion.
        coming = before_last(Parameter("F_prime", "start"), n_occasions, delay=int(n_occasions > 2))
        moves = {"F": before_last(Parameter("F", "start"), n_occasions), "F_prime": coming}
        return scaffold, {"S": _OF_INTERVALS["S"], "p": before_last(RECAPTURE, n_occasions)} | _OF_INTERVALS | moves

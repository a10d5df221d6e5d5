"""Survival from live captures and reports of deaths together."""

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
from ddml.terms.fates.encounters import RECAPTURE, live_and_dead

_FIDELITY = Parameter("F", "start", per_time="compounds")


class LiveDead(FormulaModel):
    """True survival and fidelity, from recaptures at a site and deaths that are reported anywhere (Burnham 1993).

    An animal survives, then stays or leaves for good, and can then be caught if it stayed. ``nobs`` counts the
    releases, those at the last occasion too, as in MARK. Formulas may use ``time``, ``Time``, ``age``, ``Age``,
    ``cohort``, ``Cohort`` and any column of the data.

    Parameters
    ----------
    data : LiveDeadHistories
    S : str
        The formula for survival per unit of time, in the interval after each occasion.
    p : str
        That for the chance of recapture at the site, from the second occasion on.
    r : str
        That for the chance that a death is reported.
    F : str
        That for the chance of staying, per unit of time. The last interval has none.
    time_covariates, fixed, links, design : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> counts = {"1010": 27, "1011": 3, "1001": 3, "1100": 10, "1000": 57, "0011": 10, "0010": 90}
    >>> data = ddml.LiveDeadHistories(pd.DataFrame({"ch": list(counts), "freq": list(counts.values())}))
    >>> ddml.LiveDead(data, fixed={"F": 1.0}).fit().estimates("S")["estimate"].round(3).tolist()
    [0.6]
    """

    def __init__(
        self,
        data: LiveDeadHistories,
        *,
        S: str = "~1",
        p: str = "~1",
        r: str = "~1",
        F: str = "~1",
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        tables, parameters = fate_tables(data, "LiveDead"), self._slots(data, {})[1]
        description = live_and_dead("LiveDead", parameters, {"S": S, "p": p, "r": r, "F": F}, data.intervals)
        options = DesignOptions(time_covariates, fixed, links, design)
        self._build(
            description.adding(plot=plot_fates), tables.scaffold, options, partial(LiveDeadFates.observed, tables)
        )

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        scaffold, always = fate_tables(data, "LiveDead").scaffold, slots(S, REPORTING, by_cohort=True)
        p, F = (before_last(parameter, data.n_occasions) for parameter in (RECAPTURE, _FIDELITY))
        return scaffold, {"S": always["S"], "p": p, "r": always["r"], "F": F}

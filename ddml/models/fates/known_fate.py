"""Survival from radio tags."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Slot
from ddml.data.live_dead_histories import LiveDeadHistories
from ddml.data.views import Encounters
from ddml.models.base import FormulaModel
from ddml.models.fates.plotting import plot_fates
from ddml.terms.fates.data import LiveDeadFates
from ddml.terms.fates.description import fate_tables
from ddml.terms.fates.products import predicted_total, study_survival
from ddml.terms.fates.watched import draw_known_fates, watched, watched_slots


class KnownFate(FormulaModel):
    """Survival of animals whose fate is known in each interval that they are watched (Pollock et al. 1989).

    Animals may enter late, be censored, and come back. With ``S="~time"`` the estimates are Kaplan and Meier's.
    ``estimates`` also gives ``S_total``, the chance of surviving the whole study, and ``S_cumulative``, that of
    surviving up to each time. ``nobs`` counts the intervals that animals were watched, as in MARK.

    Parameters
    ----------
    data : LiveDeadHistories
        The pair 10 is an interval survived, 11 a death, and 00 an interval in which the animal was not watched.
    S : str
        The formula for survival per unit of time. It may use ``time``, ``Time``, ``age``, ``Age``, ``cohort``,
        ``Cohort`` and any column of the data.
    time_covariates, fixed, links, design : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> frame = pd.DataFrame({"ch": ["1010", "1011", "1100"], "freq": [30, 10, 10]})
    >>> ddml.KnownFate(ddml.LiveDeadHistories(frame), S="~time").fit().estimates("S_total").round(3)
       estimate     se  lower  upper status
    0       0.6  0.069   0.46  0.725     ok
    """

    def __init__(
        self,
        data: LiveDeadHistories,
        *,
        S: str = "~1",
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        tables = fate_tables(data, "KnownFate")
        description = watched(
            "KnownFate",
            tables,
            S,
            derived=dict.fromkeys(["S_total", "S_cumulative"], study_survival),
            predicted={"S_total": predicted_total},
            simulator=draw_known_fates,
        )
        options = DesignOptions(time_covariates, fixed, links, design)
        self._build(
            description.adding(plot=plot_fates), tables.scaffold, options, partial(LiveDeadFates.observed, tables)
        )

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        tables = fate_tables(data, "KnownFate")
        return tables.scaffold, watched_slots(tables)

"""The daily survival of nests."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Slot
from ddml.data.nests import Nests
from ddml.data.views import Encounters
from ddml.models.base import FormulaModel
from ddml.models.fates.nest_results import NestResults
from ddml.models.fates.plotting import plot_fates
from ddml.terms.fates.data import NestFates
from ddml.terms.fates.description import fate_tables
from ddml.terms.fates.watched import check_ages, draw_nests, watched, watched_slots


class NestSurvival(FormulaModel):
    """The daily survival of nests that are checked now and then (Dinsmore, White and Knopf 2002).

    A nest counts from the day on which it was found, and one that failed did so at some time between its last two
    checks. The fit's ``success`` gives survival over a whole nesting period. ``nobs`` counts the days known to be
    survived, and one for each failure, as in MARK.

    Parameters
    ----------
    data : Nests
    S : str
        The formula for daily survival. ``Time`` is the day of the season, from 0, and ``Age`` is a nest's age in days.
        ``time`` and ``age`` are the same as factors, and any column of the data may be used.
    time_covariates, fixed, links, design : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> days = {"FirstFound": [1, 4], "LastPresent": [20, 9], "LastChecked": [20, 13]}
    >>> nests = ddml.Nests(pd.DataFrame(days | {"Fate": [0, 1], "freq": [30, 20]}))
    >>> ddml.NestSurvival(nests).fit().success(25).round(3)
       estimate     se  lower  upper status
    0     0.494  0.078  0.346  0.643     ok
    """

    _RESULTS = NestResults

    def __init__(
        self,
        data: Nests,
        *,
        S: str = "~1",
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        tables = fate_tables(data, "NestSurvival")
        description = watched("NestSurvival", tables, S, simulator=draw_nests, checks=[check_ages])
        options = DesignOptions(time_covariates, fixed, links, design)
        self._build(description.adding(plot=plot_fates), tables.scaffold, options, partial(NestFates.observed, tables))

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        tables = fate_tables(data, "NestSurvival")
        return tables.scaffold, watched_slots(tables)

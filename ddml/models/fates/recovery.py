"""Survival from animals that are found dead."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Slot, slots
from ddml.data.live_dead_histories import LiveDeadHistories
from ddml.data.views import Encounters
from ddml.design.parameter import Parameter
from ddml.errors import ModelError
from ddml.models.base import FormulaModel
from ddml.models.fates.plotting import plot_fates
from ddml.terms.fates.data import LiveDeadFates
from ddml.terms.fates.description import REPORTING, S, before_last, fate_tables, of_fates
from ddml.terms.fates.recoveries import Recoveries, Reported, draw_recoveries, recovery_starts, require_recoveries

_RECOVERY = Parameter("f", "start")


class Recovery(FormulaModel):
    """Survival from marked animals that are found dead (Seber 1970; Brownie et al. 1985).

    In Seber's form an animal dies, and is then reported with the chance ``r``. In Brownie's, ``f`` is the chance that
    an animal alive at the start of an interval is reported dead in it, so ``f = (1 - S) r``. The two forms can be
    ranked together. ``nobs`` counts the animals released, as in MARK.

    Parameters
    ----------
    data : LiveDeadHistories
        Each animal has one live capture. `LiveDeadHistories.from_recoveries` makes them from a recovery array.
    S : str
        The formula for survival per unit of time. In Brownie's form, the last interval has none. Formulas may use
        ``time``, ``Time``, ``age``, ``Age``, ``cohort``, ``Cohort`` and any column of the data.
    r, f : str, optional
        Give one, which chooses the form. The default is ``r="~1"``.
    time_covariates, fixed, links, design : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml
    >>> data = ddml.LiveDeadHistories.from_recoveries([[80, 40, 20], [80, 40], [80]], [1000, 1000, 1000])
    >>> ddml.Recovery(data).fit().estimates("r")["estimate"].round(3).tolist()
    [0.16]
    """

    def __init__(
        self,
        data: LiveDeadHistories,
        *,
        S: str = "~1",
        r: str | None = None,
        f: str | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        if r is not None and f is not None:
            raise ModelError("r is Seber's form, and f is Brownie's form of the same chance. Give one of them.")
        tables, parameters = fate_tables(data, "Recovery"), dict(self._slots(data, {})[1])
        if f is not None:
            # The design data serve both forms, so they keep the last interval.
            parameters["S"] = replace(
                parameters["S"], block=before_last(parameters["S"].parameter, data.n_occasions).block
            )
        description = of_fates(
            "Recovery",
            parameters,
            Recoveries(),
            data.intervals,
            recovery_starts,
            formulas={"S": S} | ({"r": "~1" if r is None else r} if f is None else {"f": f}),
            transforms={"reported": Reported()} if f is None else {},
            simulator=draw_recoveries,
            requirements=[require_recoveries],
        ).searching(is_constrained=f is not None)
        options = DesignOptions(time_covariates, fixed, links, design)
        self._build(
            description.adding(plot=plot_fates), tables.scaffold, options, partial(LiveDeadFates.observed, tables)
        )

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        return fate_tables(data, "Recovery").scaffold, slots(S, REPORTING, _RECOVERY, by_cohort=True)

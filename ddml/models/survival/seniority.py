"""The reverse-time model of seniority."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Slot, slots
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.design.parameter import GAMMA, Parameter
from ddml.models.base import FormulaModel
from ddml.terms.captures.data import observed_captures
from ddml.terms.captures.recaptures import Recaptures, draw_from_releases, of_histories
from ddml.terms.captures.requirements import single_state
from ddml.terms.captures.transforms import OverIntervals, Recapture, ReverseTime
from ddml.terms.captures.uneven_losses import allowing_for_losses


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
        less than the chance of capture. Where the share lost clearly differs between occasions or groups, the model
        allows for that, and `p` is for the usual share.
    time_covariates, fixed, links, design : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> frame = pd.DataFrame({"ch": ["111", "011", "101", "001"], "freq": [16, 24, 16, 44]})
    >>> ddml.Seniority(ddml.Histories(frame)).fit().estimates("gamma")["estimate"].round(3).tolist()
    [0.8]
    """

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
        observed, parameters = self._slots(data, {})
        intervals = OverIntervals({"survival": "gamma"}, observed.intervals)
        description = of_histories(
            "Seniority",
            parameters,
            formulas={"gamma": gamma, "p": p},
            options={"unmarked animals", "reverse time"},
            transforms={"intervals": intervals, "capture": Recapture(), "reversal": ReverseTime()},
            terms={"recaptures": Recaptures()},
            simulator=draw_from_releases,
        )
        self._build(
            description,
            observed,
            DesignOptions(time_covariates, fixed, links, design),
            partial(observed_captures, given="last capture"),
        )
        self._problem = allowing_for_losses(self._problem)

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        return single_state(data, cls.__name__), slots(GAMMA, Parameter("p", "start", is_detection=True))

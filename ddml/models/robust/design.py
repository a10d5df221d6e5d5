"""The robust design, with temporary emigration."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Layout, Slot, slots
from ddml.core.problem import Description, Problem, Starts
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.design.block import Block
from ddml.design.parameter import BOUNDED_LINKS, PHI, P, Parameter
from ddml.design.specification import Specification
from ddml.design.strata import MIXTURE, Strata
from ddml.errors import ModelError
from ddml.models.base import FormulaModel, given
from ddml.terms.captures.data import Captures, observed_captures
from ddml.terms.captures.recaptures import LossesAsGiven, of_histories
from ddml.terms.captures.requirements import robust
from ddml.terms.captures.transforms import OverIntervals
from ddml.terms.hidden.states import StateRecaptures, emigration
from ddml.terms.periods import sizes
from ddml.terms.periods.flows import flow
from ddml.terms.periods.within import with_periods

_WEAK_CAPTURE = (
    "With both c and leave, p rests on the fall in first captures within each period. With about three occasions in "
    "a period, the intervals of p and leave are then a little too narrow."
)


class RobustDesign(FormulaModel):
    """Closed periods within an open study (Pollock 1982; Kendall, Nichols and Hines 1997).

    Intervals of 0 in the data join occasions into a primary period. ``time`` is the period, and ``occasion`` the place
    within it. Derived for each period are ``N``, the animals present, and ``B``, ``lam``, ``gamma`` and ``f``, which
    follow from it. ``nobs`` counts all captures.

    Parameters
    ----------
    data : Histories
    phi : str
        The formula for survival per unit of time, whether present or away.
    p, c : str
        The formulas for the chances of a first capture in a period, and of a recapture within it. By default `c` is
        `p`. They may hold ``mixture``.
    leave : str, optional
        The formula for the chance that an animal which is present is away in the next period: MARK's gamma''. By
        default there is no temporary emigration.
    stay_away : str, optional
        The same for one that is away: MARK's gamma'. By default it is `leave`, which makes emigration random.
    f0 : str or None
        The formula for the log of the number present but not caught. None gives Huggins' conditional form, in which `p`
        and `c` may depend on individual covariates.
    pi : str, optional
        The formula for the share of the first class of a mixture.
    lifelong : bool
        Whether an animal keeps its class of the ``mixture`` for life. `pi` is then the share among newcomers, and `phi`
        may hold ``mixture`` too. By default the class is drawn anew in each period, as in MARK, which makes ``N`` too
        low if classes last.
    time_covariates, fixed, links, design : optional
        As in `CJS`. Links must keep chances within 0 and 1.

    Examples
    --------
    >>> import ddml
    >>> data = ddml.Histories(ddml.load_sample().to_frame(), intervals=([0, 1] * 15)[:-1], groups=[])  # only a sketch
    >>> list(ddml.RobustDesign(data).fit().estimates("N"))
    ['time', 'estimate', 'se', 'lower', 'upper', 'status']
    """

    _LAYOUT_OPTIONS = ("lifelong",)

    def __init__(
        self,
        data: Histories,
        *,
        phi: str = "~1",
        p: str = "~1",
        c: str | None = None,
        leave: str | None = None,
        stay_away: str | None = None,
        f0: str | None = "~time",
        pi: str | None = None,
        lifelong: bool = False,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        if stay_away is not None and leave is None:
            raise ModelError("stay_away needs a formula for leave too, since no animal is away without it.")
        observed = robust(data, type(self).__name__)
        description = _described(observed, has_emigration=leave is not None, lifelong=lifelong).adding(
            formulas={"phi": phi, "p": p} | given(c=c, leave=leave, stay_away=stay_away, pi=pi)
        )
        description = description.adding(notes=[_WEAK_CAPTURE] * (c is not None and leave is not None))
        description = description if f0 is None else sizes.with_f0(description, f0, "f0=None")
        self._build(
            description,
            observed,
            DesignOptions(time_covariates, fixed, links, design),
            partial(observed_captures, given="release"),
        )

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        observed = robust(data, cls.__name__)
        return observed, _described(observed, has_emigration=True, lifelong=options.get("lifelong", False)).slots


def _described(data: Encounters, *, has_emigration: bool, lifelong: bool) -> Description[Captures]:
    leave, stay_away = (Parameter(name, "start", links=BOUNDED_LINKS) for name in ("leave", "stay_away"))
    parameters = slots(replace(PHI, links=BOUNDED_LINKS), by_cohort=True, hidden=(MIXTURE,))
    parameters |= slots(leave, by_cohort=True)
    parameters |= slots(stay_away, by_cohort=True, block=_after_release) | slots(P) | sizes.F0
    recaptures = StateRecaptures(1 + has_emigration, emigration)
    away = "N counts the animals present, so B includes those that return, less those that leave."
    description = of_histories(
        "RobustDesign",
        parameters,
        transforms={"intervals": OverIntervals({"survival": "phi"}, data.intervals[data.intervals > 0])},
        terms={"recaptures": recaptures, "losses as given": LossesAsGiven()},
        derived={"N": sizes.size} | dict.fromkeys(("B", "lam", "gamma", "f"), flow),
        simulator=recaptures.drawn,
        notes=[away] * has_emigration,
    )
    return with_periods(description.searching(starts=[_starts], guarded=list(parameters)), data, lifelong)


def _after_release(spec: Specification, strata: Strata, layout: Layout) -> Block:
    """An animal is present at its release, so none can be away in the interval that follows."""
    return Block(spec, strata, used=np.arange(len(spec.variables.occasions))[:, None] > strata.entry)


def _starts(problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
    return {"leave": 0.2, "stay_away": 0.3}

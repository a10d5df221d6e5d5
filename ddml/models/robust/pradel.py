"""Pradel's model for a robust design."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Slot
from ddml.core.problem import Description
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.errors import ModelError, choices
from ddml.models.base import given
from ddml.models.open.description import OF_POPULATION, growth_formula, pradel
from ddml.models.open.pradel import Pradel
from ddml.terms.captures.data import Captures
from ddml.terms.captures.requirements import robust
from ddml.terms.open.losses import USUAL_LOSSES
from ddml.terms.periods import sizes
from ddml.terms.periods.flows import flow
from ddml.terms.periods.within import with_periods

_FORMS = ("conditional", "free", "linked")


class RobustPradel(Pradel):
    """Survival and growth from a robust design (Pradel 1996; Nichols and Hines 2002, section 4.1.5).

    Intervals of 0 in the data join occasions into a primary period. The captures within periods give the chance of
    capture in each, so growth is estimable over every interval. ``N`` and ``B`` are the numbers that really were
    present and entered. There is no temporary emigration. ``nobs`` counts all captures.

    Parameters
    ----------
    data : Histories
    phi, lam, gamma, f, eta : str
        As in `Pradel`.
    p, c, pi, lifelong
        As in `RobustDesign`.
    abundance : {"conditional", "free", "linked"}
        How ``N`` is estimated. Conditional: each period's catch over its p*. Free: the catch plus `f0`, as in MARK.
        Linked: as conditional, and ``N_expected`` is ``N_first`` times the growth since, with a Poisson term for the
        total caught. The three likelihoods cannot be ranked together.
    f0 : str, optional
        For free abundance, the formula for the log of the number not caught; ``"~time"`` by default.
    time_covariates, fixed, links, design : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml
    >>> data = ddml.Histories(ddml.load_sample().to_frame(), intervals=([0, 1] * 15)[:-1], groups=[])  # only a sketch
    >>> len(ddml.RobustPradel(data, abundance="linked").fit().estimates("N"))
    15
    """

    _LAYOUT_OPTIONS = ("lifelong",)

    def __init__(
        self,
        data: Histories,
        *,
        phi: str = "~1",
        p: str = "~1",
        c: str | None = None,
        lam: str | None = None,
        gamma: str | None = None,
        f: str | None = None,
        eta: str = USUAL_LOSSES,
        abundance: str = "conditional",
        f0: str | None = None,
        pi: str | None = None,
        lifelong: bool = False,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        if not isinstance(abundance, str) or abundance not in _FORMS:
            raise ModelError(f"abundance is {abundance!r}. {choices(abundance, _FORMS)}")
        if f0 is not None and abundance != "free":
            raise ModelError("f0 belongs to abundance='free'. Ask for that, or leave f0 out.")
        observed, growth = robust(data, type(self).__name__), growth_formula("RobustPradel", lam=lam, gamma=gamma, f=f)
        description = _described(observed, {"phi": phi, "p": p, **growth, "eta": eta} | given(c=c, pi=pi), lifelong)
        if abundance == "free":
            description = sizes.with_f0(description, "~time" if f0 is None else f0, "abundance='conditional'")
        elif abundance == "linked":
            description = sizes.with_linked_sizes(description, observed.groups, "abundance='conditional'")
        self.abundance = abundance
        self._build(description, observed, DesignOptions(time_covariates, fixed, links, design), OF_POPULATION)

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        return (observed := robust(data, cls.__name__)), _described(observed, {}, options.get("lifelong", False)).slots


def _described(data: Encounters, formulas: Mapping[str, str], lifelong: bool) -> Description[Captures]:
    description = with_periods(pradel(data, formulas), data, lifelong)
    return description.adding(
        family="RobustPradel", slots=sizes.F0 | sizes.LINKED, derived={"N": sizes.size, "B": flow}
    )

"""The POPAN form of the Jolly-Seber model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Slot, slots
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.design.links import LINKS
from ddml.design.parameter import PHI, P, Parameter
from ddml.design.specification import by_parameter
from ddml.design.strata import JUST_CAUGHT, MIXTURE
from ddml.errors import DataWarning, warn
from ddml.models.base import FormulaModel, given
from ddml.models.open.description import OF_POPULATION
from ddml.terms.captures.entry import draw_from_entries
from ddml.terms.captures.recaptures import LossesAsGiven, Recaptures, of_histories
from ddml.terms.captures.requirements import has_resightings, single_state
from ddml.terms.captures.transforms import Capture, OverIntervals
from ddml.terms.combinations import INDIVIDUAL
from ddml.terms.open import superpopulation
from ddml.terms.open.resighted import with_resighting

_SLOTS = (
    slots(PHI, hidden=(MIXTURE,), groups_only="CJS")
    | slots(P, hidden=(MIXTURE, JUST_CAUGHT, INDIVIDUAL), groups_only="CJS")
    | slots(Parameter("pent", "end", links=("mlogit", *LINKS)), hidden=(MIXTURE,), groups_only="CJS")
    | slots(
        Parameter("N", "none", is_chance=False, links=("log",)),
        groups_only="CJS",
        block=superpopulation.unseen_block,
        in_histories=False,
        reported_as="f0",
    )
)


class POPAN(FormulaModel):
    """Survival, capture, entry and the number of animals ever present (Schwarz and Arnason 1996).

    Derived are that number ``N_super``, abundance ``N`` at each occasion, net and gross entries ``B`` and
    ``B_gross``, and ``lam``, ``gamma`` and ``f`` as in `Pradel`. ``llf`` has MARK's constants, and
    ``nobs`` counts all captures. Each group of the data is a population of its own.

    Parameters
    ----------
    data : Histories
    phi, p : str
        The formulas for apparent survival per unit of time, and for the chance of capture.
    pent : str
        The formula for the share that enters in each interval. Its ``time`` is the interval's end; the
        remainder is present at the first occasion. Its default link is ``"mlogit"``.
    N : str
        The formula for the log of ``f0``, the number never caught. So ``"~1"`` gives every group the same
        ``f0``, as in MARK. A fixed value for ``N`` is the whole superpopulation.
    resighting : bool
        Whether unmarked animals were counted and not marked; see `Histories.with_unmarked`. They stand as losses in the
        data but stay in the population. ``f0`` is then the number never marked.
    pi : str, optional
        With ``mixture`` in a formula, the formula for the share of the first class in the superpopulation.
    time_covariates, fixed, links, design : optional
        As in `CJS`.

    Examples
    --------
    >>> import ddml
    >>> fit = ddml.POPAN(ddml.load_sample(), pent="~time", N="~sex").fit()
    >>> fit.estimates("N_super")["sex"].tolist()
    ['Female', 'Male']
    """

    def __init__(
        self,
        data: Histories,
        *,
        phi: str = "~1",
        p: str = "~1",
        pent: str = "~1",
        N: str = "~1",
        resighting: bool = False,
        pi: str | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        (observed, parameters), entry = self._slots(data, {}), superpopulation.Superpopulation()
        derived = ("f0", "N_super", "B", "B_gross", "lam", "gamma", "f", "N", "pent")
        description = of_histories(
            "POPAN",
            parameters,
            formulas={"phi": phi, "p": p, "pent": pent, "N": N} | given(pi=pi),
            options={"unmarked animals"},
            transforms={"intervals": OverIntervals({"survival": "phi"}, observed.intervals), "capture": Capture()},
            terms={"recaptures": Recaptures(), "first captures": entry, "losses as given": LossesAsGiven()},
            derived=dict.fromkeys(derived, superpopulation.quantity),
            simulator=partial(draw_from_entries, entry=entry, totals=superpopulation.drawn_totals),
            scores=superpopulation.scores,
            notes=[superpopulation.note_shared_f0, superpopulation.note_expected_numbers],
        )
        has_free_shares = by_parameter(links, "links", [*parameters, "pi"]).get("pent", "mlogit") != "mlogit"
        description = description.searching(starts=[superpopulation.starts], is_constrained=has_free_shares)
        self.resighting = has_resightings(observed, resighting)
        description = with_resighting(description) if self.resighting else description
        self._build(description, observed, DesignOptions(time_covariates, fixed, links, design), OF_POPULATION)
        for name in data.groups:
            if observed.frame[name].hasnans:
                warn(
                    f"Animals with no {name} form a population of their own, which can distort the others if they "
                    "share parameters. Fill it in, or pool the groups with groups=[].",
                    DataWarning,
                )

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        return single_state(data, cls.__name__), _SLOTS

"""The multistate model of survival and movement."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ddml.arrays import Array
from ddml.core import quantities
from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.layout import Slot
from ddml.core.problem import Description, Fitted
from ddml.data.factors import distinct_rows
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.design.links import LINKS
from ddml.design.parameter import BOUNDED_LINKS, PHI, Parameter
from ddml.design.strata import STATE, Variants
from ddml.errors import ModelError, choices
from ddml.inference.solution import Quantity
from ddml.models.base import FormulaModel
from ddml.models.states.abundance import abundance_by_state
from ddml.models.states.description import of_states, state_names, warn_of_slips
from ddml.terms.captures.data import Captures, observed_captures
from ddml.terms.captures.recaptures import LossesAsGiven
from ddml.terms.captures.requirements import checked_histories
from ddml.terms.captures.transforms import Recapture
from ddml.terms.hidden.states import StateRecaptures, movement

_OF_SIZES = "N, the abundance in each state, holds only if unmarked animals are caught as often as marked ones."


class Multistate(FormulaModel):
    """Survival, capture and movement by state, given each first release (Arnason 1973; Brownie et al. 1993).

    Each letter, and each digit but 0, is a state. An animal survives by its state at the start of an interval, then
    moves, and is caught by its new state. Formulas may use ``state``, and the variables of `CJS` but ``just_caught``.
    Several starts are tried. ``llf`` and ``nobs`` are as in `CJS`. With a robust design, `p` is for one occasion in a
    period. ``N`` is the abundance in each state, with each capture standing for 1 / p animals.

    Parameters
    ----------
    data : Histories
    phi, p : str
        The formulas for survival per unit of time, and for the chance of capture.
    psi : str
        The formula for the chance of moving from ``state`` to ``to_state`` over a whole interval, on the multinomial
        logit scale. Staying is the remainder, and is reported as ``remainder``.
    remainder : dict, optional
        For some states, another destination to be the remainder, as in ``{"Y": "A"}``. Staying is then modelled,
        and can be fixed at 0.
    unobservable : list of str, optional
        Further states, in which no animal is caught.
    time_covariates, fixed, links, design : optional
        As in `CJS`. ``fixed={"psi": {"state == 'B' and to_state == 'A'": 0}}`` forbids a move.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> frame = pd.DataFrame({"ch": ["AAB", "A0A", "AB0", "BA0", "B0B", "BBA", "A00", "B00"], "freq": 9})
    >>> ddml.Multistate(ddml.Histories(frame)).fit().estimates("psi")[["state", "to_state"]]
      state to_state
    0     A        B
    1     B        A
    """

    _LAYOUT_OPTIONS = ("unobservable", "remainder")

    def __init__(
        self,
        data: Histories,
        *,
        phi: str = "~1",
        p: str = "~1",
        psi: str = "~ -1 + state:to_state",
        remainder: Mapping[str, str] | None = None,
        unobservable: Sequence[str] | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        observed = checked_histories(data, type(self).__name__)
        description, recaptures = _described(observed, remainder, unobservable)
        warn_of_slips(observed)
        self._build(
            description.adding(formulas={"phi": phi, "p": p, "psi": psi}),
            observed,
            DesignOptions(time_covariates, fixed, links, design),
            partial(observed_captures, given="release", by_state=True),
        )
        recaptures.require_possible(self._problem)

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        observed = checked_histories(data, cls.__name__)
        return observed, _described(observed, options.get("remainder"), options.get("unobservable"))[0].slots


def _described(data: Encounters, remainder: Any, unobservable: Any) -> tuple[Description[Captures], StateRecaptures]:
    names, n_seen = state_names(data, unobservable)
    remainders = _remainders(names, remainder)
    variants = {
        replace(PHI, links=BOUNDED_LINKS): Variants({STATE: names}),
        Parameter("p", "end", links=BOUNDED_LINKS, is_detection=True): Variants(
            {STATE: names}, np.arange(len(names))[None] < n_seen
        ),
        Parameter("psi", "start", links=("mlogit",), is_move=True): Variants(
            {STATE: names, "to_state": names}, ~remainders.reshape(1, -1)
        ),
    }
    parameters = {rate.name: Slot(rate, by_cohort=True, variants=levels) for rate, levels in variants.items()}
    recaptures = StateRecaptures(len(names), partial(movement, remainders))
    parts = {"transforms": {"capture": Recapture()}, "terms": {"losses as given": LossesAsGiven()}}
    derived = {"remainder": _left_over, "N": partial(abundance_by_state, names[:n_seen])}
    description = of_states(
        "Multistate", data, parameters, recaptures, "phi", derived=derived, notes=[_OF_SIZES], **parts
    )
    return description, recaptures


def _remainders(names: list[str], option: Any) -> Array:
    """For each state, the destination that is not modelled."""
    if not isinstance(option, Mapping | None):
        raise ModelError("remainder must give a destination for some states, as in {'Y': 'A'}.")
    chosen = {str(state): str(other) for state, other in (option or {}).items()}
    for name in (*chosen, *chosen.values()):
        if name not in names:
            raise ModelError(f"remainder: there is no state {name!r}. {choices(name, names)}")
    return np.equal.outer([chosen.get(name, name) for name in names], names)


def _left_over(fit: Fitted[Captures], name: str) -> Quantity:
    """For each distinct set of moves, the chance that is left over."""
    block, moves = fit.problem.design.blocks["psi"], quantities.modelled(fit.problem.design, "psi")
    sets = block.sets()
    sets = sets[:, distinct_rows(sets, sets.shape[1])[1]]
    sets = sets[:, (sets >= 0).any(axis=0)]
    labels = moves.labels.drop(columns="to_state", errors="ignore").iloc[sets.max(axis=0)].reset_index(drop=True)
    return Quantity(
        labels,
        lambda points: 1 - (moves.function(points)[:, sets] * (sets >= 0)).sum(axis=1),
        moves.extent,
        LINKS["logit"],
    )

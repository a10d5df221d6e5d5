"""Closed captures, in the full form and in Huggins'."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ddml.core.building import DesignData, DesignOptions, Fixed, Links, TimeCovariates
from ddml.core.fit import Fit
from ddml.core.layout import Layout, Slot
from ddml.core.problem import Description, Problem, Search
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.design.block import Block
from ddml.design.parameter import BOUNDED_LINKS, Parameter
from ddml.design.specification import Specification
from ddml.design.strata import MIXTURE, Strata, Variants
from ddml.errors import ModelError
from ddml.models.base import FormulaModel, given
from ddml.results.plotting import plot_fit
from ddml.terms.captures.recaptures import LossesAsGiven, history_scores
from ddml.terms.closed import response, size
from ddml.terms.closed.captures import ClosedCaptures, ClosedHistories, draw_closed
from ddml.terms.closed.requirements import closed_histories, contradiction
from ddml.terms.closed.response import RECAPTURE
from ddml.terms.combinations import INDIVIDUAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_P = Parameter("p", "occasion", links=BOUNDED_LINKS, is_detection=True)
_F0 = Parameter("f0", "none", is_chance=False, links=("log",))


class Closed(FormulaModel):
    """The size of a population that no animal enters or leaves (Otis et al. 1978; Huggins 1989; Pledger 2000).

    ``estimates("N")`` gives it for each group, with a lognormal interval that stays above the number caught. ``llf``
    is MARK's, and ``nobs`` is the animals caught times the occasions. Formulas may use ``time``, ``Time``, the groups,
    and ``mixture`` or ``(1|individual)`` for hidden differences between animals.

    Parameters
    ----------
    data : Histories
    p : str
        The formula for the chance of capture. Its variable ``c`` is 1 for a recapture, as in ``"~time + c"``.
    c : str, optional
        A separate formula for the chance of recapture. `p` is then that of a first capture.
    f0 : str or None
        The formula for the log of the number never caught. None gives Huggins' form, which is conditional on capture
        and so allows individual covariates. The two forms cannot be ranked together.
    pi : str, optional
        With ``mixture`` in a formula, the formula for the share of the class that is harder to catch.
    time_covariates, fixed, links, design : optional
        As in `CJS`. Links must keep chances within 0 and 1.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> frame = pd.DataFrame({"ch": ["11", "10", "01"], "freq": [20, 40, 30]})
    >>> ddml.Closed(ddml.Histories(frame), p="~time", f0=None).fit().estimates("N").round(1)
       estimate    se  lower  upper status
    0     150.0  21.2  120.6  207.6     ok
    """

    def __init__(
        self,
        data: Histories,
        *,
        p: str = "~1",
        c: str | None = None,
        f0: str | None = "~1",
        pi: str | None = None,
        time_covariates: TimeCovariates = None,
        fixed: Fixed = None,
        links: Links = None,
        design: DesignData = None,
    ) -> None:
        observed, options = (
            closed_histories(data, type(self).__name__),
            DesignOptions(time_covariates, fixed, links, design),
        )
        names_c = _names_recapture(p, fixed)
        if names_c and c is not None:
            raise ModelError("c is both a variable of p and a formula of its own. Use p='~time + c', or else c='~1'.")
        # Design data have rows for recaptures, whether or not they are used.
        parameters = _parameters(observed, names_c or (isinstance(design, Mapping) and "p" in design))
        if c is not None:
            parameters["p"] = replace(parameters["p"], block=_first_captures_only)
        if f0 is not None:
            parameters = {name: replace(slot, groups_only="f0=None") for name, slot in parameters.items()}
        histories = ClosedHistories(has_f0=f0 is not None)
        description = Description[Any](
            "Closed with f0" if histories.has_f0 else "Closed in Huggins' form",
            parameters,
            {"p": p} | given(c=c, pi=pi, f0=f0),
            frozenset({"unmarked animals"}),
            remark="" if histories.has_f0 else "Huggins",
            derived={"p": response.capture, "N": size.size}
            | ({} if f0 is None else {"f0": size.never_caught})
            | ({"c": response.recapture} if c is None else {}),
            predicted={"c": response.predicted_recapture},
            simulator=draw_closed,
            scores=None if histories.has_f0 else history_scores,
            search=Search([size.starts], explain=contradiction, advice="Simplify the model."),
            requirements=[size.require_information],
            checks=[size.check_size],
            notes=[size.note_size],
            plot=_plot,
        )
        self._build(
            description,
            observed,
            options,
            lambda layout: ClosedCaptures(layout, "capture", observed.caught, observed.freq),
        )
        self._problem = _with_term(self._problem, histories)

    @classmethod
    def _slots(cls, data: Any, options: Mapping[str, Any]) -> tuple[Encounters, Mapping[str, Slot]]:
        return (observed := closed_histories(data, cls.__name__)), _parameters(observed, has_recaptures=True)


def _with_term(problem: Problem[ClosedCaptures], histories: ClosedHistories) -> Problem[ClosedCaptures]:
    """It is added after the options, since it sums over any hidden classes itself, and has its own barrier."""
    description = problem.description
    n_classes = getattr(description.transforms.get("classes"), "n_classes", 1)
    terms: dict[str, Any] = {"histories": replace(histories, n_classes=n_classes), "losses as given": LossesAsGiven()}
    guarded = [name for name in description.search.guarded if name not in ("p", "c", "pi", "f0")]
    search = replace(description.search, guarded=guarded)
    return replace(problem, description=replace(description, terms=terms, search=search))


def _parameters(data: Encounters, has_recaptures: bool) -> dict[str, Slot]:
    used = np.arange(data.n_occasions)[:, None] >= np.arange(2)
    variants = Variants({RECAPTURE: [0, 1]}, used, (RECAPTURE,)) if has_recaptures else Variants({})
    return {
        "p": Slot(_P, hidden=(MIXTURE, INDIVIDUAL), variants=variants),
        "c": Slot(replace(_P, name="c", timing="end"), hidden=(MIXTURE, INDIVIDUAL)),
        "f0": Slot(_F0, in_histories=False),
    }


def _plot(fit: Fit[Any], name: str, x: str | None, subset: str | None, alpha: float, ax: Axes | None) -> Axes:
    """Recapture without a formula is drawn by that of p."""
    blocks = fit.problem.design.blocks
    if name != "c" or "c" in blocks:
        return plot_fit(fit, name, x, subset, alpha, ax)
    if RECAPTURE in blocks["p"].spec.names:
        subset = "c == 1" if subset is None else f"c == 1 and ({subset})"
    axes = plot_fit(fit, "p", x, subset, alpha, ax)
    axes.set_ylabel("Recapture probability (c)")
    return axes


def _names_recapture(formula: str, fixed: Fixed) -> bool:
    rules = fixed.get("p") if isinstance(fixed, Mapping) else None
    text = " ".join(map(str, [formula, *(rules if isinstance(rules, Mapping) else ())]))
    unquoted = re.sub(r"""'[^']*'|"[^"]*"|`(?!c`)[^`]*`""", "", text)
    return bool(re.search(r"(?<![\w.])c(?![\w.]|\s*\()", unquoted))


def _first_captures_only(spec: Specification, strata: Strata, layout: Layout) -> Block:
    return Block(spec, strata, used=strata.variant[RECAPTURE] == 0 if RECAPTURE in strata.variant else True)

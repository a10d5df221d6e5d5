"""The chance of each history, averaged over hidden classes of animals; and the options that ask for that."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.core.layout import slots
from ddml.core.parts import Term
from ddml.core.problem import Description, Doubt, Fitted, Problem
from ddml.design.design import Design, Reals
from ddml.design.links import LINKS
from ddml.design.parameter import PI, Parameter
from ddml.errors import ModelError, ReliabilityWarning
from ddml.inference.solution import Quantity
from ddml.inference.status import Range
from ddml.likelihoods.by_history import TINY
from ddml.likelihoods.terms import Evaluation
from ddml.likelihoods.traced import differentiated, log_sum_exp
from ddml.terms.captures.data import Captures
from ddml.terms.captures.entry import Entry
from ddml.terms.captures.recaptures import LossesAsGiven
from ddml.terms.hidden.class_order import with_two_classes
from ddml.terms.hidden.classes import NormalDeviations, TwoClasses, class_mean


@dataclass(frozen=True)
class Mixture(Term[Captures, tuple[Captures, Any]]):
    """Any terms that give the chance of a history. With an `entry`, the classes are summed before its division."""

    terms: Sequence[Term[Captures, Any]]
    entry: Entry[Any] | None
    n_classes: int

    def statistics(self, data: Captures, design: Design) -> tuple[Captures, Any]:
        return data, self.entry and self.entry.statistics(data, design)

    def evaluate(self, statistics: tuple[Captures, Any], reals: Reals, barrier: float) -> Evaluation:
        data, of_entry = statistics

        def log_likelihood(traced: Reals) -> Any:
            logs, unmarked, seen = self._mixed(data, traced)
            llf = anp.dot(logs, data.distinct.animals)
            return llf if self.entry is None else llf + self.entry.given_seen(of_entry, traced, unmarked, seen, barrier)

        return differentiated(log_likelihood, reals)

    def expectation(self, statistics: tuple[Captures, Any], reals: Reals, as_released: bool) -> list[Array]:
        data, of_entry = statistics
        totals = [] if self.entry is None else self.entry.expected_totals(of_entry, reals)
        return [self.log_chances(data, reals), *totals]

    def log_chances(self, data: Captures, reals: Reals) -> Array:
        logs, _, seen = self._mixed(data, reals)
        return logs if seen is None else logs - np.log(seen)[:, data.distinct.stratum]

    def saturated(self, data: Captures) -> float:
        return sum(term.saturated(data) for term in (*self.terms, self.entry) if term)

    def constants(self, data: Captures) -> str:
        return "".join(term.constants(data) for term in (*self.terms, self.entry) if term)

    def cost(self, statistics: tuple[Captures, Any]) -> int:
        data = statistics[0]
        return self.n_classes * max(data.tally.caught.size * len(data.layout.intervals) // 4, len(data.distinct.row))

    def _mixed(self, data: Captures, reals: Reals) -> tuple[Any, Any, Any]:
        """The log weight of each history; the unmarked animals of each class; and the weight of all that are seen."""
        histories, shares, unmarked, seen = data.distinct, reals["shares"], None, None
        logs = sum(term.log_chances(data, reals) for term in self.terms)
        if self.entry is not None:
            firsts = (unmarked := self.entry.unmarked(reals)) * reals["capture"]
            logs = logs + anp.log(firsts + TINY)[:, histories.caught.argmax(axis=1), histories.stratum]
            seen = anp.sum(class_mean(firsts, reals), axis=1)
        logs = anp.reshape(logs, (*shares.shape[:2], -1)) + anp.log(shares + TINY)[:, :, histories.stratum]
        return log_sum_exp(logs, 1), unmarked, seen


def with_mixture(description: Description[Captures]) -> Description[Captures]:
    """Two classes that last for life. In an open population, each is a population of its own."""
    return with_two_classes(_averaged(description.adding(slots=slots(PI, **_traits(description))), TwoClasses()))


def with_individual_effects(description: Description[Captures], terms: dict[str, str]) -> Description[Captures]:
    """`terms` gives, for each parameter with a random effect of each animal, the name that its formula uses."""
    deviations = [Parameter(f"sd_{name}", "none", is_chance=False, links=("log",)) for name in terms]
    description = description.adding(
        slots=slots(*deviations, shown=False),
        formulas={deviation.name: "~1" for deviation in deviations},
        derived={"sd": partial(_deviations, terms)},
        checks=[_check_quadrature],
        notes=["Rates are those of the median animal. estimates('sd') gives the deviations between animals."],
    )
    description = description.searching(starts=[_typical_deviations])
    return _averaged(description, NormalDeviations(tuple(terms)))


def _traits(description: Description[Captures]) -> dict[str, Any]:
    """The share of a class is known for the same animals as their chance of capture."""
    slot = description.slots["p"]
    return {"by_cohort": slot.by_cohort, "groups_only": slot.groups_only}


def _averaged(description: Description[Captures], classes: TwoClasses | NormalDeviations) -> Description[Captures]:
    outside = {name: term for name, term in description.terms.items() if isinstance(term, LossesAsGiven)}
    inside = [term for name, term in description.terms.items() if name not in outside]
    entry = next((term for term in inside if isinstance(term, Entry)), None)
    mixture = Mixture([term for term in inside if term is not entry], entry, classes.n_classes)
    return (
        replace(description, transforms={"classes": classes, **description.transforms}, terms={"mixture": mixture})
        .adding(terms=outside, requirements=[_require_bounded_links])
        .searching(guarded=list(description.slots))
    )


def _require_bounded_links(problem: Problem[Captures]) -> None:
    for name, block in problem.design.blocks.items():
        if block.may_leave_range:
            raise ModelError(f"With hidden differences, the link of {name} must keep it in range. Use its default.")


def _typical_deviations(problem: Problem[Captures], caution: int | None, earlier: Any) -> dict[str, Array | float]:
    return {name: 0.7 for name in problem.design.blocks if name.startswith("sd_")}


def _deviations(terms: dict[str, str], fit: Fitted[Captures], name: str) -> Quantity:
    def values(points: Array) -> Array:
        return np.column_stack([fit.problem.design.rows(f"sd_{rate}", points)[:, 0] for rate in terms])

    return Quantity(pd.DataFrame(terms.items(), columns=["parameter", "term"]), values, Range(), LINKS["log"])


def _check_quadrature(fit: Fitted[Captures]) -> Iterator[Doubt]:
    problem, classes = fit.problem, fit.problem.description.transforms["classes"]
    assert isinstance(classes, NormalDeviations)
    finer = replace(
        problem, description=problem.description.adding(transforms={"classes": replace(classes, fineness=2)})
    )
    if not (error := abs(finer.objective(fit.point)[0] - problem.objective(fit.point)[0])) < 0.02:
        yield (
            ReliabilityWarning,
            f"Animals differ so much that the quadrature is off by {error:.2f} in log-likelihood. Try mixture.",
        )

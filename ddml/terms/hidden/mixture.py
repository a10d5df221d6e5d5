"""The options that average the chance of each history over hidden classes of animals."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.core.layout import slots
from ddml.core.problem import Description, Doubt, Fitted, Problem
from ddml.design.links import LINKS
from ddml.design.parameter import PI, Parameter
from ddml.errors import ModelError, ReliabilityWarning
from ddml.inference.solution import Quantity
from ddml.inference.status import Range
from ddml.terms.captures.data import Captures
from ddml.terms.captures.entry import Entry
from ddml.terms.captures.recaptures import LossesAsGiven
from ddml.terms.hidden.averaged import Mixture
from ddml.terms.hidden.class_order import with_two_classes
from ddml.terms.hidden.classes import NormalDeviations, TwoClasses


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
    inside: list[Any] = [term for name, term in description.terms.items() if name not in outside]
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

"""Abundance in each period of a robust design.

With `f0`, it is that plus the number caught. Without, each capture stands for 1 / p* animals (Huggins 1989).
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy.special import gammaln, xlogy

from ddml.arrays import Array
from ddml.core import quantities
from ddml.core.layout import slots
from ddml.core.parts import TracedTerm
from ddml.core.problem import Description, Fitted, Problem, Starts
from ddml.design.design import Design, Reals
from ddml.design.formula import crossed
from ddml.design.parameter import Parameter
from ddml.inference.solution import Quantity
from ddml.likelihoods.traced import log_orderings, weighted_log
from ddml.terms.captures.data import Captures
from ddml.terms.captures.entry import draw_from_entries
from ddml.terms.captures.starts import rough_rates
from ddml.terms.open.abundance import FIRST_SIZE
from ddml.terms.open.growth import rates_from
from ddml.terms.open.pradel import FirstCaptures, trajectory_of

F0 = slots(Parameter("f0", "occasion", is_chance=False, links=("log",)), in_histories=False)
LINKED = slots(FIRST_SIZE, shown=False, in_histories=False)


class NeverCaught(TracedTerm[Captures, tuple[Array, Array]]):
    """The binomial term for the `f0` animals that are present in a period and not caught."""

    def statistics(self, data: Captures, design: Design) -> tuple[Array, Array]:
        """The catch by (period, group), and a stratum of each group."""
        return _catch(data), data.layout.membership().argmax(axis=0)

    def log_likelihood(self, statistics: tuple[Array, Array], reals: Reals) -> Any:
        caught, strata = statistics
        f0, missed = reals["f0"][:, :, strata], reals["missed"][:, :, strata]
        unseen = log_orderings(f0, caught) + f0 * anp.log(missed + 1e-300)
        return anp.sum(unseen, axis=(1, 2)) + weighted_log(caught, 1 - missed)

    def expectation(self, statistics: tuple[Array, Array], reals: Reals, as_released: bool) -> list[Array]:
        caught, strata = statistics
        return [(caught + reals["f0"][:, :, strata]) * reals["capture"][:, :, strata]]

    def saturated(self, data: Captures) -> float:
        return float(gammaln(_catch(data) + 1).sum())

    def constants(self, data: Captures) -> str:
        return str(sorted(_catch(data).T.tolist()))


class TotalCaught(TracedTerm[Captures, Array]):
    """The Poisson term for all the animals caught, from a first population that then follows growth."""

    def statistics(self, data: Captures, design: Design | None = None) -> Array:
        return data.tally.first.sum(axis=0)

    def log_likelihood(self, statistics: Array, reals: Reals) -> Any:
        expected = _expected_total(reals)
        return anp.sum(statistics * anp.log(expected) - expected - gammaln(statistics + 1), axis=1)

    def expectation(self, statistics: Array, reals: Reals, as_released: bool) -> list[Array]:
        return [_expected_total(reals)]

    def saturated(self, data: Captures) -> float:
        total = self.statistics(data)
        return float(np.sum(xlogy(total, total) - total - gammaln(total + 1)))

    def constants(self, data: Captures) -> str:
        return str(sorted(self.statistics(data).tolist()))


def with_f0(description: Description[Captures], formula: str, cure: str) -> Description[Captures]:
    """`cure` names the form without it, which allows covariates of animals."""
    return (
        _by_group(description, ["p", "c", "pi", "f0"], cure)
        .adding(formulas={"f0": formula}, terms={"never caught": NeverCaught()}, notes=[_note_shared_f0], scores=None)
        .searching(starts=[_f0_start], guarded=["f0"])
    )


def with_linked_sizes(description: Description[Captures], groups: list[str], cure: str) -> Description[Captures]:
    return (
        _by_group(description, list(description.slots), cure)
        .adding(
            formulas={FIRST_SIZE.name: "~" + crossed(groups)},
            remark="linked",
            terms={"total caught": TotalCaught()},
            derived=dict.fromkeys("NB", _linked_count),
            simulator=partial(draw_from_entries, entry=FirstCaptures(), totals=_drawn_totals),
            scores=None,
        )
        .searching(starts=[_first_size_start])
    )


def size(fit: Fitted[Captures], name: str) -> Quantity:
    problem = fit.problem
    quantity = quantities.yearly_count(problem, lambda points: _sizes(problem, problem.values(points)), present=True)
    floor, errors = _catch(problem.data).ravel(), _size_errors(fit).ravel()
    extent = replace(quantity.extent, lower=floor, unit=1.0)
    return replace(quantity, floor=floor, extent=extent, outside_errors=np.diag(errors) if errors.any() else None)


def from_sizes(fit: Fitted[Captures], name: str) -> Quantity:
    """Entries, growth, seniority or recruitment, from the sizes and survival."""
    problem, tally, groups = fit.problem, fit.problem.data.tally, fit.problem.layout.membership()
    quantity, power = quantities.yearly_count(problem, np.asarray, present=False), 1 / problem.layout.intervals[:, None]
    if name != "B":
        quantity = replace(quantities.yearly_rate(problem, quantities.RATES[name], np.asarray), labels=quantity.labels)

    def derive(values: Reals, sizes: Array) -> Array:
        # Survival is averaged over the animals that those released stand for.
        weights = ((tally.released + 1e-9) / (values["capture"] + 1e-100))[:, :-1]
        phi = (weights * values["survival"]) @ groups / (weights @ groups)
        left = sizes[:, :-1] - tally.lost[:-1] @ groups
        return (
            sizes[:, 1:] - phi * left if name == "B" else rates_from(phi**power, (sizes[:, 1:] / left) ** power)[name]
        )

    return quantities.with_sizes(fit, quantity, derive, partial(_sizes, problem), _size_errors(fit))


def _by_group(description: Description[Captures], names: list[str], cure: str) -> Description[Captures]:
    return description.adding(slots={name: replace(description.slots[name], groups_only=cure) for name in names})


def _catch(data: Captures) -> Array:
    return data.tally.caught @ data.layout.membership()


def _sizes(problem: Problem[Captures], values: Reals) -> Array:
    """By (batch, period, group). A period without a capture says nothing of its size."""
    groups, caught = problem.layout.membership(), _catch(problem.data)
    if "f0" in values:
        return np.where(caught > 0, caught + values["f0"][:, :, groups.argmax(axis=0)], np.nan)
    return np.where(caught > 0, problem.data.tally.caught / (values["capture"] + 1e-100) @ groups, np.nan)


def _size_errors(fit: Fitted[Captures]) -> Array:
    """The binomial error of each period's catch, which the conditional form takes as given."""
    values, data = fit.problem.values(fit.point[None]), fit.problem.data
    variances = np.nan_to_num(data.tally.caught * values["missed"][0] / values["capture"][0] ** 2)
    return np.sqrt(variances @ data.layout.membership()) * ("f0" not in values)


def _f0_start(problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
    missed = (1 - np.mean(earlier["p"])) ** (problem.data.slots >= 0).sum(axis=1, keepdims=True)
    return {"f0": (_catch(problem.data) @ problem.layout.membership().T + 1) * missed / (1 - missed)}


def _note_shared_f0(fit: Fitted[Captures]) -> Iterator[str]:
    layout, named = fit.problem.layout, fit.problem.design.blocks["f0"].spec.names
    if not set(layout.histories.groups) <= set(named) and layout.membership().shape[1] > 1:
        yield "Groups share f0, the number not caught. To give each its own, name the groups in f0."


def _expected_total(reals: Reals) -> Any:
    return reals[FIRST_SIZE.name][:, 0] * anp.sum(trajectory_of(reals).unmarked * reals["capture"], axis=1)


def _drawn_totals(problem: Problem[Captures], values: Reals, rng: np.random.Generator) -> Array:
    return rng.poisson(_expected_total(values)[0])


def _first_size_start(problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
    return {FIRST_SIZE.name: (problem.data.tally.caught[:2].mean(axis=0) + 1) / rough_rates(problem.data, caution).p}


def _linked_count(fit: Fitted[Captures], name: str) -> Quantity:
    def counts(points: Array) -> Array:
        path = trajectory_of(values := fit.problem.values(points))
        return values[FIRST_SIZE.name] * (path.size if name == "N" else path.entries)

    return quantities.yearly_count(fit.problem, counts, present=name == "N")

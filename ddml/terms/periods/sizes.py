"""Abundance in each period of a robust design.

With `f0`, it is that plus the number caught. Without, each capture stands for 1 / p* animals (Huggins 1989).
Either way it is the number that was really present, and not one that a model of growth expects.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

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
from ddml.terms.hidden.classes import class_mean
from ddml.terms.open.abundance import FIRST_SIZE
from ddml.terms.open.growth import pooled_trajectory
from ddml.terms.open.pradel import FirstCaptures, first_captures_of
from ddml.terms.periods.makeup import Makeup

F0 = slots(Parameter("f0", "occasion", is_chance=False, links=("log",)), in_histories=False)
LINKED = slots(FIRST_SIZE, shown=False, in_histories=False)
_NO_CHANCE = 1e-6
_ON_A_PATH = (
    "N_first and N_expected lie on the path that the model of growth expects. A real population drifts from that path "
    "by chance, which their intervals leave out. For the animals that were present, use N."
)


class Catches(NamedTuple):
    caught: Array  # by (period, group)
    strata: Array  # one of each group
    makeup: Makeup


class NeverCaught(TracedTerm[Captures, Catches]):
    """The binomial term for the `f0` animals that are present in a period and not caught."""

    def statistics(self, data: Captures, design: Design) -> Catches:
        return Catches(_catch(data), data.layout.membership().argmax(axis=0), Makeup.of(data, design))

    def log_likelihood(self, statistics: Catches, reals: Reals) -> Any:
        f0, missed = self._by_group(statistics, reals)
        unseen = log_orderings(f0, statistics.caught) + f0 * anp.log(missed + 1e-300)
        return anp.sum(unseen, axis=(1, 2)) + weighted_log(statistics.caught, 1 - missed)

    def expectation(self, statistics: Catches, reals: Reals, as_released: bool) -> list[Array]:
        f0, missed = self._by_group(statistics, reals)
        return [(statistics.caught + f0) * (1 - missed)]

    def _by_group(self, statistics: Catches, reals: Reals) -> tuple[Any, Any]:
        (missed,) = statistics.makeup.pooled(reals, "missed")
        return class_mean(reals["f0"], reals)[:, :, statistics.strata], missed[:, :, statistics.strata]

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
        .adding(
            formulas={"f0": formula},
            terms={"never caught": NeverCaught()},
            derived={"f0": _uncaught},
            notes=[_note_shared_f0],
            scores=None,
        )
        .searching(starts=[_f0_start], guarded=["f0"])
    )


def with_linked_sizes(description: Description[Captures], groups: list[str], cure: str) -> Description[Captures]:
    linked = _by_group(description.adding(slots=LINKED), [*description.slots, *LINKED], cure).adding(
        formulas={FIRST_SIZE.name: "~" + crossed(groups)},
        options={"linked abundance"},
        remark=f"{description.remark} linked".strip(),
        terms={"total caught": TotalCaught()},
        derived={"N": size, "N_expected": _expected_size},
        notes=[_ON_A_PATH],
        scores=None,
    )
    # With density, the simulator already follows a whole population.
    simulator = "simulator" if description.density is None else "simulator_given_rates"
    linked = linked.adding(**{simulator: partial(draw_from_entries, entry=FirstCaptures(), totals=_drawn_totals)})
    return linked.searching(starts=[_first_size_start])


def size(fit: Fitted[Captures], name: str) -> Quantity:
    problem = fit.problem
    quantity = quantities.yearly_count(problem, lambda points: sizes_of(problem, problem.values(points)), present=True)
    floor, values = _catch(problem.data).ravel(), problem.values(fit.point[None])
    errors = catch_errors(problem, values).ravel() * ("f0" not in values)
    return replace(
        quantity,
        floor=floor,
        extent=replace(quantity.extent, lower=floor, unit=1.0),
        outside_errors=np.diag(errors) if errors.any() else None,
        undetermined=is_unbounded(problem, values).ravel(),
        realised=partial(drawn_sizes, problem),
    )


def pooled(problem: Problem[Captures], values: Reals, *names: str) -> list[Array]:
    """These values for the animals present, of all lasting classes together."""
    return Makeup.of(problem.data, problem.design).pooled(values, *names)


def sizes_of(problem: Problem[Captures], values: Reals) -> Array:
    """By (batch, period, group). A period without a capture says nothing of its size."""
    if "f0" not in values:
        return sizes_from_catch(problem, values)
    caught, strata = _catch(problem.data), problem.layout.membership().argmax(axis=0)
    return np.where(caught > 0, caught + class_mean(values["f0"], values)[:, :, strata], np.nan)


def sizes_from_catch(problem: Problem[Captures], values: Reals) -> Array:
    sizes = problem.data.tally.caught / (pooled(problem, values, "capture")[0] + 1e-100)
    return np.where(_catch(problem.data) > 0, sizes @ problem.layout.membership(), np.nan)


def catch_errors(problem: Problem[Captures], values: Reals) -> Array:
    """The binomial error that each period's catch gives its size, which the conditional form takes as given."""
    missed, capture = pooled(problem, values, "missed", "capture")
    variances = np.nan_to_num(problem.data.tally.caught * missed[0] / capture[0] ** 2)
    return np.sqrt(variances @ problem.layout.membership())


def is_unbounded(problem: Problem[Captures], values: Reals) -> Array:
    """By (period, group): whether a search has run off to ever more animals that are ever less likely to be caught."""
    is_lucky = (pooled(problem, values, "capture")[0][0] < _NO_CHANCE) & (problem.data.tally.caught > 0)
    return is_lucky @ problem.layout.membership() > 0


def drawn_sizes(problem: Problem[Captures], point: Array, rng: np.random.Generator) -> Array:
    """A simulation keeps only the animals that are caught, so those missed for each of them are drawn here."""
    caught, (capture,) = problem.data.tally.caught, pooled(problem, problem.values(point[None]), "capture")
    missed = rng.negative_binomial(np.maximum(caught, 1), capture.clip(1e-9, 1)) * (caught > 0)
    return (caught + missed) @ problem.layout.membership()


def _by_group(description: Description[Captures], names: list[str], cure: str) -> Description[Captures]:
    return description.adding(slots={name: replace(description.slots[name], groups_only=cure) for name in names})


def _catch(data: Captures) -> Array:
    return data.tally.caught @ data.layout.membership()


def _uncaught(fit: Fitted[Captures], name: str) -> Quantity:
    problem = fit.problem

    def realised(point: Array, rng: np.random.Generator) -> Array:
        missed = (drawn_sizes(problem, point, rng) - _catch(problem.data)) @ problem.layout.membership().T
        rows, is_known = problem.design.blocks[name].layout().rows.ravel(), problem.data.tally.caught.ravel() > 0
        return np.bincount(rows, missed.ravel()) / np.maximum(np.bincount(rows, is_known), 1)

    return replace(quantities.modelled(problem.design, name), realised=realised)


def _f0_start(problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
    missed = (1 - np.mean(earlier["p"])) ** (problem.data.slots >= 0).sum(axis=1, keepdims=True)
    return {"f0": (_catch(problem.data) @ problem.layout.membership().T + 1) * missed / (1 - missed)}


def _note_shared_f0(fit: Fitted[Captures]) -> Iterator[str]:
    layout, named = fit.problem.layout, fit.problem.design.blocks["f0"].spec.names
    if not set(layout.histories.groups) <= set(named) and layout.membership().shape[1] > 1:
        yield "Groups share f0, the number not caught. To give each its own, name the groups in f0."


def _expected_total(reals: Reals) -> Any:
    return anp.sum(class_mean(reals[FIRST_SIZE.name] * first_captures_of(reals), reals), axis=1)


def _drawn_totals(problem: Problem[Captures], values: Reals, rng: np.random.Generator) -> Array:
    return rng.poisson(_expected_total(values)[0])


def _first_size_start(problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
    return {FIRST_SIZE.name: (problem.data.tally.caught[:2].mean(axis=0) + 1) / rough_rates(problem.data, caution).p}


def _expected_size(fit: Fitted[Captures], name: str) -> Quantity:
    def sizes(points: Array) -> Array:
        values = fit.problem.values(points)
        return class_mean(values[FIRST_SIZE.name], values) * pooled_trajectory(values).size

    return quantities.yearly_count(fit.problem, sizes, present=True)

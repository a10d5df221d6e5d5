"""Two hidden classes in a robust design: drawn anew in each period, or kept for life."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from ddml.arrays import Array
from ddml.core.parts import Term
from ddml.core.problem import Description, Doubt, Fitted, Problem
from ddml.design.design import Design, Reals
from ddml.errors import ReliabilityWarning
from ddml.likelihoods.by_history import TINY, log_products, one_factor, recapture_factors
from ddml.likelihoods.closed import Closed
from ddml.likelihoods.terms import Evaluation
from ddml.terms.captures.data import Captures, signs
from ddml.terms.captures.entry import Entry
from ddml.terms.captures.recaptures import Recaptures
from ddml.terms.hidden.averaged import Factors, Mixture
from ddml.terms.hidden.class_order import with_two_classes
from ddml.terms.hidden.mixture import with_mixture
from ddml.terms.hidden.states import Passages, StateRecaptures
from ddml.terms.periods.makeup import Makeup
from ddml.terms.periods.within import WithinPeriods

_ANEW = (
    "An animal's class is drawn anew in each period. If classes last, N is too low and its error too small: "
    "use lifelong=True."
)
_OF_NUMBERS = ("never caught", "total caught")
_HARDLY_CAUGHT = 0.05


class _FromFirstCapture(NamedTuple):
    """For the histories of one study: the class at the first capture, and each passage to the next."""

    recaptures: StateRecaptures
    passages: Passages
    makeup: Makeup

    def statistics(self, data: Captures, design: Design) -> Passages:
        return self.passages

    def saturated(self, data: Captures) -> float:
        return self.recaptures.saturated(data)

    def constants(self, data: Captures) -> str:
        return self.recaptures.constants(data)

    def factors(self, data: Captures) -> sparse.csr_array:
        histories, first = data.distinct, data.tally.first
        openings = one_factor(histories.caught.argmax(axis=1) * first.shape[1] + histories.stratum, first.size)
        return sparse.hstack([self.passages.segments.uses[histories.row], openings], format="csr")

    def cells(self, reals: Reals, n_strata: int) -> list[Any]:
        return [self.recaptures.chances(self.passages, reals), self.makeup.among_first_captures(reals)]


@dataclass(frozen=True)
class LivesFromFirstCapture(Term[Captures, tuple[Mixture, Factors]]):
    """Each whole history, given the period of its first capture, averaged over the classes."""

    recaptures: StateRecaptures
    within: WithinPeriods

    def statistics(self, data: Captures, design: Design) -> tuple[Mixture, Factors]:
        return (mixture := self._mixture(data)), mixture.statistics(data, design)

    def evaluate(self, statistics: tuple[Mixture, Factors], reals: Reals, barrier: float) -> Evaluation:
        return statistics[0].evaluate(statistics[1], reals, barrier)

    def expectation(self, statistics: tuple[Mixture, Factors], reals: Reals, as_released: bool) -> list[Array]:
        return statistics[0].expectation(statistics[1], reals, as_released)

    def log_chances(self, data: Captures, reals: Reals) -> Array:
        return self._mixture(data).log_chances(data, reals)

    def saturated(self, data: Captures) -> float:
        return self.recaptures.saturated(data)

    def constants(self, data: Captures) -> str:
        return self.within.constants(data)

    def cost(self, statistics: tuple[Mixture, Factors]) -> int:
        return statistics[0].cost(statistics[1])

    def drawn(self, problem: Problem[Captures], point: Array, rng: np.random.Generator) -> Captures:
        """Each animal keeps the period of its first capture. Recaptures are lost as often as then in the data."""
        data, values = problem.data, problem.values(point[None])
        row, first, lost = data.animals()
        stratum, weights = data.stratum[row], Makeup.of(data).among_first_captures(values)
        kind = 1 * (rng.random(len(row)) < weights[1, first, stratum] * values["shares"][0, 1, stratum])
        caught = np.equal.outer(first, np.arange(len(data.slots)))
        alive, away = ~lost, np.zeros(len(row), dtype=bool)
        for t in range(len(data.slots) - 1):
            draws, cells, marked = rng.random((4, len(row))), (kind, t, stratum), first <= t
            alive &= ~marked | (draws[0] < values["survival"][cells])
            if (leave := values.get("leave")) is not None:
                away = marked & (draws[1] < np.where(away, values.get("stay_away", leave)[cells], leave[cells]))
            again = marked & alive & ~away & (draws[2] < values["recapture"][cells])
            caught[:, t + 1] |= again
            lost |= again & (draws[3] < data.loss_shares[t + 1, 0])
            alive &= ~lost
        return self.within.drawn_by_class(data.drawn(caught, signs(lost), data.rows[row]), values, kind, rng)

    def _mixture(self, data: Captures) -> Mixture:
        passages = _FromFirstCapture(self.recaptures, self.recaptures.statistics(data), Makeup.of(data))
        return Mixture([self.within, passages], None, 2)


def with_mixture_in_periods(description: Description[Captures]) -> Description[Captures]:
    """As in MARK, classes are drawn anew in each period, unless the description says that they are lifelong."""
    description = description.adding(checks=[_check_hidden_class])
    if "lifelong" not in description.options:
        return with_two_classes(description.adding(notes=[_ANEW]))
    terms = description.terms
    within, recaptures, entry = terms["within periods"], terms["recaptures"], terms.get("first captures")
    assert isinstance(within, WithinPeriods)
    mixed = with_mixture(description.without(terms=_OF_NUMBERS)).adding(
        terms={name: terms[name] for name in _OF_NUMBERS if name in terms},
        settings=["lifelong"],
        remark=f"{description.remark} lifelong".strip(),
    )
    draws: list[Callable[..., Captures]] = [draw for draw in description.further_draws if draw != within.drawn]
    if isinstance(entry, Entry):
        return replace(mixed, further_draws=(*draws, partial(_drawn_within, within, entry)))
    assert isinstance(recaptures, StateRecaptures)
    lives, share = LivesFromFirstCapture(recaptures, within), replace(mixed.slots["pi"], groups_only="lifelong=False")
    return replace(mixed, further_draws=draws).adding(
        slots={"pi": share}, terms={"mixture": lives}, simulator=lives.drawn
    )


def _check_hidden_class(fit: Fitted[Captures]) -> Iterator[Doubt]:
    """The number in a class that is hardly ever caught is a matter of the model, not of the data."""
    problem, reals = fit.problem, fit.problem.rates.reals(fit.point[None])
    closed, caught = Closed(problem.data.slots.shape[1], problem.layout.n_strata), problem.data.tally.caught[:, None]
    stars = 1 - np.prod(1 - closed.split(reals["p"])[0], axis=2)
    chances, shares = ((values * caught).sum(axis=(0, 2)) / caught.sum() for values in (stars, closed.shares(reals)[0]))
    if np.any((chances < _HARDLY_CAUGHT) & (shares > 0.01)):
        yield (
            ReliabilityWarning,
            f"One class has a chance of only {chances.min():.1g} of a capture in a period, so the data cannot tell how "
            "many animals it holds, and N may be far too high. Leave mixture out, or explain capture by a covariate.",
        )


def _drawn_within(
    within: WithinPeriods,
    entry: Entry[Any],
    problem: Problem[Captures],
    point: Array,
    rng: np.random.Generator,
    data: Captures,
) -> Captures:
    """Histories by period do not record their animals' classes, so those are drawn given them."""
    values, n_strata = problem.values(point[None]), problem.layout.n_strata
    factors = recapture_factors(data.caught, data.ends_early, data.stratum, n_strata, has_trap=False)
    openings = (entry.openings(values).weights * values["shares"][0, :, None])[:, entry.opening(data), data.stratum]
    logs = log_products(factors, *Recaptures().cells(values, n_strata)) + np.log(openings + TINY)
    second = expit(logs[1] - logs[0]).repeat(np.abs(data.freq))
    return within.drawn_by_class(data, values, 1 * (rng.random(len(second)) < second), rng)

"""The captures within each primary period. The open part of a model sees only the chance p* of one in a period."""

from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ddml.arrays import Array
from ddml.core.layout import Layout, Slot
from ddml.core.parts import TracedTerm, Transform
from ddml.core.problem import Description, Problem, Starts
from ddml.data.factors import distinct_rows, row_keys
from ddml.data.periods import by_period, period_slots
from ddml.data.tallies import first_and_last
from ddml.data.views import Encounters
from ddml.design.block import Block
from ddml.design.design import Design, Reals
from ddml.design.parameter import BOUNDED_LINKS, PI, Parameter
from ddml.design.specification import Specification
from ddml.design.strata import MIXTURE, OCCASION, Strata, Variants
from ddml.errors import ModelError
from ddml.likelihoods.closed import Closed, Patterns, redraws_classes
from ddml.likelihoods.traced import weighted_log
from ddml.terms.captures.data import Captures, signs
from ddml.terms.captures.starts import rough_rates

P_WITHIN, C_WITHIN = (Parameter(name, "occasion", links=BOUNDED_LINKS, is_detection=True) for name in "pc")


@dataclass(frozen=True)
class PeriodCapture(Transform):
    """p*, from the chances at the places in each period. `missed` is 1 - p*, which keeps its digits near 0."""

    n_places: int

    def forward(self, reals: Reals) -> Reals:
        n_strata = reals["pi"].shape[2] if redraws_classes(reals) else reals["p"].shape[2] // self.n_places
        missed = Closed(self.n_places, n_strata).missed(reals)
        return {"missed": missed, "capture": (capture := 1 - missed), "recapture": capture[:, 1:]}

    def backward(self, reals: Reals, made: Reals, gradient: Reals) -> Reals:
        if redraws_classes(reals):
            return super().backward(reals, made, gradient)
        d_capture = np.zeros_like(made["capture"]) + gradient.get("capture", 0.0) - gradient.get("missed", 0.0)
        d_capture[:, 1:] += gradient.get("recapture", 0.0)
        misses = 1 - reals["p"].reshape(*d_capture.shape[:2], self.n_places, -1)
        others = np.ones_like(misses)
        others[:, :, 1:] = np.cumprod(misses[:, :, :-1], axis=2)
        others[:, :, :-1] *= np.cumprod(misses[:, :, :0:-1], axis=2)[:, :, ::-1]
        return {"p": (d_capture[:, :, None] * others).reshape(reals["p"].shape)}


class Within(NamedTuple):
    patterns: Patterns
    uses: Any  # how often each row of the data has each pattern


@dataclass(frozen=True)
class WithinPeriods(TracedTerm[Captures, Within]):
    """Each period's pattern of captures, given that it has one. An animal's state does not change within it."""

    n_states: int

    def statistics(self, data: Captures, design: Design | None = None) -> Within:
        (rows, periods), seen = np.nonzero(data.caught), data.marks > 0
        ends = np.where(data.freq < 0, first_and_last(seen)[1], seen.shape[1])
        caught, at_large = by_period(seen, data.slots)[rows, periods], data.slots[periods] <= ends[rows, None]
        stratum = self._strata(data, rows, periods)
        kind, first = distinct_rows([periods, stratum, row_keys(np.hstack([caught, at_large]))], len(rows))
        uses = sparse.csr_array((np.ones(len(rows)), (rows, kind)), (len(data.freq), len(first)))
        parts = periods[first], stratum[first], caught[first], at_large[first], np.abs(data.freq) @ uses
        return Within(Patterns(self._closed(data), *parts), uses)

    def log_likelihood(self, statistics: Within, reals: Reals) -> Any:
        return weighted_log(statistics.patterns.animals, statistics.patterns.chances(reals))

    def expectation(self, statistics: Within, reals: Reals, as_released: bool) -> list[Array]:
        patterns, closed = statistics.patterns, statistics.patterns.closed
        if "pi" in reals:
            return [np.log(patterns.chances(reals))]
        seen = np.zeros((reals["p"].shape[1], 1, closed.n_strata))
        seen[patterns.period, 0, patterns.stratum] = 1.0
        return [closed.first_captures(reals) * seen, closed.split(reals.get("c", reals["p"]))[:, :, 0, 1:] * seen]

    def log_chances(self, data: Captures, reals: Reals) -> Array:
        patterns, uses = self.statistics(data)
        return (uses[data.distinct.row] @ np.log(patterns.chances(reals)).T).T

    def factors(self, data: Captures) -> sparse.csr_array:
        patterns, uses = self.statistics(data)
        return uses[data.distinct.row] @ patterns.factors(len(data.slots))

    def cells(self, reals: Reals, n_strata: int) -> list[Any]:
        return Closed.cells(reals)

    def constants(self, data: Captures) -> str:
        return str(data.slots.tolist())

    def starts(self, problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
        data = problem.data
        patterns = (next((found for term, found in problem.terms if term is self), None) or self.statistics(data))[0]
        marked = (np.cumsum(patterns.caught, axis=1) > patterns.caught) & patterns.at_large
        marked &= data.slots[patterns.period] >= 0
        again, chances = (patterns.animals @ cells.sum(axis=1) for cells in (marked & patterns.caught, marked))
        highest = 1 - (1 - max(rough_rates(data, caution).p, 0.8)) ** (1 / data.slots.shape[1])
        return dict.fromkeys("pc", min((again + 0.5) / (chances + 1), highest))

    def drawn(self, problem: Problem[Captures], point: Array, rng: np.random.Generator, data: Captures) -> Captures:
        """Histories by period, with the captures in each drawn too. An animal is lost at its first in the period."""
        return self.drawn_by_class(data, problem.rates.reals(point[None]), np.zeros(np.abs(data.freq).sum(), int), rng)

    def drawn_by_class(self, data: Captures, reals: Reals, kind: Array, rng: np.random.Generator) -> Captures:
        """`kind` is the lasting class of each animal, and so its member of the batch."""
        row, (n_places, n_strata) = data.animals()[0], astuple(self._closed(data))
        (animal, period), states, lost = np.nonzero(data.caught[row]), data.states[row], data.freq[row] < 0
        stratum, n_kinds = self._strata(data, row[animal], period) + n_strata * kind[animal], len(reals["p"])
        if n_kinds > 1:
            reals = {name: _side_by_side(reals[name], n_strata) for name in "pc" if name in reals}
        closed = Closed(n_places, n_kinds * n_strata)
        kept, caught, _ = closed.drawn(reals, period, stratum, np.ones(len(animal), dtype=int), rng)
        animal, period = animal[kept], period[kept]
        ends = lost[animal] & (period == first_and_last(states > 0)[1][animal])
        caught &= ~ends[:, None] | (np.cumsum(caught, axis=1) == 1)
        marks, (pattern, place) = np.zeros((len(row), data.slots.max() + 1), states.dtype), np.nonzero(caught)
        marks[animal[pattern], data.slots[period[pattern], place]] = states[animal[pattern], period[pattern]]
        return data.drawn(marks, signs(lost), data.rows[row])

    def _closed(self, data: Captures) -> Closed:
        return Closed(data.slots.shape[1], self.n_states * data.layout.n_strata)

    def _strata(self, data: Captures, rows: Array, periods: Array) -> Array:
        return (data.states[rows, periods].astype(int) - 1) * data.layout.n_strata + data.stratum[rows]


def with_periods(description: Description[Captures], data: Encounters, lifelong: bool = False) -> Description[Captures]:
    """Nest a model in closed periods. `p` is then for one occasion in a period, and `c` for a recapture within it.

    Only classes that are `lifelong` can differ in the rates between periods.
    """
    if not isinstance(lifelong, bool | np.bool_):
        raise ModelError(f"lifelong is {lifelong!r}. Give True or False.")
    places, plain = period_slots(data.intervals) >= 0, description.slots["p"]
    states, n_places = plain.variants, places.shape[1]
    used = (places[:, :, None] & np.broadcast_to(states.used, (1, 1, states.size))).reshape(len(places), -1)
    variants = Variants({OCCASION: range(1, n_places + 1), **states.levels}, used)
    p = replace(plain, parameter=P_WITHIN, variants=variants, block=_sought_block)
    within = {"p": p}
    if not states.levels:
        within["p"] = p = replace(p, by_cohort=False, hidden=(MIXTURE,))
        within["c"] = replace(p, parameter=C_WITHIN, variants=variants._replace(used=used & (np.arange(n_places) > 0)))
        within["pi"] = Slot(PI if lifelong else replace(PI, timing="occasion"), groups_only=plain.groups_only)
    # Coefficients are listed in the order of the slots.
    slots: dict[str, Slot] = {}
    for name, slot in description.slots.items():
        slots |= within if name == "p" else {name: slot if lifelong else replace(slot, hidden=())}
    term = WithinPeriods(states.size)
    return (
        replace(description, slots=slots)
        .adding(
            options={"periods", "unmarked animals", *["lifelong"] * bool(lifelong)},
            transforms={"capture": PeriodCapture(n_places)},
            terms={"within periods": term},
            further_draws=[term.drawn],
        )
        .searching(starts=[term.starts], guarded=list(within))
    )


def _side_by_side(chances: Array, n_strata: int) -> Array:
    """The members of a batch as further strata, within each place."""
    by_place = chances.reshape(*chances.shape[:2], -1, n_strata)
    return by_place.transpose(1, 2, 0, 3).reshape(1, chances.shape[1], -1)


def _sought_block(spec: Specification, strata: Strata, layout: Layout) -> Block:
    if (dots := layout.observed.dots()) is None:
        return Block(spec, strata)
    occasions = period_slots(layout.observed.intervals)[:, strata.variant[OCCASION]]
    return Block(spec, strata, used=~dots[strata.example, occasions])

"""What every model of a robust design adds: the captures within each primary period."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from ddml.arrays import Array
from ddml.data.factors import distinct_rows, row_keys
from ddml.data.histories import Histories
from ddml.data.periods import by_period, period_slots
from ddml.data.tallies import first_and_last
from ddml.design.block import Block
from ddml.design.design import Reals
from ddml.design.parameter import BOUNDED_LINKS, PI, Parameter
from ddml.design.specification import Specification
from ddml.design.strata import OCCASION, Variants
from ddml.errors import ModelError
from ddml.likelihoods.by_history import Distinct
from ddml.likelihoods.closed import Closed, Patterns
from ddml.likelihoods.traced import weighted_log
from ddml.models import simulation
from ddml.models.mixture import TwoClasses, apart
from ddml.models.requirements import require_groups_only, require_histories, require_no_states, require_shared_dots
from ddml.models.results import Results
from ddml.models.starts import Rough

WITHIN_PERIODS = (
    Parameter("p", "occasion", links=BOUNDED_LINKS, is_detection=True),
    Parameter("c", "occasion", links=BOUNDED_LINKS, is_detection=True),
    replace(PI, timing="occasion"),
)


def has_periods(data: Any) -> bool:
    return isinstance(data, Histories) and bool(np.any(data._intervals == 0))


def require_periods(data: Any, model: str) -> None:
    require_histories(data, model)
    if not has_periods(data):
        raise ModelError(
            f"{model} needs a robust design, but no interval is 0. Give 0 between the occasions of one primary period, "
            "as in intervals=[0, 0, 1, 0, 0]."
        )
    if (dots := data._dots()) is not None:
        require_shared_dots(data, dots, model)


class WithinPeriods(TwoClasses):
    """The open part of the model sees only the periods, and the chance p* of a capture in each."""

    _WITH_MIXTURE: ClassVar[tuple[str, ...]] = ("p", "c")
    _WITHOUT_COHORTS: ClassVar[tuple[str, ...]] = ("p", "c", "pi", "f0")

    @classmethod
    def _laid_out(cls, data: Any) -> Histories:
        require_periods(data, cls.__name__)
        require_no_states(data, cls.__name__)
        return data.collapse_periods()

    @classmethod
    def _variants(cls, data: Any, options: Mapping[str, Any]) -> dict[str, Variants]:
        used = period_slots(data._intervals) >= 0
        levels = {OCCASION: range(1, used.shape[1] + 1)}
        return {"p": Variants(levels, used), "c": Variants(levels, used & (np.arange(used.shape[1]) > 0))}

    def _recapture_formula(self, c: str | None) -> dict[str, str]:
        return {} if c is None else {"c": c}

    @property
    def nobs(self) -> int:
        """All captures."""
        return int(np.abs(self._source._freq) @ self._source._caught.sum(axis=1))

    def _facts(self) -> dict[str, int]:
        return {"Animals": self._histories.n_animals, "Periods": self._histories.n_occasions}

    def _notes(self, results: Results) -> list[str]:
        anew = "An animal's class is drawn anew in each period. If classes last, N is too low and its error too small."
        return super()._notes(results) + [anew] * ("pi" in self._design.blocks)

    @property
    def _observed(self) -> Histories:
        return self._source

    @property
    def _describes_unmarked(self) -> bool:
        return True

    @cached_property
    def _slots(self) -> Array:
        return period_slots(self._source._intervals)

    @cached_property
    def _closed(self) -> Closed:
        return Closed(self._slots.shape[1], len(self._strata))

    def _closed_strata(self, rows: Array, periods: Array) -> Array:
        """The stratum within a period, for these rows of the data."""
        return self._strata.code[rows]

    @cached_property
    def _captures(self) -> tuple[Patterns, Any]:
        """The distinct patterns, and how often each row of the data has each."""
        data, (rows, periods) = self._source, np.nonzero(self._histories._caught)
        ends = np.where(data._freq < 0, first_and_last(data._caught)[1], data.n_occasions)
        caught, at_large = by_period(data._caught, self._slots)[rows, periods], self._slots[periods] <= ends[rows, None]
        stratum = self._closed_strata(rows, periods)
        kind, first = distinct_rows([periods, stratum, row_keys(np.hstack([caught, at_large]))], len(rows))
        uses = sparse.csr_array((np.ones(len(rows)), (rows, kind)), (len(data._freq), len(first)))
        return Patterns(
            self._closed, periods[first], stratum[first], caught[first], at_large[first], np.abs(data._freq) @ uses
        ), uses

    def _block(self, spec: Specification) -> Block:
        if spec.parameter.name not in ("p", "c") or (dots := self._source._dots()) is None:
            return super()._block(spec)
        strata = self._strata_of(spec)
        return Block(spec, strata, used=~dots[strata.example, self._slots[:, strata.variant[OCCASION]]])

    def _capture(self, reals: Reals) -> Array:
        return 1 - self._closed.missed(reals)

    def _within_llf(self, reals: Reals) -> Any:
        patterns = self._captures[0]
        return weighted_log(patterns.animals, patterns.chances(reals))

    def _within_observables(self, reals: Reals) -> Array:
        patterns = self._captures[0]
        if "pi" in reals:
            return np.log(patterns.chances(reals))
        seen = np.zeros((len(self._slots), 1, self._closed.n_strata))
        seen[patterns.period, 0, patterns.stratum] = 1.0
        again = self._closed.split(reals.get("c", reals["p"]))[:, :, 0, 1:]
        return (np.concatenate([self._closed.first_captures(reals), again], axis=2) * seen).reshape(len(again), -1)

    def _within_log_chances(self, reals: Reals, histories: Distinct) -> Array:
        patterns, uses = self._captures
        return (uses[histories.row] @ np.log(patterns.chances(reals)).T).T

    @property
    def _capture_kinds(self) -> Array:
        return 2.0 ** (self._slots >= 0).sum(axis=1, keepdims=True) - 1

    def _require_expected_counts(self) -> None:
        if self._lost().any():
            raise ModelError("The model does not say when in a period animals are lost, so it has no expected counts.")

    def _within_starts(self, rough: Rough) -> dict[str, Array | float]:
        patterns = self._captures[0]
        marked = (
            (np.cumsum(patterns.caught, axis=1) > patterns.caught)
            & patterns.at_large
            & (self._slots[patterns.period] >= 0)
        )
        chance = (patterns.animals @ (marked & patterns.caught).sum(axis=1) + 0.5) / (
            patterns.animals @ marked.sum(axis=1) + 1
        )
        chance = min(chance, 1 - (1 - max(rough.p, 0.8)) ** (1 / self._slots.shape[1]))
        starts = {name: apart(chance, block) for name, block in self._design.blocks.items() if name in ("p", "c")}
        return starts | {"pi": 0.5}

    def _with_places(
        self, reals: Reals, source: Array, states: Array, lost: Array, strata: Array, rng: np.random.Generator
    ) -> Histories:
        """Histories by period, with the captures in each drawn too. An animal is lost at its first in the period."""
        animal, period = np.nonzero(states)
        stratum = np.broadcast_to(strata, states.shape)[animal, period]
        row, caught, _ = self._closed.drawn(reals, period, stratum, np.ones(len(animal), dtype=int), rng)
        animal, period = animal[row], period[row]
        ends = lost[animal] & (period == first_and_last(states > 0)[1][animal])
        caught &= ~ends[:, None] | (np.cumsum(caught, axis=1) == 1)
        whole, (pattern, place) = np.zeros((len(states), self._source.n_occasions), states.dtype), np.nonzero(caught)
        whole[animal[pattern], self._slots[period[pattern], place]] = states[animal[pattern], period[pattern]]
        return simulation.as_histories(self._source, source, whole, lost, self._source._covariates)

    def _require_groups_only(self, names: Collection[str], cure: str) -> None:
        specs = [block.spec for name, block in self._design.blocks.items() if name in names]
        require_groups_only(self._histories, specs, cure)

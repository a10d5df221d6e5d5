"""What the models of multistate data share, in forward and in reverse time."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import autograd.numpy as anp
import numpy as np

from ddml.arrays import Array
from ddml.data.factors import distinct_rows
from ddml.data.histories import Histories, as_names
from ddml.data.periods import by_period, period_slots
from ddml.design.design import Reals
from ddml.design.strata import OCCASION, STATE, Variants
from ddml.errors import DataError, DataWarning, DdmlWarning, ModelError, ReliabilityWarning, listing, warn
from ddml.likelihoods.by_history import Distinct
from ddml.likelihoods.closed import Closed
from ddml.likelihoods.terms import Evaluation
from ddml.likelihoods.traced import differentiated
from ddml.models import simulation
from ddml.models.hidden_states import HiddenStates
from ddml.models.requirements import require_histories
from ddml.models.results import Results
from ddml.models.secondary import WithinPeriods, has_periods, require_periods
from ddml.models.starts import GENERIC, Rough

_LOOKS_LIKE = {"O": "0", "o": "0", "l": "1", "I": "1"}


def state_names(data: Histories, options: Mapping[str, Any]) -> tuple[list[str], int]:
    """All states, and how many of them, from the first on, can be seen."""
    seen, hidden = list(data._states()), [str(name) for name in as_names(options.get("unobservable"))]
    if twice := [name for name in hidden if name in seen or hidden.count(name) > 1]:
        raise ModelError(
            f"unobservable: {twice[0]!r} is in the histories, or is listed twice. Give it a name of its own."
        )
    return seen + hidden, len(seen)


class StateModel(HiddenStates):
    _names: list[str]  # of the states

    @classmethod
    def _laid_out(cls, data: Any) -> Histories:
        require_histories(data, cls.__name__)
        return data

    def _stratify(self, specs: Any) -> None:
        self._names = state_names(self._source, self._keywords)[0]
        _warn_of_slips(self._source)
        super()._stratify(specs)

    @property
    def _has_rivals(self) -> bool:
        return self._n_states > 1

    @property
    def _n_states(self) -> int:
        return len(self._names)

    @cached_property
    def _characters(self) -> Array:
        """That of each code."""
        return np.array([0, *map(ord, self._histories._states())], dtype=np.uint8)

    @cached_property
    def _state_codes(self) -> Array:
        return self._codes_in_order()

    def _codes_in_order(self) -> Array:
        return np.searchsorted(self._characters, self._histories._symbols * self._histories._caught).astype(np.uint8)

    def _by_state(self, values: Any) -> Any:
        """From (batch, time, state x class) to (batch, time, class, state)."""
        return anp.swapaxes(anp.reshape(values, (*values.shape[:2], self._n_states, -1)), 2, 3)

    def _moves(self, values: Any, remainders: Array) -> Any:
        """Whole rows of transitions, by (batch, time, class, state, other state). `remainders` marks one in each."""
        moves = anp.moveaxis(anp.reshape(values, (*values.shape[:2], self._n_states, self._n_states, -1)), 4, 2)
        return moves + remainders * (1 - anp.sum(moves, axis=4, keepdims=True))

    def _capture(self, reals: Reals) -> Array:
        return reals["p"]

    def _within_llf(self, reals: Reals) -> Any:
        return 0.0

    def _kernel(self, reals: Reals, barrier: float) -> Evaluation:
        evaluation = differentiated(lambda own: self._open_llf(own) + self._within_llf(own), reals)
        return self._kept_inside(evaluation, reals, barrier, reals)

    def _multinomials(self) -> Array:
        codes = self._state_codes
        first = (codes > 0).argmax(axis=1)
        return distinct_rows(
            [super()._multinomials(), first, codes[np.arange(len(codes)), first]], len(codes), sort=True
        )[0]

    @property
    def _capture_kinds(self) -> Any:
        return len(self._characters) - 1.0

    def _state_starts(self, rough: Rough) -> tuple[float, float]:
        """Survival, and the chance of each move, from the share of recaptures that are in another state."""
        own, counts = self._segments, self._segment_counts * (self._segments.interval >= 0)
        moved = (counts @ (own.state != own.cohorts.state[own.cohort]) + 1) / (counts.sum() + 2)
        return rough.phi ** (1 / self._histories._intervals.mean()), min(moved, 0.7) / max(self._n_states - 1, 1)

    def _require_possible_moves(self) -> None:
        own = self._segments
        with np.errstate(all="ignore"):
            reals = self._design.reals(self._design.coordinates_near(self._start_values(GENERIC))[None])
            impossible = own.uses @ (own.chances(*self._steps(reals))[0] <= 0)
        if impossible.any():
            history = self._source._frame["ch"].iloc[np.flatnonzero(impossible)[0]]
            raise ModelError(f"The fixed values rule out the history {history!r}. Change them, or correct the data.")

    def _problems(self, results: Results) -> Iterator[tuple[type[DdmlWarning], str]]:
        if results._solution.maximum.has_rivals:
            yield (
                ReliabilityWarning,
                "Different starts led to different maxima. This is the highest found, but a higher may exist: "
                "try method='basinhopping', or a simpler model.",
            )

    def _as_drawn(self, reals: Reals, source: Array, codes: Array, lost: Array, rng: np.random.Generator) -> Histories:
        return simulation.as_histories(
            self._histories, source, self._characters[codes], lost, self._histories._covariates
        )


class StatesWithinPeriods(WithinPeriods, StateModel):
    """The captures within periods inform p by state, which must not change within one."""

    _WITH_MIXTURE = ()

    @classmethod
    def _applies(cls, data: Any, keywords: Mapping[str, Any]) -> bool:
        return has_periods(data)

    @classmethod
    def _laid_out(cls, data: Any) -> Histories:
        require_periods(data, cls.__name__)
        periods = data.collapse_periods()
        states = by_period(data._symbols * data._caught, period_slots(data._intervals))
        if (changes := np.argwhere((states > 0) & (states != periods._symbols[:, :, None]))).size:
            row, period, _ = changes[0]
            raise DataError(
                f"The history {data._frame['ch'].iloc[row]!r} has two states in the period at time "
                f"{periods._times[period]:g}. Give it one, or keep each period's first with data.collapse_periods()."
            )
        return periods

    @classmethod
    def _within_variants(cls, data: Any, options: Mapping[str, Any]) -> Variants:
        (names, n_seen), slots = state_names(data, options), period_slots(data._intervals)
        used = (slots >= 0)[:, :, None] & (np.arange(len(names)) < n_seen)
        return Variants({OCCASION: range(1, slots.shape[1] + 1), STATE: names}, used.reshape(len(slots), -1))

    @cached_property
    def _closed(self) -> Closed:
        return Closed(self._slots.shape[1], self._n_states * len(self._strata))

    def _closed_strata(self, rows: Array, periods: Array) -> Array:
        codes = np.searchsorted(self._characters, self._histories._symbols[rows, periods])
        return (codes - 1) * len(self._strata) + self._strata.code[rows]

    def _observables(self, reals: Reals, released: Array) -> Array:
        return np.hstack([super()._observables(reals, released), self._within_observables(reals)])

    def _log_chances(self, reals: Reals, histories: Distinct) -> Array:
        return super()._log_chances(reals, histories) + self._within_log_chances(reals, histories)

    @property
    def _capture_kinds(self) -> Array:
        return super()._capture_kinds * (len(self._characters) - 1)

    def _start_values(self, rough: Rough) -> dict[str, Array | float]:
        return super()._start_values(rough) | self._within_starts(rough)

    def _as_drawn(self, reals: Reals, source: Array, codes: Array, lost: Array, rng: np.random.Generator) -> Histories:
        strata = (codes.astype(int) - 1) * len(self._strata) + self._strata.code[source, None]
        return self._with_places(reals, source, self._characters[codes], lost, strata, rng)


def _warn_of_slips(data: Histories) -> None:
    counts = data._states()
    for state, count in counts.items():
        others = [other for other in counts if other != state and counts[other] > count]
        meant = _LOOKS_LIKE.get(state) if state in "Oo" or "1" in others else None
        meant = meant or (state.swapcase() if state.swapcase() in others else None)
        is_odd = bool(others) and all(other.isdigit() != state.isdigit() for other in others)
        if (meant and count <= max(1, 0.01 * sum(counts.values()))) or (is_odd and count == 1):
            history = next(text for text in data._frame["ch"] if state in text)
            warn(
                f"The state {state!r} appears {count} time(s), as in {history!r}, beside {listing(others)}. If it is "
                f"a slip{f' for {meant}' if meant else ''}, correct it: it now counts as a capture in a state of its "
                "own.",
                DataWarning,
            )

"""What the models of multistate data share, in forward and in reverse time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ddml.core.layout import Slot
from ddml.core.problem import Description, Doubt, Fitted, Problem, Starts
from ddml.data.histories import as_names
from ddml.data.periods import by_period, period_slots
from ddml.data.views import Encounters
from ddml.errors import DataError, DataWarning, ModelError, ReliabilityWarning, listing, warn
from ddml.terms.captures.data import Captures
from ddml.terms.captures.recaptures import of_histories
from ddml.terms.captures.transforms import OverIntervals
from ddml.terms.hidden.states import StateRecaptures
from ddml.terms.periods.within import with_periods

_LOOKS_LIKE = {"O": "0", "o": "0", "l": "1", "I": "1"}


def state_names(data: Encounters, unobservable: Any = None) -> tuple[list[str], int]:
    """All states, and how many of them, from the first on, can be seen."""
    seen, hidden = list(data.states()), [str(name) for name in as_names(unobservable)]
    if twice := [name for name in hidden if name in seen or hidden.count(name) > 1]:
        raise ModelError(
            f"unobservable: {twice[0]!r} is in the histories, or is listed twice. Give it a name of its own."
        )
    return seen + hidden, len(seen)


def of_states(
    family: str, data: Encounters, parameters: dict[str, Slot], recaptures: StateRecaptures, survival: str, **parts: Any
) -> Description[Captures]:
    """`survival` names the parameter that compounds. With a robust design, the captures within periods inform p."""
    intervals = OverIntervals({"survival": survival}, data.intervals[data.intervals > 0])
    description = (
        of_histories(
            family,
            parameters,
            options={"states"},
            transforms={"intervals": intervals},
            terms={"recaptures": recaptures},
            simulator=recaptures.drawn,
            checks=[_check_maxima],
        )
        .adding(**parts)
        .searching(
            starts=[partial(_starts, recaptures)], guarded=list(parameters), is_multimodal=recaptures.n_states > 1
        )
    )
    if not data.has_periods:
        return description
    periods, states = data.by_time(), by_period(data.symbols * data.caught, period_slots(data.intervals))
    for row, period, _ in np.argwhere((states > 0) & (states != periods.symbols[:, :, None]))[:1]:
        raise DataError(
            f"The history {data.frame['ch'].iloc[row]!r} has two states in the period at time "
            f"{periods.times[period]:g}. Give it one, or keep each period's first with data.collapse_periods()."
        )
    return with_periods(description, data)


def _starts(recaptures: StateRecaptures, problem: Problem[Captures], caution: int | None, earlier: Starts) -> Starts:
    """The chance of each move, from the share of recaptures that are in another state."""
    segments, counts = recaptures.of(problem)[:2]
    counts = counts * (segments.interval >= 0)
    moved = (counts @ (segments.state != segments.cohorts.state[segments.cohort]) + 1) / (counts.sum() + 2)
    return dict.fromkeys(("psi", "origin"), min(moved, 0.7) / max(recaptures.n_states - 1, 1))


def _check_maxima(fit: Fitted[Captures]) -> Iterator[Doubt]:
    if fit.solution.maximum.is_multimodal:
        yield (
            ReliabilityWarning,
            "Different starts led to different maxima. This is the highest found, but a higher may exist: "
            "try method='basinhopping', or a simpler model.",
        )


def warn_of_slips(data: Encounters) -> None:
    counts = data.states()
    for state, count in counts.items():
        others = [other for other in counts if other != state and counts[other] > count]
        meant = _LOOKS_LIKE.get(state) if state in "Oo" or "1" in others else None
        meant = meant or (state.swapcase() if state.swapcase() in others else None)
        is_odd = bool(others) and all(other.isdigit() != state.isdigit() for other in others)
        if (meant and count <= max(1, 0.01 * sum(counts.values()))) or (is_odd and count == 1):
            history = next(text for text in data.frame["ch"] if state in text)
            warn(
                f"The state {state!r} appears {count} time(s), as in {history!r}, beside {listing(others)}. If it is "
                f"a slip{f' for {meant}' if meant else ''}, correct it: it now counts as a capture in a state of its "
                "own.",
                DataWarning,
            )

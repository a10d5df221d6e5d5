"""Animals that pass between states, seen or not: sites, stages, or being away from a robust design."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import autograd.numpy as anp
import numpy as np

from ddml.arrays import Array
from ddml.core.parts import TracedTerm
from ddml.core.problem import Problem
from ddml.data.tallies import first_and_last
from ddml.design.design import Design, Reals
from ddml.errors import ModelError
from ddml.likelihoods.hidden import Cohorts, Segments
from ddml.likelihoods.traced import weighted_log
from ddml.terms.captures.data import Captures, signs
from ddml.terms.captures.draws import draw_categories
from ddml.terms.captures.recaptures import saturated_histories

# The chances of moving, dying and being caught, as `Segments.chances` takes them.
Steps: TypeAlias = tuple[Any, Any, Any]


class Passages(NamedTuple):
    segments: Segments
    counts: Array
    released: Array  # by (time, state, stratum), where animals were
    possible: Array  # and where they might have been
    release_shares: Array | float  # by (time, stratum, state), where reverse time must allow for losses


@dataclass(frozen=True)
class StateRecaptures(TracedTerm[Captures, Passages]):
    """The chance of each passage from a release to the next capture (Arnason 1973; Brownie et al. 1993)."""

    n_states: int
    steps: Callable[[Reals, int, Array | float], Steps]

    def statistics(self, data: Captures, design: Design | None = None) -> Passages:
        layout, shares = data.layout, np.ones(1)
        segments = Segments.of(data.paths, data.ends_early, data.stratum, self.n_states, layout.n_strata)
        released = np.zeros((len(layout.times), self.n_states, layout.n_strata), dtype=bool)
        released[segments.cohorts.time, segments.cohorts.state, segments.cohorts.stratum] = True
        sought = data.is_reversed | layout.strata.can_release(len(released))[:, None]
        possible = sought & np.any(released, axis=(0, 2), keepdims=True)[0] | released
        if data.is_reversed and layout.observed.has_periods:
            kept, lost = fates_by_state(data, self.n_states)
            shares = (kept + 1e-9) / (kept + lost + 1e-9)
        return Passages(segments, np.abs(data.freq) @ segments.uses, released, possible, shares)

    def chances(self, statistics: Passages, reals: Reals) -> Any:
        return statistics.segments.chances(*self.steps(reals, self.n_states, statistics.release_shares))

    def log_likelihood(self, statistics: Passages, reals: Reals) -> Any:
        return weighted_log(statistics.counts, self.chances(statistics, reals))

    def expectation(self, statistics: Passages, reals: Reals, as_released: bool) -> list[Array]:
        move, _, p = self.steps(reals, self.n_states, statistics.release_shares)
        return [Cohorts.of(statistics.released if as_released else statistics.possible).recaptures(move, p)]

    def log_chances(self, data: Captures, reals: Reals) -> Array:
        statistics = self.statistics(data)
        return (statistics.segments.uses[data.distinct.row] @ np.log(self.chances(statistics, reals)).T).T

    def saturated(self, data: Captures) -> float:
        return saturated_histories(data)

    def of(self, problem: Problem[Captures]) -> Passages:
        return next(statistics for term, statistics in problem.terms if term is self)

    def require_possible(self, problem: Problem[Captures]) -> None:
        passages = self.of(problem)
        with np.errstate(all="ignore"):
            chances = self.chances(passages, problem.values(problem.start(None)[None]))[0]
        for row in np.flatnonzero(passages.segments.uses @ (chances <= 0))[:1]:
            history = problem.layout.observed.frame["ch"].iloc[row]
            raise ModelError(f"The fixed values rule out the history {history!r}. Change them, or correct the data.")

    def drawn(self, problem: Problem[Captures], point: Array, rng: np.random.Generator) -> Captures:
        """Each animal keeps the capture that the model is given. Recaptures are lost as often as then in the data."""
        data, shares = problem.data, self.of(problem).release_shares
        move, died, p = (step[0] for step in self.steps(problem.values(point[None]), self.n_states, shares))
        row, first, lost = data.animals()
        stratum, animals = data.stratum[row], np.arange(len(row))
        states = np.zeros((len(row), len(move) + 1), dtype=np.uint8)
        states[animals, first] = data.paths[row, first]
        now, gone = states[animals, first].astype(int) - 1, lost.copy()
        for t in range(len(move)):
            alive = np.flatnonzero((first <= t) & ~gone)
            fates = np.vstack([move[t, stratum[alive], now[alive]].T, died[t, stratum[alive], now[alive]]])
            now[alive] = draw_categories(fates, np.arange(len(alive)), rng)
            gone[alive] = now[alive] == self.n_states
            alive = alive[~gone[alive]]
            caught = alive[rng.random(len(alive)) < p[t, stratum[alive], now[alive]]]
            states[caught, t + 1] = now[caught] + 1
            gone[caught] = lost[caught] = rng.random(len(caught)) < data.loss_shares[t + 1, 0]
        if data.is_reversed:
            states, lost = states[:, ::-1], data.freq[row] < 0
        return data.drawn(states, signs(lost), data.rows[row])


def fates_by_state(data: Captures, n_states: int) -> Array:
    """The animals released and those lost, each by (time, stratum, state)."""
    row, time = np.nonzero(data.states)
    is_lost = (data.freq < 0)[row] & (time == first_and_last(data.caught)[1][row])
    counts = np.zeros((2, *data.tally.caught.shape, n_states))
    np.add.at(counts, (is_lost * 1, time, data.stratum[row], data.states[row, time] - 1), np.abs(data.freq)[row])
    return counts


def by_state(values: Any, n_states: int) -> Any:
    """From (batch, time, state x stratum) to (batch, time, stratum, state)."""
    return anp.swapaxes(anp.reshape(values, (*values.shape[:2], n_states, -1)), 2, 3)


def transitions(values: Any, remainders: Array) -> Any:
    """Whole rows of moves, by (batch, time, stratum, state, other state). `remainders` marks one in each."""
    moves = anp.moveaxis(anp.reshape(values, (*values.shape[:2], *remainders.shape, -1)), 4, 2)
    return moves + remainders * (1 - anp.sum(moves, axis=4, keepdims=True))


def movement(remainders: Array, reals: Reals, n_states: int, release_shares: Array | float) -> Steps:
    """An animal survives by its state, then moves by `psi`, and is caught by its new state."""
    phi = by_state(reals["survival"], n_states)
    return phi[..., None] * transitions(reals["psi"], remainders), 1 - phi, by_state(reals["recapture"], n_states)


def emigration(reals: Reals, n_states: int, release_shares: Array | float) -> Steps:
    """An animal is present or, with `leave`, away (Kendall, Nichols and Hines 1997)."""
    phi, star = reals["survival"][..., None], reals["recapture"][..., None]
    if n_states == 1:
        return phi[..., None], 1 - phi, star
    away = anp.stack([reals["leave"], reals.get("stay_away", reals["leave"])], axis=-1)
    return phi[..., None] * anp.stack([1 - away, away], axis=-1), (1 - phi) * np.ones(2), star * np.array([1, 0])

"""What the models share in which an animal passes between states, seen or not."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from ddml.arrays import Array
from ddml.design.design import Reals
from ddml.likelihoods.by_history import Distinct, log_fates
from ddml.likelihoods.hidden import Cohorts, Segments
from ddml.likelihoods.traced import weighted_log
from ddml.models import simulation
from ddml.models.given_release import GivenRelease


class HiddenStates(GivenRelease):
    @property
    @abstractmethod
    def _n_states(self) -> int: ...

    @cached_property
    @abstractmethod
    def _state_codes(self) -> Array:
        """By (row, time): 0 for not caught, or else 1 more than the state."""

    @abstractmethod
    def _steps(self, reals: Reals) -> tuple[Any, Any, Any]:
        """The chances of moving, dying and being caught, as `Segments.chances` takes them."""

    @property
    def _ends_early(self) -> Array:
        """The rows that have no release at their last capture."""
        return self._histories._freq < 0

    @cached_property
    def _segments(self) -> Segments:
        return Segments.of(self._state_codes, self._ends_early, self._strata.code, self._n_states, len(self._strata))

    @cached_property
    def _segment_counts(self) -> Array:
        return np.abs(self._histories._freq) @ self._segments.uses

    def _open_llf(self, reals: Reals) -> Any:
        return weighted_log(self._segment_counts, self._segments.chances(*self._steps(reals)))

    def _release_patterns(self) -> tuple[Array, Array]:
        cohorts = self._segments.cohorts
        observed = np.zeros((self._histories.n_occasions, self._n_states, len(self._strata)), dtype=bool)
        observed[cohorts.time, cohorts.state, cohorts.stratum] = True
        return self._strata.can_release(len(observed))[:, None] & self._is_seen(observed) | observed, observed

    def _is_seen(self, released: Array) -> Array:
        return released.sum(axis=(0, 2))[:, None] > 0

    def _observables(self, reals: Reals, released: Array) -> Array:
        move, _, p = self._steps(reals)
        return Cohorts.of(released).recaptures(move, p)

    def _log_chances(self, reals: Reals, histories: Distinct) -> Array:
        logs = np.log(self._segments.chances(*self._steps(reals)))
        fates = log_fates(histories, self._loss_chances(reals), from_first=False)
        return (self._segments.uses[histories.row] @ logs.T).T + fates

    def _drawn_states(self, reals: Reals, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """For each animal: its row of the data, its codes from its first release on, and whether it was lost."""
        source, first, lost = self._releases()
        move, died, p = (own[0] for own in self._steps(reals))
        stratum, animals = self._strata.code[source], np.arange(len(source))
        states = np.zeros((len(source), len(move) + 1), dtype=np.uint8)
        states[animals, first] = self._state_codes[source, first]
        now, gone, lost = states[animals, first].astype(int) - 1, lost.copy(), lost.copy()
        for t in range(len(move)):
            own = np.flatnonzero((first <= t) & ~gone)
            fates = np.vstack([move[t, stratum[own], now[own]].T, died[t, stratum[own], now[own]]])
            now[own] = simulation.draw_categories(fates, np.arange(len(own)), rng)
            gone[own] = now[own] == self._n_states
            own = own[~gone[own]]
            own = own[rng.random(len(own)) < p[t, stratum[own], now[own]]]
            states[own, t + 1] = now[own] + 1
            gone[own] = lost[own] = rng.random(len(own)) < self._loss_shares[t + 1, 0]
        return source, states, lost

"""The forward pass over hidden states, from each release to the next capture.

A capture shows an animal's state, so a history is a product of *segments*: a release, and then either the next
capture or none. Animals released alike form a *cohort*, and one pass gives the chances of all its segments.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ddml.arrays import Array
from ddml.likelihoods.traced import by_hand

NEVER = -1


@dataclass(frozen=True)
class Cohorts:
    """Releases, each in a `slot` of its class, so that all classes advance in one product."""

    time: Array
    state: Array
    stratum: Array
    slot: Array

    @classmethod
    def of(cls, released: Array) -> "Cohorts":
        """`released` is by (time, state, class). The last occasion starts nothing."""
        stratum, time, state = np.nonzero(released[:-1].transpose(2, 0, 1))
        return cls(time, state, stratum, np.arange(len(time)) - np.searchsorted(stratum, stratum))

    def forward(self, move: Array, p: Array) -> tuple[Array, Array]:
        """The chances of each state, unseen since release: just after each occasion, and on arriving at the next.

        `move` is by (batch, interval, class, state, next state), with survival in it, and `p` by (batch, interval,
        class, next state). The results are by (time, batch, class, slot, state).
        """
        batch, n_intervals, n_classes, n_states = p.shape
        shape = (batch, n_classes, self.slot.max(initial=0) + 1, n_states)
        unseen = np.zeros((n_intervals + 1, *shape), np.result_type(move, p))
        unseen[self.time, :, self.stratum, self.slot, self.state] = 1.0
        arriving = np.empty_like(unseen[1:])
        for t in range(n_intervals):
            arriving[t] = _times(unseen[t], move[:, t])
            unseen[t + 1] += arriving[t] * (1 - p[:, t, :, None])
        return unseen, arriving

    def recaptures(self, move: Array, p: Array) -> Array:
        """The whole m-array of chances, by (batch, cell)."""
        return (self.forward(move, p)[1].swapaxes(0, 1) * p[:, :, :, None]).reshape(len(p), -1)


@dataclass(frozen=True)
class Segments:
    """The distinct segments of some histories. `uses` counts them by (history, segment)."""

    cohorts: Cohorts
    cohort: Array
    interval: Array  # that at whose end the animal is next caught, or NEVER
    state: Array
    uses: Any

    @classmethod
    def of(cls, states: Array, lost: Array, stratum: Array, n_states: int, n_classes: int) -> "Segments":
        """`states` is by (history, occasion): 0 for not caught, or else 1 more than the state."""
        n_occasions, (row, time) = states.shape[1], np.nonzero(states)
        state, again = states[row, time].astype(np.int64) - 1, np.append(row[1:] == row[:-1], False)
        ending = np.where(again, np.roll((time - 1) * n_states + state, -1), NEVER)
        kept = again | (~lost[row] & (time < n_occasions - 1))
        released = np.zeros((n_occasions, n_states, n_classes), dtype=bool)
        released[time[kept], state[kept], stratum[row[kept]]] = True
        cohorts, width = Cohorts.of(released), n_occasions * n_states
        number = np.zeros(released.shape, dtype=np.int64)
        number[cohorts.time, cohorts.state, cohorts.stratum] = np.arange(len(cohorts.time))
        keys, segment = np.unique((number[time, state, stratum[row]] * width + ending + 1)[kept], return_inverse=True)
        uses = sparse.csr_array((np.ones(len(segment)), (row[kept], segment)), (len(states), len(keys)))
        interval, next_state = np.divmod(keys % width - 1, n_states)
        return cls(cohorts, keys // width, interval, next_state, uses)

    def chances(self, move: Any, died: Any, p: Any) -> Any:
        """The chance of each segment, by (batch, segment). `died` has the shape of `p`. It may be traced."""
        return by_hand(self._chances, move, died, p)

    def _chances(self, move: Array, died: Array, p: Array) -> tuple[Array, Callable[[Array], list[Array]]]:
        unseen, arriving = self.cohorts.forward(move, p)
        never = unseen[-1].sum(axis=-1) + (unseen[:-1] * died.swapaxes(0, 1)[:, :, :, None]).sum(axis=(0, -1))
        stratum, slot = self.cohorts.stratum[self.cohort], self.cohorts.slot[self.cohort]
        seen = arriving[self.interval, :, stratum, slot, self.state].T * p[:, self.interval, stratum, self.state]
        chances = np.where(self.interval == NEVER, never[:, stratum, slot], seen)
        return chances, partial(self._backward, unseen, arriving, move, died, p)

    def _backward(
        self, unseen: Array, arriving: Array, move: Array, died: Array, p: Array, gradient: Array
    ) -> list[Array]:
        stratum, slot, ends = self.cohorts.stratum[self.cohort], self.cohorts.slot[self.cohort], self.interval == NEVER
        d_seen, d_never = np.zeros_like(arriving), np.zeros_like(unseen[0, ..., :1])
        d_seen[self.interval[~ends], :, stratum[~ends], slot[~ends], self.state[~ends]] = gradient[:, ~ends].T
        d_never[:, stratum[ends], slot[ends], 0] = gradient[:, ends]
        d_move, d_p, onward = np.empty(move.shape, unseen.dtype), np.empty(p.shape, unseen.dtype), d_never
        for t in reversed(range(len(arriving))):
            gain = d_seen[t] - onward
            d_arriving = onward + gain * p[:, t, :, None]
            d_p[:, t], d_move[:, t] = (arriving[t] * gain).sum(axis=2), unseen[t].swapaxes(2, 3) @ d_arriving
            onward = _times(d_arriving, move[:, t].swapaxes(2, 3)) + d_never * died[:, t, :, None]
        return [d_move, (unseen[:-1] * d_never).sum(axis=3).swapaxes(0, 1), d_p]


def _times(rows: Array, matrices: Array) -> Array:
    return rows * matrices if rows.shape[-1] == 1 else rows @ matrices

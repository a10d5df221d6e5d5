"""The capture histories of one study, real or simulated, and the counts that terms take from them."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from ddml.arrays import Array
from ddml.core.layout import Layout
from ddml.data.factors import distinct_rows, row_keys
from ddml.data.histories import Histories
from ddml.data.matrix import history_texts
from ddml.data.periods import by_period, period_slots
from ddml.data.tallies import Tally, first_and_last, tally
from ddml.design.design import Design, Reals
from ddml.design.strata import stratify
from ddml.errors import ModelError
from ddml.likelihoods.by_history import Distinct, fate_factors, recapture_factors

# What the chance of a history is conditional on: its first release, a capture at all, or its last capture.
Given: TypeAlias = Literal["release", "capture", "last capture"]


@dataclass(frozen=True, eq=False)
class Captures:
    """`marks` are by (row, occasion): 0 for not caught, and else 1 or the number of the state.

    A simulated row has the covariates of its `source` in the real data, whose own source is None. It has only those
    of its stratum unless `is_individual`, and a simulation may know the true `sizes` by (time, stratum).
    """

    layout: Layout
    given: Given
    marks: Array
    freq: Array
    source: Array | None = None
    is_individual: bool = True
    sizes: Array | None = None
    abundance: Array | None = None  # counts or estimates from other data
    is_scaffold: bool = False  # whether those are all the data, and the histories only give the times
    confirmed: Array | None = None  # the rows that are known to be residents
    confirmed_column: str | None = None
    _factors: dict[Any, Any] = field(default_factory=dict, init=False)

    def drawn(self, marks: Array, freq: Array, source: Array, **known: Any) -> Captures:
        """Other animals of the same study."""
        if not len(source):
            raise ModelError("The simulation caught no animal. Use a larger population or capture probability.")
        return replace(self, marks=marks, freq=freq, source=source, confirmed=None, **known)

    @cached_property
    def nobs(self) -> int:
        """MARK's effective sample size, and any values of abundance."""
        counts = {"release": self.tally.released[:-1], "capture": self.tally.caught}.get(self.given)
        counted = self.tally.caught[1:] if counts is None else counts
        if self.layout.observed.has_periods:
            counted = np.abs(self.freq) * np.count_nonzero(self.marks, axis=1)
        return int(counted.sum()) * (not self.is_scaffold) + (0 if self.abundance is None else len(self.abundance))

    @property
    def facts(self) -> dict[str, int]:
        size = {"Counts or estimates": self.nobs} if self.is_scaffold else {"Animals": int(np.abs(self.freq).sum())}
        return size | {"Periods" if self.layout.observed.has_periods else "Occasions": len(self.layout.times)}

    @cached_property
    def fingerprint(self) -> str:
        rows = np.column_stack([self.marks.astype(np.uint8), self.lost])
        _, first, kind = np.unique(row_keys(rows), return_index=True, return_inverse=True)
        return hashlib.sha256(rows[first].tobytes() + np.bincount(kind, np.abs(self.freq)).tobytes()).hexdigest()

    @cached_property
    def rows(self) -> Array:
        return np.arange(len(self.freq)) if self.source is None else self.source

    @cached_property
    def stratum(self) -> Array:
        return self.layout.strata.code[self.rows]

    @cached_property
    def slots(self) -> Array:
        return period_slots(self.layout.observed.intervals)

    @cached_property
    def states(self) -> Array:
        """The marks by time, which in a robust design is the period."""
        is_by_time = self.marks.shape[1] == len(self.layout.times)
        return self.marks if is_by_time else by_period(self.marks, self.slots).max(axis=2)

    @cached_property
    def caught(self) -> Array:
        return self.states.astype(bool, copy=False)

    @cached_property
    def tally(self) -> Tally:
        if self.source is None:
            return self.layout.tally
        return tally(self.caught, self.freq, self.stratum, self.layout.n_strata)

    @property
    def is_reversed(self) -> bool:
        return self.given == "last capture"

    @property
    def paths(self) -> Array:
        """The states in the order in which the model follows an animal."""
        return self.states[:, ::-1] if self.is_reversed else self.states

    @property
    def ends_early(self) -> Array:
        """The rows that the model stops following at a loss."""
        return (self.freq < 0) & (not self.is_reversed)

    @cached_property
    def lost(self) -> Array:
        """The rows whose loss the likelihood knows of."""
        matters = self.layout.observed.has_periods or not self.is_reversed
        return (self.freq < 0) & (self.marks[:, -1] == 0) & matters

    @cached_property
    def loss_shares(self) -> Array:
        """By (time, stratum): the share lost of all captures, or given release, of all strata's recaptures."""
        counts = self.tally
        if self.given == "capture":
            return counts.lost / np.maximum(counts.caught, 1)
        first, last = first_and_last(self.caught)
        lost = np.bincount(last, np.where(self.ends_early & (first < last), -self.freq, 0), len(counts.lost))
        return np.broadcast_to((lost / np.maximum(counts.recaptured.sum(axis=1), 1))[:, None], counts.lost.shape)

    def loss_chances(self, values: Reals) -> Array:
        """The same from the model, where it has them."""
        return np.vstack([1 - values["eta"][0], self.loss_shares[-1]]) if "eta" in values else self.loss_shares

    @cached_property
    def multinomials(self) -> Array:
        """A code for each row. Rows with one code are draws from one distribution of histories."""
        data, start = self.layout.histories, (self.paths > 0).argmax(axis=1)
        if self.given == "capture":
            return self.stratum
        code = self.stratum
        if self.given == "release":
            code = stratify(data, [*data.groups, *self.layout.columns], True, data.dots(after_first=True)).code[
                self.rows
            ]
        time = -start if self.is_reversed else start
        return distinct_rows([code, time, self.paths[np.arange(len(start)), start]], len(start), sort=True)[0]

    @cached_property
    def distinct(self) -> Distinct:
        keys = [self.multinomials, row_keys(~self.marks.astype(np.uint8)), self.lost, *self._confirmed_keys]
        kind, rows = distinct_rows(keys, len(self.freq), sort=True)
        count = np.bincount(kind, np.abs(self.freq)).astype(np.int64)
        return Distinct(rows, count, self.caught[rows], self.lost[rows], self.stratum[rows])

    def recapture_factors(self, has_trap: bool) -> Any:
        if has_trap not in self._factors:
            seen, n_strata = self.distinct, self.layout.n_strata
            paths, ends = self.paths[seen.row] > 0, self.ends_early[seen.row]
            self._factors[has_trap] = recapture_factors(paths, ends, seen.stratum, n_strata, has_trap)
        return self._factors[has_trap]

    @cached_property
    def fate_factors(self) -> Any:
        return fate_factors(self.distinct, self.layout.n_strata, from_first=self.given == "capture")

    def animals(self) -> tuple[Array, Array, Array]:
        """For each animal: its row, where its path starts, and whether it was lost there."""
        row, (first, last) = np.repeat(np.arange(len(self.freq)), np.abs(self.freq)), first_and_last(self.paths > 0)
        return row, first[row], (self.ends_early & (first == last))[row]

    def as_histories(self, design: Design) -> Histories:
        """As users get them."""
        data, source, is_lost = self.layout.observed, self.rows, self.freq < 0
        kind, first = distinct_rows([source, row_keys(self.marks), is_lost, *self._confirmed_keys], len(source))
        marks, dots = np.array([0, *map(ord, data.states())], dtype=np.uint8)[self.marks[first] * 1], data.dots()
        frame = data.frame.iloc[source[first]][
            ["ch", "freq", *(data.covariates if self.is_individual else self.layout.columns)]
        ]
        texts = history_texts(marks, None if dots is None else dots[source[first]] & (marks == 0))
        freq = np.bincount(kind, np.abs(self.freq)).astype(np.int64) * np.where(is_lost[first], -1, 1)
        # Columns that repeat an occasion's captures, as for RMark's trap response, follow the new ones.
        followers = {
            name: (marks[:, occasion] > 0) * 1
            for block in design.blocks.values()
            for name, occasion in block.spec.variables.trap_columns.items()
        }
        if self.confirmed is not None:
            followers[str(self.confirmed_column)] = self.confirmed[first] * 1
        return data.with_frame(frame.assign(ch=texts, freq=freq, **followers))

    @property
    def _confirmed_keys(self) -> list[Array]:
        return [] if self.confirmed is None else [self.confirmed]


def observed_captures(layout: Layout, given: Given, *, by_state: bool = False, **known: Any) -> Captures:
    data, marks = layout.observed, layout.observed.caught
    if by_state:
        marks = np.searchsorted([0, *map(ord, data.states())], data.symbols * data.caught).astype(np.uint8)
    return Captures(layout, given, marks, data.freq, **known)


def signs(lost: Array) -> Array:
    """The frequency of each of some single animals."""
    return np.where(lost, -1, 1)

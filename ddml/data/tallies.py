"""Counts that summarise capture histories."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddml.arrays import Array

_CELLS_IN_A_PART = 8000


@dataclass(frozen=True)
class Tally:
    """Numbers of animals by (occasion, stratum). These are sufficient for every single-state model."""

    caught: Array
    first: Array
    last: Array
    lost: Array

    @cached_property
    def recaptured(self) -> Array:
        return self.caught - self.first

    @cached_property
    def released(self) -> Array:
        return self.caught - self.lost

    @cached_property
    def vanished(self) -> Array:
        """Released and never seen again."""
        return self.last - self.lost

    @cached_property
    def survived(self) -> Array:
        """Caught at or before an occasion, and again after it."""
        return np.cumsum(self.first - self.last, axis=-2)

    @cached_property
    def missed(self) -> Array:
        """Caught before and after an occasion, but not at it."""
        return self.survived - (self.caught - self.last)

    @cached_property
    def parts(self) -> list[tuple[slice, "Tally"]]:
        """The strata in runs that are small enough for a processor's cache."""
        width = max(1, _CELLS_IN_A_PART // len(self.caught))
        spans = [slice(start, start + width) for start in range(0, self.caught.shape[1], width)]
        fields = (self.caught, self.first, self.last, self.lost)
        return [(span, Tally(*(counts[:, span].astype(float) for counts in fields))) for span in spans]

    def columns(self) -> dict[str, Array]:
        """The counts under Jolly's (1965) letters."""
        return {
            "n": self.caught,
            "m": self.recaptured,
            "u": self.first,
            "R": self.released,
            "r": self.caught - self.last,
            "z": self.missed,
            "d": self.lost,
        }


def first_and_last(caught: Array) -> tuple[Array, Array]:
    return caught.argmax(axis=1), caught.shape[1] - 1 - caught[:, ::-1].argmax(axis=1)


def tally(caught: Array, freq: Array, stratum: Array, n_strata: int) -> Tally:
    shape = (caught.shape[1], n_strata)

    def count(occasions: Array, rows: Array) -> Array:
        return _totals(occasions, stratum[rows], np.abs(freq[rows]), shape)

    first, last = first_and_last(caught)
    rows, occasions = np.nonzero(caught)
    everyone, lost = np.arange(len(freq)), np.flatnonzero(freq < 0)
    return Tally(count(occasions, rows), count(first, everyone), count(last, everyone), count(last[lost], lost))


def repeats(caught: Array, freq: Array, stratum: Array, n_strata: int) -> Array:
    """How many animals were caught at both ends of each interval, by (interval, stratum)."""
    rows, intervals = np.nonzero(caught[:, 1:] & caught[:, :-1])
    return _totals(intervals, stratum[rows], np.abs(freq[rows]), (caught.shape[1] - 1, n_strata))


def next_captures(caught: Array, freq: Array) -> Array:
    """How many animals released at the row's occasion were next caught at the column's."""
    rows, occasions = np.nonzero(caught)
    again = np.flatnonzero(rows[1:] == rows[:-1])
    shape = (caught.shape[1], caught.shape[1])
    return _totals(occasions[again], occasions[again + 1], np.abs(freq[rows[again]]), shape)


def _totals(rows: Array, columns: Array, weights: Array, shape: tuple[int, int]) -> Array:
    flat = np.bincount(rows * shape[1] + columns, weights=weights, minlength=shape[0] * shape[1])
    return flat.reshape(shape).astype(np.int64)

"""Cells of (time, stratum) that are picked out, so that a kernel works only where the data have something."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddml.arrays import Array


@dataclass(frozen=True, eq=False)
class Picks:
    """A cell may be picked several times."""

    time: Array
    stratum: Array

    def __len__(self) -> int:
        return len(self.time)

    def of(self, values: Array) -> Array:
        """By (batch, pick)."""
        return values[:, self.time, self.stratum]

    def add(self, gradient: Array, slopes: Array) -> None:
        """A gradient in the picks, added to one in the cells."""
        if len(self):
            order, starts, time, stratum = self._runs
            gradient[:, time, stratum] += slopes if order is None else np.add.reduceat(slopes[:, order], starts, axis=1)

    @cached_property
    def _runs(self) -> tuple[Array | None, Array, Array, Array]:
        keys = self.time * (self.stratum.max() + 1) + self.stratum
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        if len(starts) == len(keys):
            return None, starts, self.time, self.stratum
        return order, starts, self.time[order[starts]], self.stratum[order[starts]]


@dataclass(frozen=True, eq=False)
class Counts(Picks):
    """The cells in which something happened, and to how many animals."""

    animals: Array

    @classmethod
    def of_events(cls, happened: Array, stratum: Array, animals: Array) -> "Counts":
        """`happened` is by (row, time), and each row has a stratum and a number of animals."""
        row, time = np.nonzero(happened)
        width = stratum.max() + 1
        totals = np.bincount(time * width + stratum[row], animals[row])
        cells = np.flatnonzero(totals)
        return cls(cells // width, cells % width, totals[cells])

    def log_term(self, chances: Array, gradient: Array, *, fails: bool = False) -> Array | float:
        """The log chance of these events, or of their failing to happen. Its gradient is added to that given."""
        if not len(self):
            return 0.0
        picked = self.of(chances)
        llf, slopes = weighted_logs(self.animals, 1 - picked if fails else picked)
        self.add(gradient, -slopes if fails else slopes)
        return llf


def weighted_logs(animals: Array, chances: Array) -> tuple[Array, Array]:
    """The sum of animals * log(chance) for chances by (batch, event), and its gradient."""
    # The members of a complex-step batch share their real part.
    real = chances.real[:1] if chances.dtype.kind == "c" else chances
    return np.log(np.maximum(real, 0.0)) @ animals, animals / chances

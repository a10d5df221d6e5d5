"""Captures within a primary period, in which the population is closed (Otis et al. 1978; Huggins 1989).

`p` and `c` are by (batch, period, hidden class x place in the period x stratum), and 0 where there is no such occasion.
As in MARK, an animal's hidden class is drawn anew in each period, and `pi` is the share of the first. Classes
that last for life stand in the batch axis instead, and so need nothing here.
"""

from dataclasses import dataclass, field
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import sparse

from ddml.arrays import Array
from ddml.likelihoods.traced import linear, product


def redraws_classes(reals: dict[str, Any]) -> bool:
    return "pi" in reals and "shares" not in reals


@dataclass(frozen=True)
class Closed:
    n_places: int
    n_strata: int

    def split(self, values: Any) -> Any:
        return anp.reshape(values, (*values.shape[:2], -1, self.n_places, self.n_strata))

    def shares(self, reals: dict[str, Any]) -> Any:
        """Those of the hidden classes, by (batch, period, class, stratum)."""
        return anp.stack([reals["pi"], 1 - reals["pi"]], axis=2) if redraws_classes(reals) else np.ones((1, 1, 1, 1))

    def missed(self, reals: dict[str, Any]) -> Any:
        """The chance of no capture in a period, which is 1 - p*."""
        return anp.sum(self.shares(reals) * product(1 - self.split(reals["p"]), 3), axis=2)

    @staticmethod
    def cells(reals: dict[str, Any]) -> list[Any]:
        """For one class: the chances of a capture and of a miss, before the first in a period and after it; and p*."""
        p, c = reals["p"], reals.get("c", reals["p"])
        return [p, 1 - p, c, 1 - c, reals["capture"]]

    def first_captures(self, reals: dict[str, Array]) -> Array:
        """The chance of a first capture at each place, given one in the period."""
        p = self.split(reals["p"])
        firsts = (
            self.shares(reals)[:, :, :, None] * p * np.cumprod(1 - np.insert(p[:, :, :, :-1], 0, 0.0, axis=3), axis=3)
        ).sum(axis=2)
        totals = firsts.sum(axis=2, keepdims=True)
        return firsts / np.where(totals == 0, 1.0, totals)

    def drawn(
        self, reals: dict[str, Array], period: Array, stratum: Array, animals: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """The captures of animals that are caught in a period: the source row of each pattern, it, and its animals."""
        shares = self.shares(reals)[0] * np.ones((reals["p"].shape[1], 1, self.n_strata))
        p, c = (self.split(reals.get(name, reals["p"]))[0] * np.ones((1, shares.shape[1], 1, 1)) for name in ("p", "c"))
        later = 1 - np.cumprod(1 - p[:, :, ::-1], axis=2)[:, :, ::-1]
        weights = (shares * later[:, :, 0])[period, :, stratum]
        first = rng.binomial(animals, weights[:, 0] / weights.sum(axis=1))
        animals, row = np.append(first, animals - first), np.tile(np.arange(len(period)), 2)
        hidden = np.repeat([0, shares.shape[1] - 1], len(period))
        caught = np.zeros((len(row), self.n_places), dtype=bool)
        for place in range(self.n_places):
            cells = period[row], hidden, place, stratum[row]
            chance = np.where(caught.any(axis=1), c[cells], p[cells] / np.maximum(later[cells], 1e-300))
            taken = rng.binomial(animals, np.where(chance > 1 - 1e-12, 1.0, chance))
            animals = np.append(taken, animals - taken)
            caught, row, hidden = np.tile(caught, (2, 1)), np.tile(row, 2), np.tile(hidden, 2)
            caught[: len(taken), place] = True
            caught, row, hidden, animals = (column[animals > 0] for column in (caught, row, hidden, animals))
        return row, caught, animals


@dataclass(frozen=True)
class Patterns:
    """Histories within a period. `at_large` is False after an animal's loss."""

    closed: Closed
    period: Array
    stratum: Array
    caught: Array
    at_large: Array
    animals: Array
    _pickers: dict[int, Any] = field(default_factory=dict)

    def chances(self, reals: dict[str, Any]) -> Any:
        """The chance of each, given a capture in its period, by (batch, pattern). It may be traced."""
        chance = self._picked(reals["p"])
        if "c" in reals:
            is_marked = (np.cumsum(self.caught, axis=1) > self.caught)[:, None]
            chance = chance * ~is_marked + self._picked(reals["c"]) * is_marked
        sign, missed = self.at_large * (2 * self.caught - 1), ~self.caught | ~self.at_large
        chance = product(chance * sign[:, None] + missed[:, None], 3)
        if redraws_classes(reals):
            share = reals["pi"][:, self.period, self.stratum]
            chance = share * chance[:, :, 0] + (1 - share) * chance[:, :, 1]
        return anp.reshape(chance, (len(chance), -1)) / (1 - self.closed.missed(reals)[:, self.period, self.stratum])

    def factors(self, n_periods: int) -> sparse.csr_array:
        """Which of `Closed.cells` each pattern multiplies."""
        size, n_strata = n_periods * self.closed.n_places * self.closed.n_strata, self.closed.n_strata
        row, place = np.nonzero(self.at_large)
        kind = 2 * (np.cumsum(self.caught, axis=1) > self.caught)[row, place] + ~self.caught[row, place]
        cells = kind * size + (self.period[row] * self.closed.n_places + place) * n_strata + self.stratum[row]
        rows, divisors = np.append(row, np.arange(len(self.period))), 4 * size + self.period * n_strata + self.stratum
        shape = (len(self.period), 4 * size + n_periods * n_strata)
        return sparse.csr_array(
            (np.repeat([1.0, -1.0], [len(row), len(divisors)]), (rows, np.append(cells, divisors))), shape
        )

    def _picked(self, values: Any) -> Any:
        """By (batch, pattern, hidden class, place)."""
        size = values.shape[1] * values.shape[2]
        if size not in self._pickers:
            numbered = self.closed.split(np.arange(size).reshape(1, *values.shape[1:]))
            cells = numbered[0, self.period, :, :, self.stratum].ravel()
            self._pickers[size] = sparse.csr_array(
                (np.ones(len(cells)), cells, np.arange(len(cells) + 1)), (len(cells), size)
            )
        picked = linear(self._pickers[size], anp.reshape(values, (len(values), size)))
        return anp.reshape(picked, (len(values), len(self.period), -1, self.closed.n_places))

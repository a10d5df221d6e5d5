"""Abundance in each period of a robust design, from the captures within it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy.special import gammaln

from ddml.arrays import Array
from ddml.design.design import Reals
from ddml.design.parameter import Parameter
from ddml.inference.solution import Quantity, Solution
from ddml.likelihoods.traced import log_orderings, weighted_log
from ddml.models import quantities
from ddml.models.results import Results
from ddml.models.secondary import WithinPeriods
from ddml.models.starts import Rough

F0 = Parameter("f0", "occasion", is_chance=False, links=("log",))


class PeriodSizes(WithinPeriods):
    """With `f0`, abundance is that plus the number caught. Without, each capture stands for 1 / p* (Huggins 1989)."""

    @cached_property
    def _groups(self) -> Array:
        """Membership by (stratum, group)."""
        group = self._histories._partition(self._histories.groups)[0][self._strata.example]
        return np.equal.outer(group, np.arange(group.max() + 1)) * 1.0

    @property
    def _caught(self) -> Array:
        return self._tally.caught @ self._groups

    def _by_group(self, values: Any) -> Any:
        return values[:, :, self._groups.argmax(axis=0)]

    def _f0_llf(self, reals: Reals) -> Any:
        if "f0" not in reals:
            return 0.0
        f0, missed = self._by_group(reals["f0"]), self._by_group(self._closed.missed(reals))
        unseen = log_orderings(f0, self._caught) + f0 * anp.log(missed + 1e-300)
        return anp.sum(unseen, axis=(1, 2)) + weighted_log(self._caught, 1 - missed)

    def _f0_observables(self, reals: Reals) -> list[Array]:
        if "f0" not in reals:
            return []
        expected = (self._caught + self._by_group(reals["f0"])) * self._by_group(self._capture(reals))
        return [expected.reshape(len(expected), -1)]

    def _f0_saturated(self) -> float:
        return float(gammaln(self._caught + 1).sum()) if "f0" in self._design.blocks else 0.0

    def _within_starts(self, rough: Rough) -> dict[str, Array | float]:
        starts = super()._within_starts(rough)
        missed = (1 - np.mean(starts["p"])) ** (self._slots >= 0).sum(axis=1, keepdims=True)
        return starts | {"f0": (self._caught @ self._groups.T + 1) * missed / (1 - missed)}

    def _fingerprint(self) -> str:
        # The terms of f0 depend on how the animals are grouped.
        grouping = sorted(self._caught.T.tolist()) if "f0" in self._design.blocks else ""
        return f"{super()._fingerprint()} {self._slots.tolist()} {grouping}"

    def _notes(self, results: Results) -> list[str]:
        block, notes = self._design.blocks.get("f0"), super()._notes(results)
        if block is not None and not set(self._histories.groups) <= set(block.spec.names) and self._groups.shape[1] > 1:
            notes.append("Groups share f0, the number not caught. To give each its own, name the groups in f0.")
        return notes

    def _sizes(self, reals: Reals) -> Array:
        """By (batch, period, group). A period without a capture says nothing of its size."""
        sizes = (
            self._caught + self._by_group(reals["f0"])
            if "f0" in reals
            else self._inflated(self._tally.caught, reals) @ self._groups
        )
        return np.where(self._caught > 0, sizes, np.nan)

    def _inflated(self, counts: Array, reals: Reals) -> Array:
        """The animals that these captures stand for."""
        return counts / (self._capture(reals) + 1e-100)

    def _size_errors(self, solution: Solution) -> Array:
        """The binomial error of each period's catch, which the conditional form takes as given."""
        reals = self._design.reals(solution.maximum.point[None])
        star = self._capture(reals)[0]
        return np.sqrt(np.nan_to_num(self._tally.caught * (1 - star) / star**2) @ self._groups) * ("f0" not in reals)

    def _size_quantity(self, solution: Solution) -> Quantity:
        own = quantities.derived_count(self, self._sizes, present=True)
        floor, errors = self._caught.ravel(), self._size_errors(solution).ravel()
        extent = replace(own.extent, lower=floor, unit=1.0)
        return replace(own, floor=floor, extent=extent, outside_errors=np.diag(errors) if errors.any() else None)

    def _of_sizes(self, quantity: Quantity, function: Callable[[Reals, Array], Array], solution: Solution) -> Quantity:
        """A function of the real values and the sizes, with the sizes' own errors carried into it."""
        return quantities.with_sizes(
            self._design, quantity, function, self._sizes, self._size_errors(solution), solution
        )

"""A mask of cells at which an animal's centre may lie, how it uses the sites from there, and how it disperses.

These take one real point at a time. Values over the mask are by (row, cell).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ddml.arrays import Array

# Products of two such values stay above the numbers that processors handle slowly, or become 0.
LEAST_LOG = -600.0

DispersalBack: TypeAlias = Callable[[Array], tuple[Array, float]]


@dataclass(frozen=True)
class Mask:
    """A grid, of which the `valid` cells count. `excess` is the distance to each site less that to the nearest.

    On a large landscape it is sparse, and leaves out the sites that are too far to be used.
    """

    x: Array
    y: Array
    valid: Array
    nearest: Array
    excess: Any
    cell: tuple[float, float]

    @cached_property
    def centres(self) -> Array:
        return np.column_stack([np.tile(self.x, len(self.y)), np.repeat(self.y, len(self.x))])

    @property
    def area(self) -> float:
        return float(self.valid.sum() * self.cell[0] * self.cell[1])


class Kernel:
    """The weight of each site from each cell. It is sparse where the mask is."""

    def __init__(self, mask: Mask, kappa: float) -> None:
        self.kappa, self.is_dense, self._excess = kappa, not sparse.issparse(mask.excess), mask.excess

    @cached_property
    def weights(self) -> Any:
        logs = -self.kappa * (self._excess if self.is_dense else self._excess.data)
        weights = np.exp(np.maximum(logs, LEAST_LOG / 4, out=logs), out=logs)
        return weights if self.is_dense else self._sparse(weights)

    @cached_property
    def decay(self) -> Any:
        """How fast each weight falls as kappa grows."""
        return self._excess * self.weights if self.is_dense else self._sparse(self._excess.data * self.weights.data)

    def _sparse(self, entries: Array) -> Any:
        return sparse.csr_array((entries, self._excess.indices, self._excess.indptr), self._excess.shape)


class Dispersal:
    """One Gaussian step that is kept within the mask: two small products, one along each axis."""

    def __init__(self, mask: Mask, sigma: float) -> None:
        squares = [np.subtract.outer(axis, axis) ** 2 / sigma**2 for axis in (mask.y, mask.x)]
        self._down, self._across = (np.exp(np.maximum(-square / 2, LEAST_LOG / 4)) for square in squares)
        self._d_down, self._d_across = self._down * squares[0], self._across * squares[1]
        self._valid, valid = mask.valid, mask.valid.reshape(len(mask.y), len(mask.x))
        self._totals = (self._down @ valid @ self._across).ravel()
        self._d_totals = (self._d_down @ valid @ self._across + self._down @ valid @ self._d_across).ravel()

    def step(self, chances: Array, *, needs_sigma: bool) -> tuple[Array, DispersalBack]:
        """The chances after it, and the way from the gradient in them to those in `chances` and in log sigma."""
        scaled = chances / self._totals
        halfway = self._along_x(scaled, self._across)
        back = partial(self._back, (scaled, halfway) if needs_sigma else None)
        return self._within(self._along_y(halfway, self._down)), back

    def _back(self, stages: tuple[Array, Array] | None, d_moved: Array) -> tuple[Array, float]:
        d_moved = self._within(d_moved)
        d_halfway = self._along_y(d_moved, self._down)
        d_chances = self._along_x(d_halfway, self._across)
        d_chances /= self._totals
        if stages is None:
            return d_chances, np.nan
        scaled, halfway = stages
        d_sigma = np.vdot(self._along_y(d_moved, self._d_down), halfway)
        d_sigma += np.vdot(self._along_x(d_halfway, self._d_across), scaled)
        return d_chances, float(d_sigma - np.einsum("gc,gc->c", d_chances, scaled) @ self._d_totals)

    def _within(self, values: Array) -> Array:
        return values if self._valid.all() else values * self._valid

    def _along_x(self, values: Array, weights: Array) -> Array:
        return (values.reshape(-1, len(weights)) @ weights).reshape(values.shape)

    def _along_y(self, values: Array, weights: Array) -> Array:
        return (weights @ values.reshape(len(values), len(weights), -1)).reshape(values.shape)

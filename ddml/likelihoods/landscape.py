"""A mask of cells at which an animal's centre may lie, how it uses the sites from there, and how it disperses.

These take one real point at a time. Values over the mask are by (row, cell).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ddml.arrays import Array

# Products of two such values stay above the numbers that processors handle slowly, or become 0.
LEAST_LOG = -600.0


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

    def kernels(self, kappa: float) -> tuple[Any, Any]:
        """The weight of each site from each cell, and its derivative in kappa."""
        distances = self.excess.data if sparse.issparse(self.excess) else self.excess
        weights = np.exp(np.maximum(-kappa * distances, LEAST_LOG / 4))
        parts = weights, -distances * weights
        if not sparse.issparse(self.excess):
            return parts
        first, second = (
            sparse.csr_array((part, self.excess.indices, self.excess.indptr), self.excess.shape) for part in parts
        )
        return first, second


class Dispersal:
    """A Gaussian step that is kept within the mask: two small products, one along each axis."""

    def __init__(self, mask: Mask, sigma: float) -> None:
        squares = [np.subtract.outer(axis, axis) ** 2 / sigma**2 for axis in (mask.y, mask.x)]
        self._down, self._across = (np.exp(np.maximum(-square / 2, LEAST_LOG / 4)) for square in squares)
        self._d_down, self._d_across = self._down * squares[0], self._across * squares[1]
        self._shape, self._valid = (-1, len(mask.y), len(mask.x)), mask.valid * 1.0
        self._totals = self._spread(self._down, self._valid[None], self._across)

    def forward(self, chances: Array) -> Array:
        return self._spread(self._down, chances / self._totals, self._across) * self._valid

    def backward(self, chances: Array, gradient: Array) -> tuple[Array, float]:
        """The gradients in the chances before the step, and in log sigma."""
        scaled, gradient = chances / self._totals, gradient * self._valid
        back = self._spread(self._down, gradient, self._across)
        d_totals = -np.einsum("gc,gc->c", back, scaled) / self._totals
        return back / self._totals, self._slope(scaled, gradient) + self._slope(self._valid[None], d_totals)

    def _spread(self, down: Array, values: Array, across: Array) -> Array:
        return (down @ (values.reshape(-1, len(across)) @ across).reshape(self._shape)).reshape(len(values), -1)

    def _slope(self, values: Array, gradient: Array) -> float:
        moved = self._spread(self._d_down, values, self._across) + self._spread(self._down, values, self._d_across)
        return float(np.vdot(moved, gradient))

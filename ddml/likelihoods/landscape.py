"""A mask of cells at which an animal's centre may lie, how it uses the sites from there, and how it disperses.

These take one real point at a time. Values over the mask are by (row, cell), for one group of animals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ddml.arrays import Array

# Products of two such values stay above the numbers that processors handle slowly, or become 0.
LEAST_LOG = -600.0


class Needs(NamedTuple):
    """Which of the dear gradients are wanted."""

    kappa: bool = True
    sigma: bool = True
    centres: bool = True


DispersalBack: TypeAlias = Callable[[Array], tuple[Array, float, Array | float]]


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
    spacing: float  # as it was asked for
    site: Array  # the nearest to each cell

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
    """One Gaussian step, times the `appeal` of the cell where it ends: two small products, one along each axis."""

    def __init__(self, mask: Mask, sigma: float, appeal: Array) -> None:
        squares = [np.subtract.outer(axis, axis) ** 2 / sigma**2 for axis in (mask.y, mask.x)]
        self._down, self._across = (np.exp(np.maximum(-square / 2, LEAST_LOG / 4)) for square in squares)
        self._d_down, self._d_across = self._down * squares[0], self._across * squares[1]
        self._appeal, self._is_even, grid = appeal, np.all(appeal == 1), appeal.reshape(len(mask.y), len(mask.x))
        self._totals = (self._down @ grid @ self._across).ravel()
        self._d_totals = (self._d_down @ grid @ self._across + self._down @ grid @ self._d_across).ravel()

    def step(self, chances: Array, needs: Needs) -> tuple[Array, DispersalBack]:
        """The chances after it, and the way back to the gradients in `chances`, log sigma and log appeal."""
        scaled = chances / self._totals
        halfway = self._along_x(scaled, self._across)
        moved = self._weighted(self._along_y(halfway, self._down))
        return moved, partial(self._back, needs, (scaled, halfway, moved) if needs.sigma or needs.centres else None)

    def _back(
        self, needs: Needs, stages: tuple[Array, Array, Array] | None, d_moved: Array
    ) -> tuple[Array, float, Array | float]:
        d_landed = self._weighted(d_moved)
        d_halfway = self._along_y(d_landed, self._down)
        d_chances = self._along_x(d_halfway, self._across)
        d_chances /= self._totals
        if stages is None:
            return d_chances, np.nan, 0.0
        scaled, halfway, moved = stages
        d_totals, d_sigma = -np.einsum("gc,gc->c", d_chances, scaled), np.nan
        if needs.sigma:
            d_sigma = np.vdot(self._along_y(d_landed, self._d_down), halfway) + d_totals @ self._d_totals
            d_sigma += np.vdot(self._along_x(d_halfway, self._d_across), scaled)
        if not needs.centres:
            return d_chances, float(d_sigma), 0.0
        through_totals = self._along_y(self._along_x(d_totals[None], self._across), self._down)[0]
        return d_chances, float(d_sigma), np.einsum("gc,gc->c", d_moved, moved) + self._appeal * through_totals

    def _weighted(self, values: Array) -> Array:
        return values if self._is_even else values * self._appeal

    def _along_x(self, values: Array, weights: Array) -> Array:
        return (values.reshape(-1, len(weights)) @ weights).reshape(values.shape)

    def _along_y(self, values: Array, weights: Array) -> Array:
        return (weights @ values.reshape(len(values), len(weights), -1)).reshape(values.shape)


def disperse(
    mask: Mask, sigmas: Array, appeal: Array, chances: Array, needs: Needs
) -> tuple[Array, Callable[[Array], tuple[Array, Array, Array]]]:
    """A step for each group. Chances are by (row, group, cell), and a group whose sigma is 0 stays where it is."""
    steps = [
        Dispersal(mask, sigma, appeal[group]).step(chances[:, group], needs) if sigma else (chances[:, group], None)
        for group, sigma in enumerate(sigmas)
    ]
    backs = [step[1] for step in steps]

    def back(d_moved: Array) -> tuple[Array, Array, Array]:
        parts, d_sigmas, d_appeal = list(d_moved.swapaxes(0, 1)), np.zeros(len(sigmas)), np.zeros(appeal.shape)
        for group, of_group in enumerate(backs):
            if of_group:
                parts[group], d_sigmas[group], d_appeal[group] = of_group(parts[group])
        return by_group(parts), d_sigmas, d_appeal

    return by_group([step[0] for step in steps]), back


def by_group(parts: list[Array]) -> Array:
    """Each group's rows, as one array by (row, group, ...). A single group is not copied."""
    return parts[0][:, None] if len(parts) == 1 else np.stack(parts, axis=1)

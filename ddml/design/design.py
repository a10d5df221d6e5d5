"""All the parameters of a model, on one vector of coordinates."""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import TypeAlias

import numpy as np
from scipy.linalg import block_diag

from ddml.arrays import Array
from ddml.design.block import Block

# Each parameter's values, by (batch, time, stratum).
Reals: TypeAlias = dict[str, Array]


class Design:
    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = {block.parameter.name: block for block in blocks}
        self.names = [name for block in blocks for name in block.names]
        self.dropped = [name for block in blocks for name in block.dropped]
        ends = accumulate((len(block.names) for block in blocks), initial=0)
        self.slices = {name: slice(*span) for name, span in zip(self.blocks, pairwise(ends), strict=True)}
        parts = [block.basis.to_coefficients * block.unit for block in blocks if block.names]
        self.to_coefficients = block_diag(*parts) if parts else np.empty((0, 0))
        self.n_cells = max(block.index.size for block in blocks)

    def rows(self, name: str, coordinates: Array) -> Array:
        return self.blocks[name].rows(coordinates[:, self.slices[name]])

    def reals(self, coordinates: Array) -> Reals:
        return {name: self.rows(name, coordinates)[:, block.index] for name, block in self.blocks.items()}

    def evaluate(self, kernel: Callable[[Reals], tuple[Array, Reals]], coordinates: Array) -> tuple[Array, Array]:
        """A kernel's values for a batch of coordinates, and its gradients in them."""
        rows = {name: self.rows(name, coordinates) for name in self.blocks}
        values, gradients = kernel({name: rows[name][:, block.index] for name, block in self.blocks.items()})
        parts = [
            block.pull_back(coordinates[:, self.slices[name]], rows[name], gradients[name])
            for name, block in self.blocks.items()
        ]
        return values, np.concatenate(parts, axis=1)

    def retreat(self, kernel: Callable[[Reals], tuple[Array, Reals]], point: Array) -> Array:
        """The point, with any value that is stuck at a limit brought back from it."""
        gradients = kernel(self.reals(point[None]))[1]
        parts = [
            block.retreat(point[None, self.slices[name]], self.rows(name, point[None]), gradients[name])[0]
            for name, block in self.blocks.items()
        ]
        return np.concatenate(parts)

    def coordinates_near(self, targets: Mapping[str, Array | float]) -> Array:
        return np.concatenate([block.coordinates_near(targets[name]) for name, block in self.blocks.items()])

    def jitter(self, rng: np.random.Generator, size: float) -> Array:
        """A random step that moves no predictor by more than `size` units."""
        steps = [rng.standard_normal(len(block.names)) for block in self.blocks.values()]
        spreads = [block.spread(step) or 1.0 for block, step in zip(self.blocks.values(), steps, strict=True)]
        scales = size * rng.uniform(0.5, 1.0, len(steps)) / spreads
        return np.concatenate([step * scale for step, scale in zip(steps, scales, strict=True)])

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
    """The coordinates of each block stand together. All but the latent ones are `outer`, and have names."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = {block.parameter.name: block for block in blocks}
        self.names = [name for block in blocks for name in block.names]
        self.dropped = [name for block in blocks for name in block.predictor.dropped]
        ends = list(accumulate((block.predictor.size for block in blocks), initial=0))
        self.slices = {name: slice(*span) for name, span in zip(self.blocks, pairwise(ends), strict=True)}
        self.size, self.n_cells = ends[-1], max(block.index.size for block in blocks)

        owned = [(block.predictor, np.arange(self.size)[self.slices[name]]) for name, block in self.blocks.items()]
        self.fixed_effects = np.concatenate([own[predictor.fixed_span] for predictor, own in owned])
        self.effects = [
            (int(sd), own[span])
            for predictor, own in owned
            for sd, span in zip(own[predictor.sd_span], predictor.latent_spans, strict=True)
        ]
        self.slopes = {
            name: [int(index) for span in predictor.slope_spans.values() for index in own[span]]
            for name, (predictor, own) in zip(self.blocks, owned, strict=True)
            if predictor.slope_spans
        }
        self.outer = np.concatenate([own[: predictor.sd_span.stop] for predictor, own in owned])
        self.latent = np.concatenate([own[predictor.sd_span.stop :] for predictor, own in owned])
        self.to_coefficients = np.zeros((len(self.names), self.size))
        if self.names:
            parts = [block.predictor.to_coefficients for block in blocks if block.names]
            self.to_coefficients[:, self.outer] = block_diag(*parts)

    def sds_of(self, name: str) -> list[int]:
        return list(range(self.size)[self.slices[name]][self.blocks[name].predictor.sd_span])

    def rows(self, name: str, coordinates: Array) -> Array:
        return self.blocks[name].rows(coordinates[:, self.slices[name]])

    def reals(self, coordinates: Array) -> Reals:
        return {name: block.cells(self.rows(name, coordinates)) for name, block in self.blocks.items()}

    def evaluate(self, kernel: Callable[[Reals], tuple[Array, Reals]], coordinates: Array) -> tuple[Array, Array]:
        """A kernel's values for a batch of coordinates, and its gradients in them."""
        rows = {name: self.rows(name, coordinates) for name in self.blocks}
        values, gradients = kernel({name: block.cells(rows[name]) for name, block in self.blocks.items()})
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
        steps = [block.predictor.jitter(rng) for block in self.blocks.values()]
        scales = size * rng.uniform(0.5, 1.0, len(steps))
        return np.concatenate([step * scale for step, scale in zip(steps, scales, strict=True)])

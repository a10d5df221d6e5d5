"""Vital rates that depend on the true size of the population."""

from collections.abc import Callable, Sequence

import numpy as np

from ddml.arrays import Array
from ddml.density.integrated.sizes import Sizes
from ddml.density.lines import Line, lagged, lines_of, pull_line
from ddml.design.block import Block
from ddml.design.design import Design, Reals
from ddml.design.formula import LAGGED, SQUARED

COUNT = "count"


class RatesOnSize(Design):
    """Its reals hold the sizes "N" too, which are the counts unless `is_latent`."""

    def __init__(self, blocks: Sequence[Block], sizes: Sizes, centre: float, spread: float, is_latent: bool) -> None:
        super().__init__(blocks)
        self.sizes, self.centre, self.spread, self._is_latent = sizes, centre, spread, is_latent
        self._fixed = {
            name: np.where(block.index < block.n_free, np.nan, np.nan_to_num(block.fixed_cells()))
            for name, block in self.blocks.items()
        }
        self.is_free = {name: np.isnan(own) for name, own in self._fixed.items()}
        if is_latent:
            outer, latent = self.append(COUNT, sizes)
            self.random_terms += [(COUNT, "time")] * len(outer)
            self.effects += [(int(sd), latent[~np.isnan(sizes.counts)]) for sd in outer]

    def density(self, sizes: Array) -> Array:
        return (sizes - self.centre) / self.spread

    def rate(self, name: str, predictor: Array, times: int | slice) -> Array:
        return np.where(self.is_free[name][times], self.blocks[name].link.values(predictor), self._fixed[name][times])

    def reals(self, coordinates: Array) -> Reals:
        return self._forward(coordinates)[0]

    def evaluate(self, kernel: Callable[[Reals], tuple[Array, Reals]], coordinates: Array) -> tuple[Array, Array]:
        reals, lines, predictors = self._forward(coordinates)
        (values, gradients), now, parts = kernel(reals), self.density(reals["N"]), []
        d_now, before = np.zeros_like(now), lagged(now)
        for name, block in self.blocks.items():
            span = slice(len(block.index))
            d_cells = gradients[name] * block.link.slope(predictors[name], reals[name]) * self.is_free[name]
            parts.append(pull_line(self, name, coordinates, d_cells, now[:, span], before[:, span]))
            for term, slope in lines[name].slopes.items():
                pull = d_cells * slope * (2 * now[:, span] if term == SQUARED else 1)
                if term == LAGGED:
                    d_now[:, : span.stop - 1] += pull[:, 1:]
                    d_now[:, 0] += pull[:, 0]
                else:
                    d_now[:, span] += pull
        values, gradient = self.gathered(coordinates, values, parts)
        if not self._is_latent:
            return values, gradient
        d_sizes = (gradients["N"] + d_now / self.spread)[..., 0]
        llf, own = self.sizes.log_density(coordinates[:, self.slices[COUNT]], reals["N"][..., 0], d_sizes)
        return values + llf, np.hstack([gradient, own])

    def _forward(self, coordinates: Array) -> tuple[Reals, dict[str, Line], Reals]:
        if self._is_latent:
            sizes = self.sizes.values(coordinates[:, self.slices[COUNT]])[..., None]
        else:
            sizes = self.sizes.counts[:, None] + np.zeros((len(coordinates), 1, 1), coordinates.dtype)
        lines, now = lines_of(self, self.blocks, coordinates), self.density(sizes)
        before, predictors = lagged(now), {}
        for name, line in lines.items():
            span = slice(line.base.shape[1])
            predictors[name] = line.at(span, now[:, span], before[:, span])
        return (
            {name: self.rate(name, own, slice(None)) for name, own in predictors.items()} | {"N": sizes},
            lines,
            predictors,
        )

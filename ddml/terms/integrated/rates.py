"""Vital rates that depend on the true size of the population."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Problem
from ddml.design.density_terms import AtLag
from ddml.design.design import Design, Reals
from ddml.terms.density.lines import Line, lagged, lines_of, pull_terms
from ddml.terms.integrated.records import Records
from ddml.terms.integrated.scale import DensityScale
from ddml.terms.integrated.sizes import Sizes

COUNT = "count"


def append_sizes(sizes: Sizes, design: Design) -> None:
    """The counts' error is reported as one more random effect."""
    outer, latent = design.append(COUNT, sizes)
    design.random_terms += [(COUNT, "time")] * len(outer)
    design.effects += [(int(sd), latent[~np.isnan(sizes.counts)]) for sd in outer]


def has_count_error(design: Design) -> bool:
    """Whether the counts' error is estimated."""
    return (COUNT, "time") in design.random_terms


class RatesOnSize:
    """Its reals hold the sizes "N" too, which are the counts unless the design has latent ones.

    `sizes` and `scale` are those of the real study, whose counts set the scale of density for every resample.
    """

    def __init__(self, problem: Problem[Records], sizes: Sizes, scale: DensityScale) -> None:
        self.design, self.blocks, self.is_latent = problem.design, problem.design.blocks, COUNT in problem.design.slices
        self.sizes, self.scale = sizes.with_counts(problem.data.counts), scale
        formulas = [block.spec.formula for block in self.blocks.values()]
        self.terms = {name: term for formula in formulas for name, term in formula.density_terms.items()}
        self._fixed = {
            name: np.where(block.index < block.n_free, np.nan, np.nan_to_num(block.fixed_cells()))
            for name, block in self.blocks.items()
        }
        self.is_free = {name: np.isnan(fixed) for name, fixed in self._fixed.items()}
        self._partly = {name for name, is_free in self.is_free.items() if not is_free.all()}

    def term_values(self, at_lag: AtLag) -> dict[str, Array]:
        return {name: term.values(at_lag) for name, term in self.terms.items()}

    def rate(self, name: str, predictor: Array, times: int | slice) -> Array:
        values = self.blocks[name].link.values(predictor)
        return np.where(self.is_free[name][times], values, self._fixed[name][times]) if name in self._partly else values

    def reals(self, coordinates: Array) -> Reals:
        return self._forward(coordinates)[0]

    def evaluate(self, kernel: Callable[[Reals], tuple[Array, Reals]], coordinates: Array) -> tuple[Array, Array]:
        reals, lines, predictors, now, terms = self._forward(coordinates)
        (values, gradients), d_now, parts = kernel(reals), np.zeros_like(now), []
        for name, block in self.blocks.items():
            span = slice(len(block.index))
            d_cells = gradients[name] * block.link.slope(predictors[name], reals[name])
            d_cells = d_cells * self.is_free[name] if name in self._partly else d_cells
            parts.append(pull_terms(self.design, name, coordinates, d_cells, partial(_within, terms, span)))
            for term, slope in lines[name].slopes.items():
                for lag, pull in self.terms[term].pulls(d_cells * slope, partial(lagged, now[:, span])):
                    d_now[:, : span.stop - lag] += pull[:, lag:]
                    if lag:
                        d_now[:, 0] += pull[:, :lag].sum(axis=1)
        if not self.is_latent:
            return self.design.gathered(coordinates, values, parts)
        d_sizes = (gradients["N"] + d_now * self.scale.slope(reals["N"]))[..., 0]
        llf, d_count = self.sizes.log_density(coordinates[:, self.design.slices[COUNT]], reals["N"][..., 0], d_sizes)
        return self.design.gathered(coordinates, values + llf, parts, d_count)

    def _forward(self, coordinates: Array) -> tuple[Reals, dict[str, Line], Reals, Array, dict[str, Array]]:
        """The reals, the lines and their predictors, density, and the values of its terms."""
        if self.is_latent:
            sizes = self.sizes.values(coordinates[:, self.design.slices[COUNT]])[..., None]
        else:
            sizes = self.sizes.counts[:, None] + np.zeros((len(coordinates), 1, 1), coordinates.dtype)
        lines, now = lines_of(self.design, self.blocks, coordinates), self.scale.density(sizes)
        terms, predictors = self.term_values(partial(lagged, now)), {}
        for name, line in lines.items():
            span = slice(line.base.shape[1])
            predictors[name] = line.with_terms(span, partial(_within, terms, span))
        reals = {name: self.rate(name, line, slice(None)) for name, line in predictors.items()} | {"N": sizes}
        return reals, lines, predictors, now, terms


def stacked_rates(problem: Problem[Records], studies: Sequence[Records]) -> Callable[[Array], RatesOnSize]:
    """Each study's sizes are anchored at its own counts, which are missing in the same years."""
    rates = rates_of(problem)
    counts = np.column_stack([study.counts for study in studies])
    guesses = np.column_stack([rates.sizes.guess_from(study.counts) for study in studies])

    def of_batch(members: Array) -> RatesOnSize:
        mixed = copy.copy(rates)
        mixed.sizes = replace(rates.sizes, of_batch=(counts.take(members, axis=1).T, guesses.take(members, axis=1).T))
        return mixed

    return of_batch


def _within(terms: dict[str, Array], span: slice, name: str) -> Array:
    return terms[name][:, span]


def rates_of(problem: Problem[Records]) -> RatesOnSize:
    assert isinstance(problem.rates, RatesOnSize)
    return problem.rates

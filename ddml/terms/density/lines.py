"""Predictors that depend on density, which each model supplies in its own way."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.design.design import Design
from ddml.design.formula import PLAIN_TERMS


class Line(NamedTuple):
    """A predictor by cell: its value where density is 0, and its slope on each density term."""

    base: Array
    slopes: dict[str, Array]

    def at(self, times: int | slice, now: Array, before: Array) -> Array:
        return self.with_terms(times, partial(density_term, now=now, before=before))

    def with_terms(self, times: int | slice, values_of: Callable[[str], Array]) -> Array:
        """From the values of each density term at those times."""
        total = self.base[:, times]
        for term, slope in self.slopes.items():
            total = total + slope[:, times] * values_of(term)
        return total

    def of_members(self, members: Array) -> "Line":
        return Line(self.base[members], {term: slope[members] for term, slope in self.slopes.items()})


def lines_of(design: Design, names: Iterable[str], coordinates: Array) -> dict[str, Line]:
    lines = {}
    for name in names:
        block, of_block = design.blocks[name], design.coordinates_of(name, coordinates)
        slopes = {term: block.to_cells(rows) for term, rows in block.predictor.slopes(of_block).items()}
        lines[name] = Line(block.to_cells(block.predictor.values(of_block)), slopes)
    return lines


def pull_line(design: Design, name: str, coordinates: Array, d_cells: Array, now: Array, before: Array) -> Array:
    """A gradient in a predictor's cells, as one in its own coordinates."""
    return pull_terms(design, name, coordinates, d_cells, partial(density_term, now=now, before=before))


def pull_terms(
    design: Design, name: str, coordinates: Array, d_cells: Array, values_of: Callable[[str], Array]
) -> Array:
    """The same, from the values of each density term."""
    block, of_block = design.blocks[name], design.coordinates_of(name, coordinates)
    if not block.names:
        return np.zeros_like(of_block)
    d_slopes = {term: block.to_rows(d_cells * values_of(term)) for term in block.predictor.slope_spans}
    return block.predictor.pull_back(of_block, block.to_rows(d_cells), d_slopes)


def density_term(name: str, now: Array, before: Array) -> Array:
    return PLAIN_TERMS[name].values((now, before).__getitem__)


def term_slopes(name: str, slope: Array, now: Array) -> Iterator[tuple[int, Array]]:
    """Each lag at which a plain term uses density, with the predictor's derivative in that density."""
    return PLAIN_TERMS[name].pulls(slope, (now,).__getitem__)


def lagged(density: Array, lag: int = 1) -> Array:
    """The first intervals have no density so much earlier, and take that of the first."""
    return np.concatenate([*[density[:, :1]] * lag, density[:, :-lag]], axis=1) if lag else density

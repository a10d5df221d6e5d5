"""Predictors that depend on density, which each model supplies in its own way."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.design.design import Design
from ddml.design.formula import CHANGE, LAGGED, LINEAR, SQUARED


class Line(NamedTuple):
    """A predictor by cell: its value where density is 0, and its slope on each density term."""

    base: Array
    slopes: dict[str, Array]

    def at(self, times: int | slice, now: Array, before: Array) -> Array:
        total = self.base[:, times]
        for term, slope in self.slopes.items():
            total = total + slope[:, times] * density_term(term, now, before)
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
    block, of_block = design.blocks[name], design.coordinates_of(name, coordinates)
    if not block.names:
        return np.zeros_like(of_block)
    d_slopes = {term: block.to_rows(d_cells * density_term(term, now, before)) for term in block.predictor.slope_spans}
    return block.predictor.pull_back(of_block, block.to_rows(d_cells), d_slopes)


def density_term(name: str, now: Array, before: Array) -> Array:
    return now if name == LINEAR else now * now if name == SQUARED else before if name == LAGGED else now - before


def term_slopes(name: str, slope: Array, now: Array) -> Iterator[tuple[int, Array]]:
    """Each lag at which a term uses density, with the predictor's derivative in that density."""
    if name != LAGGED:
        yield 0, 2 * now * slope if name == SQUARED else slope
    if name in (LAGGED, CHANGE):
        yield 1, slope if name == LAGGED else -slope


def lagged(density: Array) -> Array:
    """The first interval has no earlier density, and takes its own."""
    return np.concatenate([density[:, :1], density[:, :-1]], axis=1)

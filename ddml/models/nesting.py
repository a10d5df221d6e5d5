"""Whether one model is a special case of another, and where a fit of it lies in the other's coordinates."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ddml.arrays import Array
from ddml.design.block import Block
from ddml.design.layout import matched_rows

if TYPE_CHECKING:
    from ddml.models.base import FormulaModel

# Far enough out on a link's scale to stand for a limit.
_NEAR_LIMIT = 1e-9


def have_one_form(first: FormulaModel, second: FormulaModel) -> bool:
    """Whether they differ only in formulas and fixed values, so that `is_nested` can tell."""
    links = [{name: block.spec.link for name, block in model._design.blocks.items()} for model in (first, second)]
    same_rows = np.array_equal(first.histories._symbols, second.histories._symbols)
    same_times = np.array_equal(first.histories._intervals, second.histories._intervals)
    return (
        type(first) is type(second)
        and links[0] == links[1]
        and not (first._design.measured or second._design.measured)
        and same_rows
        and same_times
        and first._variety == second._variety
    )


def is_nested(small: FormulaModel, large: FormulaModel) -> bool:
    blocks = small._design.blocks
    return have_one_form(small, large) and all(
        block_is_nested(blocks[name], block) for name, block in large._design.blocks.items()
    )


def may_be_nested(small: FormulaModel, large: FormulaModel) -> bool:
    """False only if a parameter that both models have rules it out."""
    if have_one_form(small, large):
        return is_nested(small, large)
    if not np.array_equal(small._histories._symbols, large._histories._symbols):
        return True
    for name in {"phi", "p"} & set(small._design.blocks) & set(large._design.blocks):
        own, other = small._design.blocks[name], large._design.blocks[name]
        rows, large_rows = _pairs(own, other)
        # Under any link, what the larger model holds equal must be equal in the smaller.
        if len(np.unique(large_rows)) < len(rows):
            return False
    return True


def block_is_nested(small: Block, large: Block) -> bool:
    own, other = small.predictor, large.predictor
    if not (set(own.random_terms) <= set(other.random_terms) and set(own.slope_spans) <= set(other.slope_spans)):
        return False
    rows, large_rows = _pairs(small, large)
    held = large_rows >= large.n_free
    if not np.array_equal(small.fixed_rows()[rows[held]], large.fixed_rows()[large_rows[held]]):
        return False
    rows, large_rows = rows[~held], large_rows[~held]
    free = rows < small.n_free
    # A value that is fixed at a limit needs only a direction in which it can go there alone.
    targets = _predictors(small, np.zeros(own.size), rows)
    at_limit = ~free & (np.abs(targets) > 15)
    columns = np.zeros((len(rows), own.basis.columns.shape[1]))
    columns[free] = own.basis.columns[rows[free]]
    span = other.basis.columns[large_rows]
    shift = np.where(at_limit, 0.0, targets - other.offset[large_rows])
    if not _spans(span[~at_limit], np.column_stack([columns, shift])[~at_limit]):
        return False
    return _spans(span, (at_limit * np.sign(targets))[:, None]) and all(
        _spans(other.slope_columns[term][large_rows[free]], own.slope_columns[term][rows[free]])
        for term in own.slope_spans
    )


def embedded(small: FormulaModel, point: Array, large: FormulaModel) -> Array:
    """The point of `large` that gives the same values as this one of a model nested in it."""
    parts = []
    for name, block in large._design.blocks.items():
        own_block, own_point = small._design.blocks[name], point[small._design.slices[name]]
        own, other, part = own_block.predictor, block.predictor, np.zeros(block.predictor.size)
        rows, large_rows = _pairs(own_block, block)
        rows, large_rows = rows[large_rows < block.n_free], large_rows[large_rows < block.n_free]
        centred = np.where(np.arange(own.size) < own.sd_span.stop, own_point, 0.0)
        targets = _predictors(own_block, centred, rows) - other.offset[large_rows]
        part[other.fixed_span] = np.linalg.lstsq(other.unit * other.basis.columns[large_rows], targets, rcond=None)[0]
        free = rows < own_block.n_free
        for term, slopes in own.slopes(own_point[None]).items():
            columns = other.slope_columns[term][large_rows[free]]
            part[other.slope_spans[term]] = np.linalg.lstsq(columns, slopes[0, rows[free]], rcond=None)[0]
        for term, sd in zip(own.random_terms, own_point[own.sd_span], strict=True):
            part[other.sd_span.start + other.random_terms.index(term)] = sd
        parts.append(part)
    return np.concatenate([*parts, *(point[small._design.slices[name]] for name in large._design.appended)])


def _pairs(small: Block, large: Block) -> Array:
    return matched_rows([small.layout(reported=False), large.layout(reported=False)]).T


def _predictors(block: Block, coordinates: Array, rows: Array) -> Array:
    """Those of free rows, and what would give the fixed ones."""
    link = block.link
    fixed = np.clip(block.fixed_rows()[block.n_free :], link.lowest + _NEAR_LIMIT, link.highest - _NEAR_LIMIT)
    with np.errstate(all="ignore"):
        held = fixed * np.nan if link.name == "mlogit" else link.predictors(fixed)
    return np.append(block.predictor.values(coordinates[None])[0], held)[rows]


def _spans(matrix: Array, columns: Array) -> bool:
    if not np.isfinite(columns).all():
        return False
    residuals = columns - matrix @ np.linalg.lstsq(matrix, columns, rcond=1e-10)[0]
    return bool(np.abs(residuals).max(initial=0.0) <= 1e-7 * max(1e-3, np.abs(columns).max(initial=0.0)))

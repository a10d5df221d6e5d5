"""Whether one model is a special case of another, and where a fit of it lies in the other's coordinates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Problem
from ddml.design.block import Block
from ddml.design.layout import Layout, matched_rows
from ddml.design.strata import JUST_CAUGHT

# Far enough out on a link's scale to stand for a limit.
_NEAR_LIMIT = 1e-9


def have_one_form(first: Problem[Any], second: Problem[Any]) -> bool:
    """Whether they differ only in formulas and fixed values, so that `is_nested` can tell."""
    links = [{name: block.spec.link for name, block in model.design.blocks.items()} for model in (first, second)]
    histories = first.layout.histories, second.layout.histories
    return (
        (first.name, first.description.settings) == (second.name, second.description.settings)
        and links[0] == links[1]
        and not (first.design.measured or second.design.measured)
        and np.array_equal(histories[0].symbols, histories[1].symbols)
        and np.array_equal(histories[0].intervals, histories[1].intervals)
    )


def is_nested(small: Problem[Any], large: Problem[Any]) -> bool:
    blocks = small.design.blocks
    return have_one_form(small, large) and all(
        block_is_nested(blocks[name], block) for name, block in large.design.blocks.items()
    )


def may_be_nested(small: Problem[Any], large: Problem[Any]) -> bool:
    """False only if a parameter that both models have rules it out."""
    if have_one_form(small, large):
        return is_nested(small, large)
    if not np.array_equal(small.layout.histories.symbols, large.layout.histories.symbols):
        return True
    if not np.array_equal(small.layout.intervals, large.layout.intervals):
        return False
    is_alike = (small.name, small.description.settings) == (large.name, large.description.settings)
    for name in {"phi", "p"} & set(small.design.blocks) & set(large.design.blocks):
        narrow, wide = small.design.blocks[name], large.design.blocks[name]
        if set(narrow.spec.variables.variants.indicators) & set(large.design.blocks):
            # What is a variable of one formula has a formula of its own in the larger model.
            continue
        is_linear = is_alike and narrow.spec.link == wide.spec.link and not (narrow.spec.measured or wide.spec.measured)
        rows, large_rows = _pairs(narrow, wide)
        # Under any link, what the larger model holds equal must be equal in the smaller.
        if len(np.unique(large_rows)) < len(rows) or (is_linear and not block_is_nested(narrow, wide)):
            return False
    return True


def restriction_offset(first: Problem[Any], second: Problem[Any]) -> float:
    """By how much their restricted likelihoods differ through the scale of their fixed effects alone.

    It is NaN unless both have the same fixed effects, links and fixed values.
    """
    blocks, offset = first.design.blocks, 0.0
    if blocks.keys() != second.design.blocks.keys() or not np.array_equal(
        first.layout.intervals, second.layout.intervals
    ):
        return np.nan
    if not np.array_equal(first.layout.histories.symbols, second.layout.histories.symbols):
        # Rows in another order cannot be matched, so the names of the coefficients must do.
        return offset
    for name, one in blocks.items():
        other = second.design.blocks[name]
        rows, other_rows = _pairs(one, other)
        fixed = one.fixed_rows()[rows]
        if one.spec.link != other.spec.link or not np.array_equal(
            fixed, other.fixed_rows()[other_rows], equal_nan=True
        ):
            return np.nan
        left, right = (
            block.predictor.unit * block.basis.columns[at[np.isnan(fixed)]]
            for block, at in ((one, rows), (other, other_rows))
        )
        if left.shape != right.shape or not _spans(left, right):
            return np.nan
        offset += np.linalg.slogdet(np.linalg.lstsq(left, right, rcond=None)[0])[1]
    return float(offset)


def matched_cells(layouts: Sequence[Layout], responds: Sequence[bool]) -> Array:
    """As `matched_rows`. A response to capture is the innermost variant, so a model without one repeats each row."""
    return matched_rows(
        [
            layout if has_one or not any(responds) else layout._replace(rows=layout.rows.repeat(2, axis=1))
            for layout, has_one in zip(layouts, responds, strict=True)
        ]
    )


def block_is_nested(small: Block, large: Block) -> bool:
    narrow, wide = small.predictor, large.predictor
    if not (set(narrow.random_terms) <= set(wide.random_terms) and set(narrow.slope_spans) <= set(wide.slope_spans)):
        return False
    rows, large_rows = _pairs(small, large)
    held = large_rows >= large.n_free
    if not np.array_equal(small.fixed_rows()[rows[held]], large.fixed_rows()[large_rows[held]]):
        return False
    rows, large_rows = rows[~held], large_rows[~held]
    free = rows < small.n_free
    # A value that is fixed at a limit needs only a direction in which it can go there alone.
    targets = _predictors(small, np.zeros(narrow.size), rows)
    at_limit = ~free & (np.abs(targets) > 15)
    columns = np.zeros((len(rows), narrow.basis.columns.shape[1]))
    columns[free] = narrow.basis.columns[rows[free]]
    span = wide.basis.columns[large_rows]
    shift = np.where(at_limit, 0.0, targets - wide.offset[large_rows])
    if not _spans(span[~at_limit], np.column_stack([columns, shift])[~at_limit]):
        return False
    return _spans(span, (at_limit * np.sign(targets))[:, None]) and all(
        _spans(wide.slope_columns[term][large_rows[free]], narrow.slope_columns[term][rows[free]])
        for term in narrow.slope_spans
    )


def embedded(small: Problem[Any], point: Array, large: Problem[Any]) -> Array:
    """The point of `large` that gives the same values as this one of a model nested in it."""
    parts = []
    for name, block in large.design.blocks.items():
        small_block, small_point = small.design.blocks[name], point[small.design.slices[name]]
        narrow, wide, part = small_block.predictor, block.predictor, np.zeros(block.predictor.size)
        rows, large_rows = _pairs(small_block, block)
        rows, large_rows = rows[large_rows < block.n_free], large_rows[large_rows < block.n_free]
        centred = np.where(np.arange(narrow.size) < narrow.sd_span.stop, small_point, 0.0)
        targets = _predictors(small_block, centred, rows) - wide.offset[large_rows]
        part[wide.fixed_span] = np.linalg.lstsq(wide.unit * wide.basis.columns[large_rows], targets, rcond=None)[0]
        free = rows < small_block.n_free
        for term, slopes in narrow.slopes(small_point[None]).items():
            columns = wide.slope_columns[term][large_rows[free]]
            part[wide.slope_spans[term]] = np.linalg.lstsq(columns, slopes[0, rows[free]], rcond=None)[0]
        for term, sd in zip(narrow.random_terms, small_point[narrow.sd_span], strict=True):
            part[wide.sd_span.start + wide.random_terms.index(term)] = sd
        parts.append(part)
    return np.concatenate([*parts, *(point[small.design.slices[name]] for name in large.design.appended)])


def _pairs(small: Block, large: Block) -> Array:
    responds = [
        JUST_CAUGHT in block.classes.variant or bool(block.spec.variables.variants.indicators)
        for block in (small, large)
    ]
    return matched_cells([small.layout(reported=False), large.layout(reported=False)], responds).T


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

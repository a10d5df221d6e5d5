"""Levels of factors, and the distinct rows of a set of columns."""

import re
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.errors import ModelError, label, listing

# Numbers as an array, and anything else as a pandas Categorical.
Column: TypeAlias = Any


def as_column(values: pd.Series) -> Column:
    """Numbers and truth values stay as they are; all else becomes a factor."""
    if values.dtype.kind not in "biuf":
        return as_factor(values)
    return values.to_numpy(dtype=float, na_value=np.nan) if values.hasnans else values.to_numpy()


def as_factor(values: Any) -> pd.Categorical:
    """Levels in natural order, unless a Categorical has already set the order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pd.Categorical(values).remove_unused_categories()
    codes, levels = pd.factorize(values)
    order = sorted(range(len(levels)), key=lambda position: _natural_key(levels[position]))
    rank = np.append(np.argsort(order), -1).astype(int)
    return pd.Categorical.from_codes(rank[codes], np.asarray(levels)[order])


def with_levels(values: Column, levels: pd.Index, name: str) -> pd.Categorical:
    """New values of a factor. They are matched as they are written, so 1987 and 1987.0 are one level."""
    given = as_factor(values)
    known = {label(level): code for code, level in enumerate(levels)}
    if unseen := [level for level in given.categories if label(level) not in known]:
        raise ModelError(
            f"{name} has no level {listing(unseen)} in the fitted model. Choose from: {listing(levels, 30)}."
        )
    codes = np.array([known[label(level)] for level in given.categories])
    return pd.Categorical.from_codes(codes[given.codes], levels)


def distinct_rows(columns: Iterable[Column], n_rows: int, *, sort: bool = False) -> tuple[Array, Array]:
    """A code for each row, and the first row with each code.

    Codes follow first appearance, or the columns' own order with `sort`. Missing counts as a value.
    """
    codes = np.zeros(n_rows, dtype=np.int64)
    for column in columns:
        values = column.codes if isinstance(column, pd.Categorical) else column
        ranks, levels = pd.factorize(values, sort=sort, use_na_sentinel=False)
        codes = pd.factorize(codes * len(levels) + ranks, sort=sort)[0]
    first = np.full(codes.max(initial=-1) + 1, n_rows)
    np.minimum.at(first, codes, np.arange(n_rows))
    return codes, first


def row_keys(matrix: Array) -> Array:
    """One integer for each row of a matrix, equal where the rows are."""
    rows = np.ascontiguousarray(matrix)
    return np.unique(rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel(), return_inverse=True)[1]


def _natural_key(level: Any) -> tuple[Any, ...]:
    if isinstance(level, int | float | np.number):
        return (0, level)
    parts = re.split(r"([0-9]+)", str(level).casefold())
    return (1, [int(part) if index % 2 else part for index, part in enumerate(parts)], str(level))

"""A parameter's values on rows that a user supplies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.factors import Column, as_column, as_factor, with_levels
from ddml.data.frames import as_pandas
from ddml.design.block import Block
from ddml.design.formula import CHANGE, LAGGED, LINEAR, SQUARED
from ddml.design.variables import FIX, Variables
from ddml.errors import ModelError, listing

_SAME_NUMBER = {"age": "Age", "Age": "age"}


class NewRows(NamedTuple):
    """`values` maps a batch of the block's coordinates to the rows. Only `estimable` rows mean anything."""

    values: Callable[[Array], Array]
    estimable: Array
    estimated: Array


def checked_rows(rows: Any) -> pd.DataFrame:
    rows = as_pandas(rows)
    try:
        frame = pd.DataFrame([rows] if isinstance(rows, dict) and all(map(np.isscalar, rows.values())) else rows)
    except (TypeError, ValueError):
        frame = pd.DataFrame()
    if not len(frame) or frame.columns.has_duplicates:
        raise ModelError("Give the new rows as a frame with one column a variable, such as {'mass': [18, 20]}.")
    return frame.rename(columns=str)


def new_rows(block: Block, frame: pd.DataFrame) -> NewRows:
    """A random effect counts as 0 unless the frame names its levels."""
    spec = block.spec
    if spec.link == "mlogit":
        raise ModelError(
            f"Each value of {spec.parameter.name} depends on all the others, so it has no prediction. Use estimates."
        )
    given = frame[FIX].to_numpy(dtype=float) if spec.variables.has_fix_column and FIX in frame else None
    fixed = spec.apply_rules(lambda name: _column(block, frame, name), len(frame), given)
    free, rest = np.isnan(fixed), frame[np.isnan(fixed)]
    if not free.any():
        return NewRows(lambda coordinates: fixed + np.zeros((len(coordinates), 1), coordinates.dtype), ~free, free)
    if block.coding is None:
        raise ModelError(f"{spec.parameter.name} is fixed in every row of the model, but not in each new row.")
    named = [term for term, names in spec.formula.random_terms.items() if all(name in rest for name in names)]
    matrices = spec.formula.evaluate_new(lambda name: _column(block, rest, name), len(rest), block.coding, named)
    predictors, free_estimable = block.predictor.extended(matrices, _densities(rest) if matrices.slopes else {})
    estimable = ~free
    estimable[free] = free_estimable

    def values(coordinates: Array) -> Array:
        rows = fixed + np.zeros((len(coordinates), 1), coordinates.dtype)
        rows[:, free] = block.link.values(predictors(coordinates))
        return rows

    estimated = free.copy()
    estimated[free] = predictors(1j * np.eye(block.predictor.size)).imag.any(axis=0)
    return NewRows(values, estimable, estimated)


def _column(block: Block, frame: pd.DataFrame, name: str) -> Column:
    variables = block.spec.variables
    seen = variables.column(name, block.classes)
    if name not in frame and _SAME_NUMBER.get(name) in frame:
        return _numbers(frame, _SAME_NUMBER[name])
    if name not in frame and "time" in frame and variables.follows_time(name):
        times = variables.data.times[variables.occasions]
        if name == "Time":
            return _numbers(frame, "time") - times[0]
        position = with_levels(_numbers(frame, "time"), pd.Index(times), "time").codes
        levels = [_group_column(variables, frame, group) for group in variables.groups_of(name)]
        column = variables.time_covariate_at(name, position, levels)
        if not pd.isna(column).any():
            return column
    if not isinstance(seen, pd.Categorical):
        numbers = _numbers(frame, name)
        return with_levels(numbers, pd.Index([0.0, 1.0]), name).codes > 0 if seen.dtype == bool else numbers
    return with_levels(as_column(_complete(frame, name)), seen.categories, name)


def _group_column(variables: Variables, frame: pd.DataFrame, name: str) -> Column:
    levels = as_factor(variables.data.column(name)).categories
    if name not in frame and len(levels) == 1:
        return np.repeat(levels.to_numpy(), len(frame))
    return with_levels(as_column(_complete(frame, name)), levels, name)


def _complete(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame:
        raise ModelError(f"The new rows need a column {name!r}, and have only: {listing(frame) or 'none'}.")
    if frame[name].hasnans:
        raise ModelError(f"{name} is missing in the new row {frame.index[frame[name].isna()][0]}. Fill it in.")
    return frame[name]


def _numbers(frame: pd.DataFrame, name: str) -> Array:
    try:
        return _complete(frame, name).astype(object).to_numpy(dtype=float)
    except ModelError:
        raise
    except (TypeError, ValueError):
        raise ModelError(f"{name} is a number in the model, but the new rows hold {listing(frame[name], 3)}.") from None


def _densities(frame: pd.DataFrame) -> dict[str, Array]:
    now = _numbers(frame, LINEAR)
    before = _numbers(frame, LAGGED) if LAGGED in frame else now
    return {LINEAR: now, SQUARED: now**2, LAGGED: before, CHANGE: now - before}

"""Frames of other libraries as pandas frames. Neither polars nor pyarrow is imported, so neither is needed."""

from typing import Any

import pandas as pd

_LARGEST_EXACT_FLOAT = 2**53


def as_pandas(value: Any) -> Any:
    """A polars or Arrow frame as a pandas frame, and anything else as it is."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__}
    if ("polars", "LazyFrame") in kinds:
        return as_pandas(value.collect())
    if ("polars", "DataFrame") in kinds:
        return pd.DataFrame({column.name: _polars_column(column) for column in value.get_columns()})
    if kinds & {("pyarrow", "Table"), ("pyarrow", "RecordBatch")}:
        frame = value.to_pandas(date_as_object=False, integer_object_nulls=True)
        for position in range(frame.shape[1]):
            frame.isetitem(position, _as_numbers(frame.iloc[:, position]))
        return frame
    return value


def _polars_column(column: Any) -> pd.Series:
    # Its to_pandas would need pyarrow.
    if type(column.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), list(column.dtype.categories)))
    if column.dtype.is_nested() or getattr(column.dtype, "time_zone", None):
        return pd.Series(column.to_list())
    if column.dtype.is_integer() and column.null_count():
        return _as_numbers(pd.Series(column.to_list(), dtype=object))
    return _as_numbers(pd.Series(column.to_numpy()))


def _as_numbers(column: pd.Series) -> pd.Series:
    """Decimals, and whole numbers with gaps, become floats, unless that would round a long tag number."""
    if column.dtype != object or pd.api.types.infer_dtype(column) not in ("decimal", "integer"):
        return column
    numbers = column.astype(float)
    return column if numbers.abs().max() >= _LARGEST_EXACT_FLOAT else numbers

"""Histories from a table with one column an occasion."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.errors import DataError, choices

_YEAR = re.compile(r"\D*((?:1[89]|2[01])\d\d)")


def history_texts(caught: Array) -> Array:
    """Rows of truth values as text, such as '0110'."""
    symbols = np.ascontiguousarray(caught, dtype=np.uint8) + np.uint8(ord("0"))
    return symbols.view(f"S{caught.shape[1]}").ravel().astype(str)


def frame_from_matrix(matrix: Any, covariates: Sequence[str]) -> tuple[pd.DataFrame, list[int] | None]:
    """A frame with a `ch` column, and the years in the occasions' headers if they have any."""
    try:
        table = pd.DataFrame(matrix)
    except (TypeError, ValueError):
        raise DataError("The matrix needs one row an animal and one column an occasion.") from None
    table.columns = [str(name) for name in table]
    if table.columns.has_duplicates:
        raise DataError(f"The matrix has two columns called {table.columns[table.columns.duplicated()][0]!r}.")
    for name in covariates:
        if name not in table:
            raise DataError(f"covariates: the matrix has no column {name!r}. {choices(name, table)}")
    occasions = [name for name in table if name not in covariates and name.lower() not in ("freq", "id")]
    dated = {name: int(found[1]) for name in occasions if (found := _YEAR.fullmatch(name))}
    # Column 1800 of a long unlabelled array is no year.
    years = list(dated.values()) if len(dated) > 1 and "0" not in table else None
    if years:
        occasions = list(dated)
        if np.any(np.diff(years) <= 0):
            raise DataError(
                f"The columns {occasions} are not in rising order of year. Reorder them, or name those "
                "that are not occasions in covariates=[...]."
            )
    if len(occasions) < 2 or table.empty:
        raise DataError("The matrix needs at least one row and two columns of occasions.")
    frame = table.drop(columns=occasions).rename(columns=lambda name: "freq" if name.lower() == "freq" else name)
    frame.insert(0, "ch", history_texts(np.column_stack([_captures(table[name]) for name in occasions])))
    return frame, years


def _captures(column: pd.Series) -> Array:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = np.flatnonzero((numbers != 0) & (numbers != 1))
    if bad.size:
        raise DataError(
            f"Row {column.index[bad[0]]}, column {column.name!r} holds {column.tolist()[bad[0]]!r}. An occasion "
            f"holds only 0 and 1; if this column is not one, pass covariates=[{column.name!r}]."
        )
    return numbers == 1

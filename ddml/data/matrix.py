"""Histories from a table with one column an occasion."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.errors import DataError, DataWarning, choices, listing, warn

_YEAR = re.compile(r"\D*((?:1[89]|2[01])\d\d)")
_DATE = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?")
_NUMBERED = re.compile(r"(\D*)(\d{1,9})")


class Occasions(NamedTuple):
    """The columns that are occasions, and what their headers say of time."""

    names: list[str]
    intervals: list[float] | None = None
    begin_time: float = 1
    has_gaps: bool = False


def history_texts(caught: Array, dots: Array | None = None) -> Array:
    """Rows of truth values, or of characters and 0, as text such as '0110'."""
    codes = np.ascontiguousarray(caught, dtype=np.uint8)
    symbols = np.where(codes > 1, codes, codes + np.uint8(ord("0")))
    if dots is not None:
        symbols[dots] = ord(".")
    return symbols.view(f"S{caught.shape[1]}").ravel().astype(str)


def frame_from_matrix(matrix: Any, covariates: Sequence[str]) -> tuple[pd.DataFrame, Occasions]:
    """A frame with a `ch` column in place of the occasions."""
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
    candidates = [name for name in table if name not in covariates and name.lower() not in ("freq", "id")]
    occasions = _occasions(candidates)
    if len(occasions.names) < 2 or table.empty:
        raise DataError("The matrix needs at least one row and two columns of occasions.")
    if doubtful := [name for name in candidates if name not in occasions.names and table[name].isin([0, 1]).all()]:
        warn(
            f"{listing(doubtful)} holds only 0 and 1, but is not named like the occasions, so it is kept as a "
            f"covariate. Confirm that with covariates={doubtful}, or rename it.",
            DataWarning,
        )
    frame = table.drop(columns=occasions.names).rename(columns=lambda name: "freq" if name.lower() == "freq" else name)
    frame.insert(0, "ch", history_texts(np.column_stack([_captures(table[name]) for name in occasions.names])))
    return frame, occasions


def _occasions(names: list[str]) -> Occasions:
    if len(dates := [name for name in names if _DATE.fullmatch(name)]) > 1:
        moments = pd.to_datetime(dates, format="ISO8601", errors="coerce")
        return Occasions(dates, _steps(dates, (moments - moments[0]) / pd.Timedelta(days=1)))
    years = {name: int(found[1]) for name in names if (found := _YEAR.fullmatch(name))}
    # Column 1800 of a long unlabelled array is no year.
    if len(years) > 1 and "0" not in names:
        return Occasions(list(years), _steps(list(years), list(years.values())), min(years.values()))
    numbered = {name: found for name in names if (found := _NUMBERED.fullmatch(name))}
    if len(numbered) > 1 and len({found[1].lower() for found in numbered.values()}) == 1:
        steps = _steps(list(numbered), [int(found[2]) for found in numbered.values()])
        return Occasions(list(numbered), has_gaps=max(steps) > 1)
    return Occasions(names)


def _steps(names: list[str], positions: Any) -> list[float]:
    steps = np.diff(np.asarray(positions, dtype=float))
    if not np.all(steps > 0):
        raise DataError(
            f"The columns {listing(names, 12)} are not in rising order. Reorder them, or name those that are not "
            "occasions in covariates=[...]."
        )
    return steps.tolist()


def _captures(column: pd.Series) -> Array:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = np.flatnonzero((numbers != 0) & (numbers != 1))
    if bad.size:
        raise DataError(
            f"Row {column.index[bad[0]]}, column {column.name!r} holds {column.tolist()[bad[0]]!r}. An occasion "
            f"holds only 0 and 1; if this column is not one, pass covariates=[{column.name!r}]."
        )
    return numbers == 1

"""M-arrays: for each year of release, the animals by the year of their next capture, and those never seen again."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.by_time import TIME_NAMES, find_column, require_once, row_times
from ddml.data.totals import is_total_label
from ddml.errors import DataError, label, listing

NEVER = "never"
_NEVER, _RELEASED = (NEVER, "never seen", "never_seen", "not seen", "never recaptured"), ("released", "releases", "R")


def checked_marray(table: Any, place: str) -> pd.DataFrame:
    """The table with a row for each year of release, a column for each later year, and then "never"."""
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise DataError(f"{place} must be a frame with a row for each year of release, as ddml.read_marray gives.")
    if table.columns[0] == "released" and find_column(table, TIME_NAMES) is None and table.index.name is None:
        # The header of the years in ddml's own m-arrays.
        table = table.rename(columns={"released": "year"}) if NEVER in table else table
    years = whole_years(row_times(table, place), place)
    require_once(years, years, place)
    never, released, times = (find_column(table, names) for names in (_NEVER, _RELEASED, TIME_NAMES))
    if never is None and released is None:
        raise DataError(f"{place} needs a column 'never' of the animals not seen again, or one of those 'released'.")
    table = table[[name for name in table if name in (never, released, times) or not _is_aside(name, table[name])]]
    later = {name: _year_of(name, place) for name in table if name not in (never, released, times)}
    first, last = int(years.min()), int(years.max()) + 1
    if gaps := sorted(set(range(first, last)) - set(years.tolist())):
        raise DataError(f"{place} has no row for the year(s) {listing(gaps)}. Give a row of 0 where none was released.")
    if sorted(later.values()) != list(range(first + 1, last + 1)):
        raise DataError(
            f"{place} has releases from {first} to {last - 1}, so it needs one column for each year from {first + 1} "
            f"to {last}, but has {listing(later.values())}. Correct its header."
        )
    counts = _counts(table.drop(columns=[] if times is None else times).set_axis(years), place).sort_index()
    cells = counts[list(later)].rename(columns=later).sort_index(axis=1)
    if (early := np.argwhere(np.tril(cells.to_numpy(), -1))).size:
        row, column = early[0]
        raise DataError(
            f"{place}: animals released in {first + row} are next caught in {first + column + 1}. Look for a shifted "
            "row."
        )
    rest = counts[released] - cells.sum(axis=1) if released is not None else counts[never]
    if (wrong := (rest < 0) | (rest != (rest if never is None else counts[never]))).any():
        raise DataError(
            f"{place}: the row(s) of {listing(rest.index[wrong])} do not add up to the number released. Correct them."
        )
    return cells.assign(**{NEVER: rest}).rename_axis("released")


def is_marray_column(word: str) -> bool:
    """Of a header in lower case."""
    return word in (*TIME_NAMES, *_NEVER, *map(str.lower, _RELEASED)) or bool(re.fullmatch(r"[xy]?[0-9.]+", word))


def marray_of(cells: Array, never: Array, years: Array) -> pd.DataFrame:
    return pd.DataFrame(cells, pd.Index(years[:-1], name="released"), years[1:]).assign(**{NEVER: never})


def on_years(marray: pd.DataFrame, years: Array) -> pd.DataFrame:
    """The m-array of these years alone. Recaptures after them count as never seen."""
    rows = marray.reindex(years[:-1], fill_value=0)
    cells = rows.reindex(columns=years[1:], fill_value=0).to_numpy()
    return marray_of(cells, rows.sum(axis=1).to_numpy() - cells.sum(axis=1), years)


def whole_years(times: Array, place: str) -> Array:
    if (odd := (times != np.round(times)) | (np.abs(times) > 1e6)).any():
        raise DataError(f"{place} has the year {label(float(times[odd][0]))}. Give whole years.")
    return times.astype(np.int64)


def _is_aside(name: Any, column: pd.Series) -> bool:
    """Other numbers might be animals, which must not be lost."""
    has_numbers = pd.to_numeric(column.astype(object), errors="coerce").notna().any()
    return not is_marray_column(label(name).strip().lower()) and (is_total_label(label(name)) or not has_numbers)


def _year_of(name: Any, place: str) -> int:
    digits = label(name).strip().lstrip("XxYy").removesuffix(".0")
    if not (digits.isascii() and digits.isdecimal()):
        raise DataError(
            f"{place} has the column {name!r}, which is no year. Keep only the years of recapture and 'never'."
        )
    return int(digits)


def _counts(table: pd.DataFrame, place: str) -> pd.DataFrame:
    columns = {}
    for name, column in table.items():
        numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
        if find_column(table[[name]], (*_NEVER, *_RELEASED)) is None:
            # Published tables leave the cells before a release blank.
            numbers = numbers.mask(column.isna() & (table.index >= _year_of(name, place)), 0.0)
        if (bad := ~((numbers >= 0) & (numbers < 1e12) & (numbers == numbers.round()))).any():
            raise DataError(
                f"{place}, year {bad.idxmax()}, column {name}: {column[bad].tolist()[0]!r} is no count. Give a whole "
                "number."
            )
        columns[name] = numbers.astype(np.int64)
    return pd.DataFrame(columns)
